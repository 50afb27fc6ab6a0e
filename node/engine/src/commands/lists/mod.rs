//! The list commands.

mod search;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;
use roost_redis::Reply;

use super::Handler;
use super::blocking::{Timeout, empty_if_retyped};
use super::ends::{self, Indexes};
use crate::Direction;
use crate::args::Args;
use crate::commands::reply_buffer::ReplyBuffer;
use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::list::List;
use crate::types::tree::End;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("blmove", lmove),
    ("blmpop", |txn, args| ends::pop_first(txn, args, true, END_WORDS, pop_replies)),
    ("blpop", |txn, args| pop_or_block(txn, args, End::Front)),
    ("brpop", |txn, args| pop_or_block(txn, args, End::Back)),
    ("brpoplpush", rpoplpush),
    ("lindex", lindex),
    ("linsert", search::linsert),
    ("llen", llen),
    ("lmove", lmove),
    ("lmpop", |txn, args| ends::pop_first(txn, args, false, END_WORDS, pop_replies)),
    ("lpop", |txn, args| pop_one_or_many(txn, args, End::Front, "lpop")),
    ("lpos", search::lpos),
    ("lpush", |txn, args| push(txn, args, End::Front, Missing::Create)),
    ("lpushx", |txn, args| push(txn, args, End::Front, Missing::Skip)),
    ("lrange", lrange),
    ("lrem", search::lrem),
    ("lset", lset),
    ("ltrim", ltrim),
    ("rpop", |txn, args| pop_one_or_many(txn, args, End::Back, "rpop")),
    ("rpoplpush", rpoplpush),
    ("rpush", |txn, args| push(txn, args, End::Back, Missing::Create)),
    ("rpushx", |txn, args| push(txn, args, End::Back, Missing::Skip)),
];

const END_WORDS: [&str; 2] = ["left", "right"];

/// What a push does about a key that does not exist.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Missing {
    Create,
    Skip,
}

/// LPUSH, RPUSH, LPUSHX or RPUSHX key element...
fn push(txn: &mut Txn, mut args: Args, end: End, missing: Missing) -> Result<Reply> {
    let mut list = List::open(txn, args.bytes()?)?;
    if missing == Missing::Create || !list.is_empty() {
        list.push_all(txn, end, args.rest());
    }
    save_and_count(txn, list, push_event(end))
}

fn push_event(end: End) -> &'static str {
    if end == End::Front { "lpush" } else { "rpush" }
}

fn pop_event(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}

fn save_and_count(txn: &mut Txn, list: List, event: &'static str) -> Result<Reply> {
    let len = list.len();
    list.save(txn, event).map(|()| Reply::count(len))
}

/// LPOP or RPOP key [count]
fn pop_one_or_many(txn: &mut Txn, mut args: Args, end: End, command: &str) -> Result<Reply> {
    if args.len() > 2 {
        return Err(Error::wrong_arity(command));
    }
    let name = args.bytes()?;
    Ok(match ends::parse_count(&mut args)? {
        Some(count) => pop(txn, name, end, count)?.map_or(Reply::NullArray, Reply::bulks),
        None => Reply::bulk_or_null(pop(txn, name, end, 1)?.and_then(|mut popped| popped.pop())),
    })
}

/// Gives nothing if the key does not exist.
fn pop(txn: &mut Txn, name: &Bytes, end: End, count: u64) -> Result<Option<Vec<Bytes>>> {
    let mut list = List::open(txn, name)?;
    if list.is_empty() {
        return Ok(None);
    }
    let popped = list.pop(txn, end, count)?;
    list.save(txn, pop_event(end)).map(|()| Some(popped))
}

/// BLPOP or BRPOP key... timeout
fn pop_or_block(txn: &mut Txn, args: Args, end: End) -> Result<Reply> {
    ends::pop_one(txn, args, |txn, name| pop_replies(txn, name, end, 1))
}

fn pop_replies(txn: &mut Txn, name: &Bytes, end: End, count: u64) -> Result<Vec<Reply>> {
    Ok(pop(txn, name, end, count)?.into_iter().flatten().map(Reply::Bulk).collect())
}

