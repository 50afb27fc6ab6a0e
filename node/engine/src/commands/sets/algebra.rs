//! Intersections, unions and differences.

use std::collections::HashSet;

use bytes::Bytes;
use roost_redis::Reply;

use super::{add_all, open, set_reply};
use crate::args::{Args, at_least};
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::members::Members;
use crate::value::Kind;

/// Takes at least one key, and returns distinct members.
type Operation = fn(&mut Txn, &[Bytes]) -> Result<Vec<Bytes>>;

/// SINTER, SUNION or SDIFF key...
pub fn list(txn: &mut Txn, args: Args, operation: Operation) -> Result<Reply> {
    operation(txn, args.rest()).map(set_reply)
}

/// SINTERSTORE, SUNIONSTORE or SDIFFSTORE destination key...
pub fn store(
    txn: &mut Txn,
    mut args: Args,
    operation: Operation,
    event: &'static str,
) -> Result<Reply> {
    let destination = args.bytes()?;
    let members = operation(txn, args.rest())?;
    if members.is_empty() {
        txn.remove(destination);
        return Ok(Reply::Integer(0));
    }
    add_all(txn, Members::replacing(destination, Kind::Set), &members, event)
}

/// SINTERCARD numkeys key... [LIMIT limit]
pub fn sintercard(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let count = at_least(1, args.bytes()?, Error::new("ERR numkeys should be greater than 0"))?;
    let names = (args.0.split_off(..count as usize))
        .ok_or(Error::new("ERR Number of keys can't be greater than number of args"))?;
    let mut limit = 0;
    while args.keyword("limit") {
        limit = at_least(0, args.bytes()?, Error::new("ERR LIMIT can't be negative"))?;
    }
    args.finish()?;
    let limit = if limit == 0 { usize::MAX } else { limit as usize };
    Ok(Reply::count(intersection_up_to(txn, names, limit)?.len()))
}

pub fn intersection(txn: &mut Txn, names: &[Bytes]) -> Result<Vec<Bytes>> {
    intersection_up_to(txn, names, usize::MAX)
}

/// Walks the smallest set, and only looks members up in the others.
fn intersection_up_to(txn: &mut Txn, names: &[Bytes], limit: usize) -> Result<Vec<Bytes>> {
    let mut sets = open_distinct(txn, names)?;
    sets.sort_by_key(Members::len);
    let (smallest, others) = sets.split_first().expect("at least one key");
    let in_all = |member: &Bytes| {
        others.iter().all(|set| txn.check_limits().is_ok() && set.contains(txn, member))
    };
    let members = smallest.members(txn);
    members.filter(|member| member.as_ref().map_or(true, in_all)).take(limit).collect()
}

pub fn union(txn: &mut Txn, names: &[Bytes]) -> Result<Vec<Bytes>> {
    let (mut union, mut seen) = (Vec::new(), HashSet::new());
    for set in open_distinct(txn, names)? {
        for member in set.members(txn) {
            union.extend(Some(member?).filter(|member| seen.insert(member.clone())));
        }
    }
    Ok(union)
}

/// Each subtraction costs by the smaller of its two sides.
pub fn difference(txn: &mut Txn, names: &[Bytes]) -> Result<Vec<Bytes>> {
    let first = open(txn, &names[0])?;
    let others = open_distinct(txn, &names[1..])?;
    let mut members: Vec<_> = first.members(txn).collect::<Result<_>>()?;
    let (smaller, larger): (Vec<_>, _) = others.iter().partition(|set| set.len() < first.len());
    let subtracted: HashSet<_> =
        smaller.iter().flat_map(|set| set.members(txn)).collect::<Result<_>>()?;
    members.retain(|member| !subtracted.contains(member));
    for set in larger {
        members.retain(|member| txn.check_limits().is_ok() && !set.contains(txn, member));
    }
    Ok(members)
}

/// Checks every key's type, even where an empty set has already settled the answer.
fn open_distinct(txn: &mut Txn, names: &[Bytes]) -> Result<Vec<Members>> {
    let mut seen = HashSet::new();
    let names = names.iter().filter(|&name| seen.insert(name));
    let open_one = |name| {
        let set = open(txn, name)?;
        txn.reserve(set.memory_bytes()).map(|()| set)
    };
    names.map(open_one).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Partition, strings};

    fn with_multiples() -> Partition {
        let mut partition = Partition::new();
        for (name, step, end) in [("twos", 2, 1200), ("threes", 3, 1200), ("fives", 5, 31)] {
            let members: Vec<_> = (0..end).step_by(step).map(|n: u32| n.to_string()).collect();
            partition.run(&format!("SADD {name} {}", members.join(" ")));
        }
        partition
    }

    #[test]
    fn inline_and_large_sets_combine() {
        let mut partition = with_multiples();
        assert_eq!(strings(partition.run("SINTER twos threes fives twos")), ["0", "30"]);
        assert_eq!(strings(partition.run("SDIFF fives twos none threes")), ["5", "25"]);
        for (line, count) in [
            ("SDIFFSTORE out twos threes fives", 398),
            ("SDIFFSTORE out twos twos", 0),
            ("SINTERCARD 2 twos threes LIMIT 0", 200),
            ("SINTERCARD 2 twos threes LIMIT 7", 7),
            ("SUNIONSTORE twos twos threes fives", 802),
            ("SCARD twos", 802),
        ] {
            assert_eq!(partition.run(line), Reply::Integer(count), "{line}");
        }
        partition.audit();
    }

    #[test]
    fn a_store_replaces_any_type_and_an_empty_one_deletes() {
        let mut partition = with_multiples();
        partition.run("HSET out f v");
        assert_eq!(partition.run("SINTER none out"), Error::WRONG_TYPE.into());
        assert_eq!(partition.run("SUNIONSTORE out fives"), Reply::Integer(7));
        assert_eq!(partition.run("SINTERSTORE out fives none"), Reply::Integer(0));
        assert!(partition.with_txn(|txn| txn.get(b"out").is_none()));
        partition.audit();
    }
}
