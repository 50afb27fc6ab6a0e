//! Strings as numbers.

use bytes::Bytes;
use roost_redis::{Reply, integer};

use crate::args::Args;
use crate::error::{Error, Result};
use crate::long_double::{self, LongDouble};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::string::{self, StoredString};

/// DECRBY key decrement
pub fn decrby(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let increment = args.integer()?.checked_neg();
    add(txn, key, increment.ok_or(Error::new("ERR decrement would overflow"))?)
}

/// INCR, DECR or INCRBY
pub fn add(txn: &mut Txn, key: &[u8], increment: i64) -> Result<Reply> {
    let (old, deadline_ms) = read_number(txn, key, 0, integer::parse)?;
    let sum = old.ok_or(Error::NOT_AN_INTEGER)?.checked_add(increment);
    let sum = sum.ok_or(Error::new("ERR increment or decrement would overflow"))?;
    let text = Bytes::copy_from_slice(itoa::Buffer::new().format(sum).as_bytes());
    string::set(txn, key, text, deadline_ms)?;
    txn.notify(Class::String, "incrby", key);
    Ok(Reply::Integer(sum))
}

/// INCRBYFLOAT key increment
pub fn incrbyfloat(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let (old, deadline_ms) = read_number(txn, key, LongDouble::ZERO, long_double::parse)?;
    let (old, increment) = old.zip(long_double::parse(args.bytes()?)).ok_or(Error::NOT_A_FLOAT)?;
    let text = Bytes::from(old.add(increment)?.format());
    string::set(txn, key, text.clone(), deadline_ms)?;
    txn.notify(Class::String, "incrbyfloat", key);
    Ok(Reply::Bulk(text))
}

/// The number at `key`, unless its string is not one, and the key's deadline.
fn read_number<T>(
    txn: &mut Txn,
    key: &[u8],
    zero: T,
    parse: fn(&[u8]) -> Option<T>,
) -> Result<(Option<T>, Option<u64>)> {
    let Some(string) = StoredString::open(txn, key)? else { return Ok((Some(zero), None)) };
    let deadline_ms = string.deadline_ms();
    if string.len() > long_double::MAX_TEXT_BYTES {
        return Ok((None, deadline_ms));
    }
    Ok((parse(&string.contents(txn)?), deadline_ms))
}