/// LMOVE source destination LEFT|RIGHT LEFT|RIGHT, and BLMOVE, which adds a timeout.
fn lmove(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [source, destination] = args.take()?;
    let from = ends::parse_end(&mut args, END_WORDS)?;
    let to = ends::parse_end(&mut args, END_WORDS)?;
    transfer(txn, (source, from), (destination, to), args.optional())
}

/// RPOPLPUSH source destination, and BRPOPLPUSH, which adds a timeout.
fn rpoplpush(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    transfer(txn, (args.bytes()?, End::Back), (args.bytes()?, End::Front), args.optional())
}

fn transfer(
    txn: &mut Txn,
    (source, from): (&Bytes, End),
    (destination, to): (&Bytes, End),
    timeout: Option<&Bytes>,
) -> Result<Reply> {
    let timeout = timeout.map(|seconds| Timeout::from_seconds(txn, seconds)).transpose()?;
    let list = List::open(txn, source).map(|list| Some(list).filter(|list| !list.is_empty()));
    let Some(mut list) = empty_if_retyped(txn, list)? else {
        // Of the blocking commands, only these give another null where they may not wait.
        return Ok(match timeout {
            Some(timeout) if !txn.is_nested => timeout.block_pop(txn, std::slice::from_ref(source)),
            _ => Reply::Null,
        });
    };
    let element = list.pop(txn, from, 1)?.pop().expect("an element in a list that is not empty");
    // A list that is rotated is never stored empty, so it keeps its deadline.
    if source == destination {
        list.push(txn, to, element.clone());
        list.save(txn, push_event(to))?;
        txn.notify(Class::List, pop_event(from), source);
    } else {
        let mut target = List::open(txn, destination)?;
        target.push(txn, to, element.clone());
        target.save(txn, push_event(to))?;
        list.save(txn, pop_event(from))?;
    }
    Ok(Reply::Bulk(element))
}

/// LLEN key
fn llen(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    Ok(Reply::count(List::open(txn, args.bytes()?)?.len()))
}

/// LINDEX key index
fn lindex(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let list = List::open(txn, args.bytes()?)?;
    if list.is_empty() {
        return Ok(Reply::Null);
    }
    let ranks = one_rank(args.integer()?, &list);
    Ok(Reply::bulk_or_null(list.range(txn, ranks, Direction::Forward).next().transpose()?))
}

/// LSET key index element
fn lset(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let mut list = List::open(txn, args.bytes()?)?;
    if list.is_empty() {
        return Err(Error::NO_SUCH_KEY);
    }
    let ranks = one_rank(args.integer()?, &list);
    if ranks.is_empty() {
        return Err(Error::new("ERR index out of range"));
    }
    list.remove(txn, ranks.clone())?;
    list.insert(txn, ranks.start, args.bytes()?.clone());
    list.save(txn, "lset").map(|()| Reply::OK)
}

/// Empty if the index is out of range.
fn one_rank(index: i64, list: &List) -> Range<u64> {
    Indexes(index, index).ranks(list.len())
}

/// LRANGE key start stop
fn lrange(txn: &mut Txn, args: Args) -> Result<Reply> {
    let (list, ranks) = open_range(txn, args)?;
    let mut elements = ReplyBuffer::new(txn);
    list.for_each(txn, ranks, |element| elements.push(element))?;
    Ok(elements.array(txn))
}

/// LTRIM key start stop
fn ltrim(txn: &mut Txn, args: Args) -> Result<Reply> {
    let (mut list, ranks) = open_range(txn, args)?;
    if !list.is_empty() {
        // Even a trim that keeps everything is a write in Redis.
        let name = &args.rest()[0];
        txn.touch(name);
        txn.notify(Class::List, "ltrim", name);
    }
    list.trim(txn, ranks)?;
    list.save(txn, None).map(|()| Reply::OK)
}

fn open_range(txn: &mut Txn, mut args: Args) -> Result<(List, Range<u64>)> {
    let name = args.bytes()?;
    let indexes = Indexes::parse(&mut args)?;
    let list = List::open(txn, name)?;
    let ranks = indexes.ranks(list.len());
    Ok((list, ranks))
}
