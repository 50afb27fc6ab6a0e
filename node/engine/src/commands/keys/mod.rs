//! Commands on keys of any type, and on whole tables.

mod expiry;
mod inspect;
mod listing;
mod serialize;
mod tables;
#[cfg(test)]
mod tests;
mod transfer;

use std::iter::once;

use roost_redis::Reply;
use roost_redis::limits::TABLES;

pub use self::tables::parse_table;
use super::deadline::TimeFormat::{AtMillis, AtSeconds, InMillis, InSeconds};
use super::{Handler, help};
use crate::args::Args;
use crate::error::Result;
use crate::txn::Txn;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("copy", transfer::copy),
    ("dbsize", tables::dbsize),
    ("del", del),
    ("dump", serialize::dump),
    ("exists", exists),
    ("expire", |txn, args| expiry::expire(txn, args, InSeconds, "expire")),
    ("expireat", |txn, args| expiry::expire(txn, args, AtSeconds, "expireat")),
    ("expiretime", |txn, args| expiry::ttl(txn, args, AtSeconds)),
    ("flushall", |txn, args| tables::flush(txn, args, 0..TABLES)),
    ("flushdb", |txn, args| tables::flush(txn, args, once(txn.context.table))),
    ("keys", listing::keys),
    ("memory|help", |_, _| Ok(help(inspect::MEMORY_HELP))),
    ("memory|usage", inspect::memory_usage),
    ("move", transfer::move_key),
    ("object|encoding", inspect::object_encoding),
    ("object|freq", inspect::object_freq),
    ("object|help", |_, _| Ok(help(inspect::OBJECT_HELP))),
    ("object|idletime", inspect::object_idletime),
    ("object|refcount", inspect::object_refcount),
    ("persist", expiry::persist),
    ("pexpire", |txn, args| expiry::expire(txn, args, InMillis, "pexpire")),
    ("pexpireat", |txn, args| expiry::expire(txn, args, AtMillis, "pexpireat")),
    ("pexpiretime", |txn, args| expiry::ttl(txn, args, AtMillis)),
    ("pttl", |txn, args| expiry::ttl(txn, args, InMillis)),
    ("randomkey", listing::randomkey),
    ("rename", transfer::rename),
    ("renamenx", transfer::renamenx),
    ("restore", serialize::restore),
    ("roost|evicted", tables::evicted),
    ("roost|tables", tables::counts),
    ("scan", listing::scan),
    ("swapdb", tables::swapdb),
    ("touch", exists),
    ("ttl", |txn, args| expiry::ttl(txn, args, InSeconds)),
    ("type", inspect::type_of),
    ("unlink", del),
];

/// DEL key [key ...]
fn del(txn: &mut Txn, args: Args) -> Result<Reply> {
    count_keys(txn, args, |txn, key| txn.remove(key))
}

/// EXISTS key [key ...]
fn exists(txn: &mut Txn, args: Args) -> Result<Reply> {
    count_keys(txn, args, |txn, key| txn.get(key).is_some())
}

fn count_keys(txn: &mut Txn, keys: Args, counts: fn(&mut Txn, &[u8]) -> bool) -> Result<Reply> {
    let mut count = 0;
    for key in keys.rest() {
        count += i64::from(counts(txn, key));
        txn.check_limits()?;
    }
    Ok(Reply::Integer(count))
}
