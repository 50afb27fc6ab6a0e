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
use super::deadline::TimeFormat;
use crate::args::Args;
use crate::commands::reply_buffer::ReplyBuffer;
use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::string::{Editor, StoredString};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("append", append),
    ("decr", |txn, mut args| counters::add(txn, args.bytes()?, -1)),
    ("decrby", counters::decrby),
    ("get", get),
    ("getdel", getdel),
    ("getex", set::getex),
    ("getrange", getrange),
    ("getset", set::getset),
    ("incr", |txn, mut args| counters::add(txn, args.bytes()?, 1)),
    ("incrby", |txn, mut args| counters::add(txn, args.bytes()?, args.integer()?)),
    ("incrbyfloat", counters::incrbyfloat),
    ("lcs", lcs::lcs),
    ("mget", mget),
    ("mset", set::mset),
    ("msetnx", set::msetnx),
    ("psetex", |txn, args| set::setex(txn, args, TimeFormat::InMillis, "psetex")),
    ("set", set::set),
    ("setex", |txn, args| set::setex(txn, args, TimeFormat::InSeconds, "setex")),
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
    let mut values = ReplyBuffer::new(txn);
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
    let key = args.bytes()?;
    let (start, end) = (args.integer()?, args.integer()?);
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
    let mut editor = Editor::open(txn, key)?;
    editor.write(txn, editor.len(), args.bytes()?)?;
    save(txn, editor, "append", key)
}

/// SETRANGE key offset value
fn setrange(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let offset = args.integer()?;
    let bytes = args.bytes()?;
    let offset = usize::try_from(offset).or(Err(Error::new("ERR offset is out of range")))?;
    let mut editor = Editor::open(txn, key)?;
    if bytes.is_empty() {
        return Ok(Reply::count(editor.len()));
    }
    editor.write(txn, offset, bytes)?;
    save(txn, editor, "setrange", key)
}

/// Replies with the new length.
fn save(txn: &mut Txn, editor: Editor, event: &'static str, key: &[u8]) -> Result<Reply> {
    let length = editor.len();
    editor.save(txn)?;
    txn.notify(Class::String, event, key);
    Ok(Reply::count(length))
}
