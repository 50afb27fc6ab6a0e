//! Stream commands, and what they share.

mod add;
mod groups;
mod ids;
mod info;
mod pending;
mod read;
#[cfg(test)]
mod tests;

use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::c_string::until_nul;

use super::{Handler, help};
use crate::Direction;
use crate::args::Args;
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::stream::{Entry, Id};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("xack", pending::xack),
    ("xadd", add::xadd),
    ("xautoclaim", pending::xautoclaim),
    ("xclaim", pending::xclaim),
    ("xdel", add::xdel),
    ("xgroup|create", groups::create),
    ("xgroup|createconsumer", groups::create_consumer),
    ("xgroup|delconsumer", groups::delete_consumer),
    ("xgroup|destroy", groups::destroy),
    ("xgroup|help", |_, _| Ok(help(groups::HELP))),
    ("xgroup|setid", groups::set_id),
    ("xinfo|consumers", info::consumers),
    ("xinfo|groups", info::groups),
    ("xinfo|help", |_, _| Ok(help(info::HELP))),
    ("xinfo|stream", info::stream),
    ("xlen", read::xlen),
    ("xpending", pending::xpending),
    ("xrange", |txn, args| read::xrange(txn, args, Direction::Forward)),
    ("xread", read::xread),
    ("xreadgroup", read::xreadgroup),
    ("xrevrange", |txn, args| read::xrange(txn, args, Direction::Backward)),
    ("xsetid", add::xsetid),
    ("xtrim", add::xtrim),
];

/// Takes the next argument if it is `word` and a value follows it.
fn option(args: &mut Args, word: &str) -> bool {
    args.len() > 1 && args.keyword(word)
}

/// Negative numbers count as 0.
fn clamped(number: i64) -> u64 {
    number.try_into().unwrap_or(0)
}

/// For a COUNT that is no limit unless it is positive.
fn count_or_all(count: i64) -> usize {
    usize::try_from(count).ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}

fn id_reply(id: Id) -> Reply {
    Reply::bulk(id.to_string())
}

fn entry_reply(txn: &Txn, entry: &Entry) -> Result<Reply> {
    txn.reserve((entry.pairs().count() + 3) * size_of::<Reply>())?;
    Ok(Reply::Array(vec![id_reply(entry.id), Reply::bulks(entry.pairs())]))
}

fn entry_replies(txn: &Txn, entries: impl Iterator<Item = Entry>) -> Result<Vec<Reply>> {
    entries.map(|entry| entry_reply(txn, &entry)).collect()
}

/// A name that is stored once but may fill a reply many times.
fn name_reply(txn: &Txn, name: &Bytes) -> Result<Reply> {
    txn.reserve(name.len() + 5 * size_of::<Reply>())?;
    Ok(Reply::Bulk(name.clone()))
}

/// Puts `names` in the place of each `{}`.
fn naming(template: &str, names: [&[u8]; 2]) -> Error {
    let names = names.map(until_nul).into_iter().chain([&[][..]]);
    let parts = template.split("{}").zip(names).flat_map(|(text, name)| [text.as_bytes(), name]);
    Error::built(Vec::from_iter(parts).concat())
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    naming("NOGROUP No such consumer group '{}' for key name '{}'", [group, key])
}
