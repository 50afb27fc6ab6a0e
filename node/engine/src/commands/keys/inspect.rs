//! What a key holds and how: TYPE, OBJECT and MEMORY.

use roost_redis::{Reply, integer};

use crate::args::Args;
use crate::commands::sets::is_intset;
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::members::Members;
use crate::value::{Kind, Value};

/// The longest string that Redis calls `embstr`.
const MAX_EMBEDDED_BYTES: usize = 44;

/// TYPE key
pub fn type_of(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    Ok(Reply::Status(txn.get(args.bytes()?).map_or("none", |value| value.kind.name())))
}

/// OBJECT ENCODING key
pub fn object_encoding(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let Some(value) = txn.get(key) else { return Ok(Reply::Null) };
    if value.kind == Kind::Set {
        let set = Members::of(key, value.clone());
        // A read that hits the limit ends the members early, and then fails the command.
        if is_intset(set.len(), set.members(txn).map_while(Result::ok)) {
            return Ok(Reply::bulk("intset"));
        }
    }
    Ok(Reply::bulk(encoding(&value)))
}

fn encoding(value: &Value) -> &'static str {
    match (value.kind, value.body) {
        (Kind::String, None) if integer::parse(&value.head).is_some() => "int",
        (Kind::String, None) if value.head.len() <= MAX_EMBEDDED_BYTES => "embstr",
        (Kind::String, _) => "raw",
        (Kind::Stream, _) => "stream",
        (_, None) => "listpack",
        (Kind::List, Some(_)) => "quicklist",
        (Kind::Set | Kind::Hash, Some(_)) => "hashtable",
        (Kind::SortedSet, Some(_)) => "skiplist",
    }
}

/// OBJECT REFCOUNT key
pub fn object_refcount(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    Ok(txn.get(args.bytes()?).map_or(Reply::Null, |_| Reply::Integer(1)))
}

/// OBJECT IDLETIME key
pub fn object_idletime(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    Ok(txn.get(args.bytes()?).map_or(Reply::Null, |_| Reply::Integer(0)))
}

/// OBJECT FREQ key
pub fn object_freq(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    const NOT_TRACKED: Error = Error::new(
        "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note \
         that when switching between policies at runtime LRU and LFU data will take some time to \
         adjust.",
    );
    txn.get(args.bytes()?).map_or(Ok(Reply::Null), |_| Err(NOT_TRACKED))
}

/// MEMORY USAGE key [SAMPLES count]
pub fn memory_usage(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    while !args.is_empty() {
        if !args.keyword("SAMPLES") || args.integer()? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    Ok(txn.get(key).map_or(Reply::Null, |value| Reply::count(value.size_bytes(key))))
}

pub const OBJECT_HELP: &[&str] = &[
    "OBJECT <subcommand> [<key>]. Subcommands are:",
    "ENCODING <key>",
    "    Give Redis's name for the way that the value is stored.",
    "FREQ <key>",
    "    Fail: Roost does not report how often a key is used.",
    "IDLETIME <key>",
    "    Give 0: Roost does not report when a key was used.",
    "REFCOUNT <key>",
    "    Give 1: keys never share a value.",
];

pub const MEMORY_HELP: &[&str] = &[
    "MEMORY <subcommand> [<arg> ...]. Subcommands are:",
    "USAGE <key> [SAMPLES <count>]",
    "    Give the bytes that the key counts against the storage quota. SAMPLES is ignored.",
];
