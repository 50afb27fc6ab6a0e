//! The hash commands.

use bytes::Bytes;
use roost_redis::{Reply, integer};

use super::{Handler, members, scan};
use crate::args::Args;
use crate::commands::reply_buffer::ReplyBuffer;
use crate::error::{Error, Result};
use crate::long_double::{self, LongDouble};
use crate::txn::Txn;
use crate::types::members::{Members, Values};
use crate::value::Kind;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("hdel", |txn, args| members::remove(txn, args, Kind::Hash)),
    ("hexists", |txn, args| members::contains(txn, args, Kind::Hash)),
    ("hget", hget),
    ("hgetall", hgetall),
    ("hincrby", hincrby),
    ("hincrbyfloat", hincrbyfloat),
    ("hkeys", hkeys),
    ("hlen", |txn, args| members::len(txn, args, Kind::Hash)),
    ("hmget", hmget),
    ("hmset", |txn, args| set_fields(txn, args, "hmset").map(|_| Reply::OK)),
    ("hrandfield", |txn, args| members::random(txn, args, Kind::Hash)),
    ("hscan", hscan),
    ("hset", |txn, args| set_fields(txn, args, "hset").map(Reply::Integer)),
    ("hsetnx", hsetnx),
    ("hstrlen", hstrlen),
    ("hvals", hvals),
];

fn open(txn: &mut Txn, name: &Bytes) -> Result<Members> {
    Members::open(txn, name, Kind::Hash)
}

/// HSET or HMSET key (field value)...: how many fields are new.
fn set_fields(txn: &mut Txn, mut args: Args, command: &str) -> Result<i64> {
    let name = args.bytes()?;
    let (pairs, []) = args.rest().as_chunks() else { return Err(Error::wrong_arity(command)) };
    let mut hash = open(txn, name)?;
    let mut added = 0;
    for [field, value] in pairs {
        added += i64::from(hash.put(txn, field, value)?);
    }
    hash.save(txn, "hset");
    Ok(added)
}

/// HSETNX key field value
fn hsetnx(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let mut hash = open(txn, args.bytes()?)?;
    let added = hash.add(txn, args.bytes()?, args.bytes()?)?;
    hash.save(txn, "hset");
    Ok(Reply::flag(added))
}

/// HGET key field
fn hget(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    open(txn, args.bytes()?)?.get(txn, args.bytes()?).map(Reply::bulk_or_null)
}

/// HMGET key field...
fn hmget(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let hash = open(txn, args.bytes()?)?;
    let values = args.rest().iter().map(|field| hash.get(txn, field).map(Reply::bulk_or_null));
    values.collect::<Result<_>>().map(Reply::Array)
}

/// HSTRLEN key field
fn hstrlen(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let value = open(txn, args.bytes()?)?.get(txn, args.bytes()?)?;
    Ok(Reply::count(value.map_or(0, |value| value.len())))
}

/// HGETALL key
fn hgetall(txn: &mut Txn, args: Args) -> Result<Reply> {
    let entries = list(txn, args, Values::Read, |entries, field, value| {
        entries.push(field);
        entries.push(value);
    })?;
    Ok(entries.map(txn))
}

/// HKEYS key
fn hkeys(txn: &mut Txn, args: Args) -> Result<Reply> {
    Ok(list(txn, args, Values::Skip, |fields, field, _| fields.push(field))?.array(txn))
}

/// HVALS key
fn hvals(txn: &mut Txn, args: Args) -> Result<Reply> {
    Ok(list(txn, args, Values::Read, |values, _, value| values.push(value))?.array(txn))
}

fn list(
    txn: &mut Txn,
    mut args: Args,
    values: Values,
    add: impl Fn(&mut ReplyBuffer, &[u8], &[u8]),
) -> Result<ReplyBuffer> {
    let hash = open(txn, args.bytes()?)?;
    let mut listing = ReplyBuffer::new(txn);
    let mut entries = hash.walk_all(txn, values);
    while let Some((field, value)) = entries.next()? {
        add(&mut listing, field, value);
    }
    Ok(listing)
}

/// HSCAN key cursor [MATCH pattern] [COUNT count]
fn hscan(txn: &mut Txn, args: Args) -> Result<Reply> {
    let mut page = ReplyBuffer::new(txn);
    let cursor = members::scan(txn, args, Kind::Hash, |field, value| {
        page.push(field);
        page.push(value);
    })?;
    Ok(scan::reply(cursor, page.array(txn)))
}

