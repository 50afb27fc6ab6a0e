//! The set commands.

mod algebra;
mod distinct;

use algebra::{difference, intersection, store, union};
use bytes::Bytes;
use roost_redis::{Reply, integer};
use roost_runtime::random;

use super::{Handler, members, scan};
use crate::args::{Args, at_least};
use crate::commands::reply_buffer::ReplyBuffer;
use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::members::{Members, Values};
use crate::value::Kind;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("sadd", sadd),
    ("scard", |txn, args| members::len(txn, args, Kind::Set)),
    ("sdiff", |txn, args| difference(txn, args.rest()).map(set_reply)),
    ("sdiffstore", |txn, args| store(txn, args, difference, "sdiffstore")),
    ("sinter", |txn, args| intersection(txn, args.rest()).map(set_reply)),
    ("sintercard", algebra::sintercard),
    ("sinterstore", |txn, args| store(txn, args, intersection, "sinterstore")),
    ("sismember", |txn, args| members::contains(txn, args, Kind::Set)),
    ("smembers", smembers),
    ("smismember", smismember),
    ("smove", smove),
    ("spop", spop),
    ("srandmember", |txn, args| members::random(txn, args, Kind::Set)),
    ("srem", |txn, args| members::remove(txn, args, Kind::Set)),
    ("sscan", sscan),
    ("sunion", |txn, args| union(txn, args.rest()).map(set_reply)),
    ("sunionstore", |txn, args| store(txn, args, union, "sunionstore")),
];

/// The default of Redis's `set-max-intset-entries`.
const MAX_INTSET_MEMBERS: u64 = 512;

fn open(txn: &mut Txn, name: &Bytes) -> Result<Members> {
    Members::open(txn, name, Kind::Set)
}

/// Redis lists a small set of integers in numeric order, and clients come to rely on it.
pub fn in_redis_order(mut members: Vec<Bytes>) -> Vec<Bytes> {
    if is_intset(members.len() as u64, members.iter()) {
        members.sort_by_cached_key(|member| integer::parse(member));
    }
    members
}

/// Whether Redis would keep a new set of these members as an `intset`.
pub fn is_intset(len: u64, mut members: impl Iterator<Item = impl AsRef<[u8]>>) -> bool {
    len <= MAX_INTSET_MEMBERS && members.all(|member| integer::parse(member.as_ref()).is_some())
}

fn set_reply(members: Vec<Bytes>) -> Reply {
    Reply::Set(in_redis_order(members).into_iter().map(Reply::Bulk).collect())
}

/// Adds `members`, saves the set, and says how many were new.
fn add_all(
    txn: &mut Txn,
    mut set: Members,
    members: &[Bytes],
    event: &'static str,
) -> Result<Reply> {
    let mut added = 0;
    for member in members {
        added += i64::from(set.add(txn, member, &[])?);
    }
    set.save(txn, event);
    Ok(Reply::Integer(added))
}

/// SADD key member...
fn sadd(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let set = open(txn, args.bytes()?)?;
    add_all(txn, set, args.rest(), "sadd")
}

/// SMEMBERS key
fn smembers(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let set = open(txn, args.bytes()?)?;
    let mut listing = ReplyBuffer::new(txn);
    let mut needs_order = set.len() <= MAX_INTSET_MEMBERS;
    let mut integers = Vec::new();
    let mut members = set.walk_all(txn, Values::Skip);
    while let Some((member, _)) = members.next()? {
        listing.push(member);
        match needs_order.then(|| integer::parse(member)).flatten() {
            Some(number) => integers.push(number),
            None => needs_order = false,
        }
    }
    if needs_order && !integers.is_sorted() {
        integers.sort_unstable();
        listing = ReplyBuffer::new(txn);
        integers.iter().for_each(|&it| listing.push(itoa::Buffer::new().format(it).as_bytes()));
    }
    Ok(listing.set(txn))
}

