//! Commands on whole tables. Each takes constant time.

use roost_redis::Reply;
use roost_redis::limits::TABLES;

use crate::args::{Args, to_integer};
use crate::commands::flush_option;
use crate::error::{Error, Result};
use crate::txn::Txn;

/// DBSIZE
pub fn dbsize(txn: &mut Txn, _: Args) -> Result<Reply> {
    Ok(Reply::count(txn.table().map_or(0, |table| table.keys)))
}

/// FLUSHDB or FLUSHALL [ASYNC | SYNC]
pub fn flush(txn: &mut Txn, args: Args, mut tables: impl Iterator<Item = u8>) -> Result<Reply> {
    flush_option(args)?;
    tables.try_for_each(|table| txn.flush_table(table))?;
    Ok(Reply::OK)
}

/// SWAPDB index index
pub fn swapdb(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let first = to_int(args.bytes()?).or(Err(Error::new("ERR invalid first DB index")))?;
    let second = to_int(args.bytes()?).or(Err(Error::new("ERR invalid second DB index")))?;
    txn.swap_tables(existing(first)?, existing(second)?);
    Ok(Reply::OK)
}

pub fn parse_table(text: &[u8]) -> Result<u8> {
    existing(to_int(text)?)
}

fn to_int(text: &[u8]) -> Result<i32> {
    i32::try_from(to_integer(text)?).or(Err(Error::new(
        "ERR value is out of range, value must between -2147483648 and 2147483647",
    )))
}

fn existing(index: i32) -> Result<u8> {
    let index = u8::try_from(index).ok().filter(|&index| index < TABLES);
    index.ok_or(Error::new("ERR DB index is out of range"))
}

/// ROOST TABLES gives four numbers for each table: its index, keys, expiring keys and bytes.
pub fn counts(txn: &mut Txn, _: Args) -> Result<Reply> {
    let numbers =
        txn.tables().iter().flat_map(|t| [t.index.into(), t.keys, t.expiring_keys, t.bytes]);
    Ok(Reply::Array(numbers.map(Reply::count).collect()))
}

/// ROOST EVICTED gives how many keys the partition has evicted.
pub fn evicted(txn: &mut Txn, _: Args) -> Result<Reply> {
    Ok(Reply::count(txn.catalog.evicted_keys))
}
