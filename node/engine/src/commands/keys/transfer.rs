//! Giving a value another name or table. Its deadline goes with it.

use roost_redis::Reply;
use roost_redis::slot::Slot;

use super::tables::parse_table;
use crate::Direction;
use crate::args::Args;
use crate::body::Body;
use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::value::Value;

const SAME_KEY: Error = Error::new("ERR source and destination objects are the same");

/// RENAME key newkey
pub fn rename(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [source, target] = args.take()?;
    // A proxy that has not yet learned of the sharding would let this make a stray body.
    if txn.context.sharded && Slot::of(source) != Slot::of(target) {
        return Err(Error::new("CROSSSLOT Keys in request don't hash to the same slot"));
    }
    txn.get(source).ok_or(Error::NO_SUCH_KEY)?;
    if source != target {
        let value = txn.take(source).ok_or(Error::NO_SUCH_KEY)?;
        txn.remove_quietly(target);
        txn.put(target, value);
        txn.notify(Class::Generic, "rename_from", source);
        txn.notify(Class::Generic, "rename_to", target);
    }
    Ok(Reply::OK)
}

/// RENAMENX key newkey
pub fn renamenx(txn: &mut Txn, args: Args) -> Result<Reply> {
    let [source, target] = args.rest() else { return Err(Error::SYNTAX) };
    txn.get(source).ok_or(Error::NO_SUCH_KEY)?;
    let is_free = txn.get(target).is_none();
    if is_free {
        rename(txn, args)?;
    }
    Ok(Reply::flag(is_free))
}

/// COPY source destination [DB index] [REPLACE]
pub fn copy(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [source, target] = args.take()?;
    let mut table = txn.context.table;
    let mut replace = false;
    while !args.is_empty() {
        if args.keyword("REPLACE") {
            replace = true;
        } else if args.keyword("DB") {
            table = parse_table(args.bytes()?)?;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let copied = copy_key(txn, source, table, target, replace)?;
    if copied {
        txn.in_table(table, |txn| txn.notify(Class::Generic, "copy_to", target));
    }
    Ok(Reply::flag(copied))
}

/// MOVE key index
pub fn move_key(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let table = parse_table(args.bytes()?)?;
    let moved = copy_key(txn, key, table, key, false)? && txn.remove_quietly(key);
    if moved {
        txn.notify(Class::Generic, "move_from", key);
        txn.in_table(table, |txn| txn.notify(Class::Generic, "move_to", key));
    }
    Ok(Reply::flag(moved))
}

/// Says whether it copied.
fn copy_key(txn: &mut Txn, source: &[u8], table: u8, target: &[u8], replace: bool) -> Result<bool> {
    if table == txn.context.table && source == target {
        return Err(SAME_KEY);
    }
    let Some(value) = txn.get(source) else { return Ok(false) };
    txn.in_table(table, |txn| {
        if txn.get(target).is_some() && !replace {
            return Ok(false);
        }
        let body = value.body.map(|body| copy_body(txn, body, target)).transpose()?;
        txn.remove_quietly(target);
        txn.put(target, Value { body, ..value });
        Ok(true)
    })
}

fn copy_body(txn: &mut Txn, source: Body, owner: &[u8]) -> Result<Body> {
    if source.bytes > txn.context.max_write_bytes as u64 {
        return Err(Error::WRITES_TOO_MUCH);
    }
    let records = source.range(txn, &[], None, Direction::Forward);
    let records: Vec<_> =
        records.map(|record| txn.check_limits().map(|()| record)).collect::<Result<_>>()?;
    let mut copy = txn.new_body(owner);
    for (suffix, record) in records {
        copy.write(txn, &suffix, None, Some(record));
        txn.check_limits()?;
    }
    Ok(copy)
}