/// SMISMEMBER key member...
fn smismember(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let set = open(txn, args.bytes()?)?;
    let flags = args.rest().iter().map(|member| Reply::flag(set.contains(txn, member)));
    Ok(Reply::Array(flags.collect()))
}

/// SMOVE source destination member
fn smove(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [from, to, member] = args.take()?;
    let mut source = open(txn, from)?;
    if source.is_empty() {
        return Ok(Reply::flag(false));
    }
    let mut destination = open(txn, to)?;
    if from == to {
        return Ok(Reply::flag(source.contains(txn, member)));
    }
    let moved = source.remove(txn, member)?;
    if moved {
        destination.add(txn, member, &[])?;
    }
    source.save(txn, "srem");
    destination.save(txn, "sadd");
    Ok(Reply::flag(moved))
}

/// SPOP key [count]
fn spop(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let name = args.bytes()?;
    let count = args.optional();
    args.finish()?;
    let Some(count) = count else { return Ok(Reply::bulk_or_null(pop(txn, name, 1)?.pop())) };
    pop(txn, name, at_least(0, count, Error::NOT_POSITIVE)?).map(set_reply)
}

fn pop(txn: &mut Txn, name: &Bytes, count: u64) -> Result<Vec<Bytes>> {
    let mut set = open(txn, name)?;
    if (1..=count).contains(&set.len()) {
        let members = set.members(txn).collect();
        txn.notify(Class::Set, "spop", name);
        txn.remove(name);
        return members;
    }
    let popped = (0..count.min(set.len())).map(|_| set.remove_at(txn, random::u64(..set.len())));
    let popped = popped.collect::<Result<_>>()?;
    set.save(txn, "spop");
    Ok(popped)
}

/// SSCAN key cursor [MATCH pattern] [COUNT count]
fn sscan(txn: &mut Txn, args: Args) -> Result<Reply> {
    let mut page = Vec::new();
    let add = |member: &[u8], _: &[u8]| page.push(Bytes::copy_from_slice(member));
    let cursor = members::scan(txn, args, Kind::Set, add)?;
    Ok(scan::reply(cursor, Reply::bulks(in_redis_order(page))))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::testing::{Partition, strings};

    #[test]
    fn a_small_set_of_integers_lists_in_numeric_order() {
        let mut partition = Partition::new();
        let sorted: Vec<_> = (-200..200).map(|number: i32| number.to_string()).collect();
        for member in sorted.iter().rev() {
            partition.run(&format!("SADD s {member}"));
        }
        assert_eq!(strings(partition.run("SMEMBERS s")), sorted);
        assert_eq!(strings(partition.run("SSCAN s 0 COUNT 1"))[1..], sorted);
    }

    #[test]
    fn pops_drain_a_large_set_of_each_member_once() {
        let mut partition = Partition::new();
        let members: BTreeSet<_> = (0..500).map(|number| format!("m{number}")).collect();
        partition.run(&format!("SADD s {}", Vec::from_iter(members.clone()).join(" ")));
        let mut popped = strings(partition.run("SPOP s"));
        assert!(partition.written_bytes < 600, "{}", partition.written_bytes);
        for _ in 0..10 {
            popped.extend(strings(partition.run("SPOP s 51")));
        }
        popped.sort();
        assert_eq!(popped, Vec::from_iter(members));
        partition.audit();
        assert!(partition.memory.records.is_empty());
    }

    #[test]
    fn a_move_to_the_wrong_type_leaves_the_source_whole() {
        let mut partition = Partition::new();
        partition.run("SADD s a");
        partition.run("HSET h f v");
        assert_eq!(partition.run("SMOVE s h a"), Error::WRONG_TYPE.into());
        assert_eq!(partition.run("SMOVE none h a"), Reply::Integer(0));
        assert_eq!(partition.run("SMOVE s s a"), Reply::Integer(1));
        assert_eq!(partition.run("SMOVE s t a"), Reply::Integer(1));
        assert_eq!(strings(partition.run("SDIFF t s")), ["a"]);
        partition.audit();
    }
}
