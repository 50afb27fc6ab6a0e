//! Reading strings and editing them in place.

mod counters;
mod lcs;
mod set;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;
use roost_redis::Reply;

use super::Handler;
use crate::args::Args;
use crate::error::{Error, Result};
use crate::listing::Listing;
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::string::{Editor, StoredString};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("append", append),
    ("decr", counters::decr),
    ("decrby", counters::decrby),
    ("get", get),
    ("getdel", getdel),
    ("getex", set::getex),
    ("getrange", getrange),
    ("getset", set::getset),
    ("incr", counters::incr),
    ("incrby", counters::incrby),
    ("incrbyfloat", counters::incrbyfloat),
    ("lcs", lcs::lcs),
    ("mget", mget),
    ("mset", set::mset),
    ("msetnx", set::msetnx),
    ("psetex", set::psetex),
    ("set", set::set),
    ("setex", set::setex),
    ("setnx", set::msetnx),
    ("setrange", setrange),
    ("strlen", strlen),
    ("substr", getrange),
];

/// GET key
fn get(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    StoredString::open(txn, args.bytes()?)?.map_or(Ok(Reply::Null), |it| it.into_reply(txn))
}

/// GETDEL key
fn getdel(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let old = get(txn, args)?;
    txn.remove(args.bytes()?);
    Ok(old)
}

/// MGET key [key ...]
fn mget(txn: &mut Txn, args: Args) -> Result<Reply> {
    let mut values = Listing::new(txn);
    for key in args.rest() {
        txn.check_limits()?;
        match txn.get(key).and_then(StoredString::from_value) {
            Some(string) => values.push_with(|out| string.encode(txn, out))?,
            None => values.push_null(),
        }
    }
    Ok(values.array(txn))
}

/// STRLEN key
fn strlen(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    Ok(Reply::count(StoredString::open(txn, args.bytes()?)?.map_or(0, |string| string.len())))
}

/// GETRANGE key start end
fn getrange(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let (key, start, end) = (args.bytes()?, args.integer()?, args.integer()?);
    Ok(Reply::Bulk(match StoredString::open(txn, key)? {
        Some(string) if !is_reversed_from_end(start, end) => {
            string.read(txn, resolve_range(start, end, string.len()))?
        }
        _ => Bytes::new(),
    }))
}

/// Turns inclusive indexes, negative from the end, into a range of `0..length`. Unlike the end of
/// a list's range, an end before the first item is moved onto it.
pub(super) fn resolve_range(start: i64, end: i64, length: usize) -> Range<usize> {
    let position = |index: i64| match usize::try_from(index) {
        Ok(index) => index,
        Err(_) => length.saturating_sub(index.unsigned_abs() as usize),
    };
    let end = (position(end) + 1).min(length);
    position(start).min(end)..end
}

/// Such a range is empty, even where [`resolve_range`] would move both ends onto the first item.
pub(super) fn is_reversed_from_end(start: i64, end: i64) -> bool {
    end < start && start < 0
}

/// APPEND key value
fn append(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let editor = Editor::open(txn, key)?;
    let end = editor.len();
    let length = write_and_save(txn, editor, end, args.bytes()?)?;
    txn.notify(Class::String, "append", key);
    Ok(length)
}

/// SETRANGE key offset value
fn setrange(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let (key, offset, bytes) = (args.bytes()?, args.integer()?, args.bytes()?);
    let offset = usize::try_from(offset).or(Err(Error::new("ERR offset is out of range")))?;
    let editor = Editor::open(txn, key)?;
    if bytes.is_empty() {
        return Ok(Reply::count(editor.len()));
    }
    let length = write_and_save(txn, editor, offset, bytes)?;
    txn.notify(Class::String, "setrange", key);
    Ok(length)
}

fn write_and_save(txn: &mut Txn, mut editor: Editor, offset: usize, bytes: &[u8]) -> Result<Reply> {
    editor.write(txn, offset, bytes)?;
    let length = editor.len();
    editor.save(txn)?;
    Ok(Reply::count(length))
}