/// HINCRBY key field increment
fn hincrby(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [name, field] = args.take()?;
    let increment = args.integer()?;
    let mut hash = open(txn, name)?;
    let sum = hash
        .get(txn, field)?
        .map_or(Some(0), |text| integer::parse(&text))
        .ok_or(Error::new("ERR hash value is not an integer"))?
        .checked_add(increment)
        .ok_or(Error::new("ERR increment or decrement would overflow"))?;
    hash.put(txn, field, itoa::Buffer::new().format(sum).as_bytes())?;
    hash.save(txn, "hincrby");
    Ok(Reply::Integer(sum))
}

/// HINCRBYFLOAT key field increment
fn hincrbyfloat(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [name, field] = args.take()?;
    let increment = long_double::parse(args.bytes()?).ok_or(Error::NOT_A_FLOAT)?;
    if !increment.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    let mut hash = open(txn, name)?;
    let old = hash
        .get(txn, field)?
        .map_or(Some(LongDouble::ZERO), |text| long_double::parse(&text))
        .ok_or(Error::new("ERR hash value is not a float"))?;
    let sum = Bytes::from(old.add(increment)?.format());
    hash.put(txn, field, &sum)?;
    hash.save(txn, "hincrbyfloat");
    Ok(Reply::Bulk(sum))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::testing::{Partition, strings};

    #[test]
    fn an_inline_hash_keeps_the_order_of_insertion() {
        let mut partition = Partition::new();
        assert_eq!(partition.run("HSET h c 1 a 2 c 3 b 4 d 5"), Reply::Integer(4));
        assert_eq!(partition.run("HDEL h a a"), Reply::Integer(1));
        assert_eq!(strings(partition.run("HKEYS h")), ["c", "b", "d"]);
        assert_eq!(strings(partition.run("HVALS h")), ["3", "4", "5"]);
        partition.run("HDEL h b c d");
        assert!(partition.memory.records.is_empty());
    }

    #[test]
    fn a_command_that_changes_nothing_writes_nothing() {
        let mut partition = Partition::new();
        partition.run("HSET h f text");
        for line in ["HSETNX h f other", "HDEL h g", "HDEL none f", "HINCRBY h f 1", "HSET h a b c"]
        {
            partition.run(line);
            assert_eq!(partition.written_bytes, 0, "{line}");
        }
    }

    #[test]
    fn counters_refuse_what_redis_refuses() {
        let mut partition = Partition::new();
        partition.run("HSET h text x max 9223372036854775807");
        for (line, error) in [
            ("HINCRBY h text 1", "ERR hash value is not an integer"),
            ("HINCRBY h max 1", "ERR increment or decrement would overflow"),
            ("HINCRBYFLOAT h text 1", "ERR hash value is not a float"),
            ("HINCRBYFLOAT h new inf", "ERR value is NaN or Infinity"),
        ] {
            assert_eq!(partition.run(line), Reply::error(error));
        }
        partition.run("HINCRBYFLOAT h new 0.1");
        assert_eq!(partition.run("HINCRBYFLOAT h new 0.2"), Reply::bulk("0.3"));
    }

    #[test]
    fn a_scan_meets_every_field_that_stays_while_others_come_and_go() {
        let mut partition = Partition::new();
        for number in 0..600 {
            partition.run(&format!("HSET h gone{number} v stays{number} v"));
        }
        let mut cursor = "0".to_owned();
        let mut pages = 0;
        let mut seen = BTreeSet::new();
        while pages == 0 || cursor != "0" {
            let mut page = strings(partition.run(&format!("HSCAN h {cursor} MATCH s* COUNT 7")));
            cursor = page.remove(0);
            seen.extend(page.into_iter().step_by(2));
            partition.run(&format!("HDEL h gone{} gone{}", pages, 599 - pages));
            partition.run(&format!("HSET h new{pages} v"));
            pages += 1;
        }
        assert_eq!((seen.len(), pages), (600, 1200usize.div_ceil(7)));
        partition.audit();
    }

    #[test]
    fn a_reply_that_repeats_a_value_cannot_outgrow_the_limit() {
        let mut partition = Partition::new();
        partition.run(&format!("HSET h f {}", "v".repeat(1 << 20)));
        let refusal = Reply::from(Error::READS_TOO_MUCH);
        assert_eq!(partition.run("HRANDFIELD h -1000 WITHVALUES"), refusal);
        assert_eq!(partition.run("HRANDFIELD h -9223372036854775807"), refusal);
        assert_eq!(partition.run(&format!("HMGET h{}", " f".repeat(1000))), refusal);
    }
}
