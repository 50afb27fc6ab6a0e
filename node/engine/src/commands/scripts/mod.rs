//! EVAL and SCRIPT. Function libraries are in `functions`.

mod functions;
mod session;
mod sharding;
mod shebang;
#[cfg(test)]
mod tests;

use bytes::Bytes;
use roost_redis::c_string::{until_nul, without_line_end};
use roost_redis::limits::MAX_SCRIPT_MEMORY_BYTES;
use roost_redis::{Reply, integer};

use self::session::Session;
use super::{Handler, flush_option, help};
use crate::args::Args;
use crate::error::{Error, Result};
use crate::lua::{self, Entry, Interpreter, Invocation, Limits};
use crate::meter::{HASHED_BYTES, Moment, wall_time_of};
use crate::txn::Txn;
use crate::types::scripts::{self, Digest, Flags};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("eval", |txn, args| eval(txn, args, Mode::ReadWrite)),
    ("eval_ro", |txn, args| eval(txn, args, Mode::ReadOnly)),
    ("evalsha", |txn, args| eval_digest(txn, args, Mode::ReadWrite)),
    ("evalsha_ro", |txn, args| eval_digest(txn, args, Mode::ReadOnly)),
    ("fcall", |txn, args| functions::call(txn, args, Mode::ReadWrite)),
    ("fcall_ro", |txn, args| functions::call(txn, args, Mode::ReadOnly)),
    ("function|delete", functions::delete),
    ("function|dump", functions::dump),
    ("function|flush", functions::flush),
    ("function|help", |_, _| Ok(help(functions::HELP))),
    ("function|kill", |_, _| Err(NOT_BUSY)),
    ("function|list", functions::list),
    ("function|load", functions::load),
    ("function|restore", functions::restore),
    ("function|stats", functions::stats),
    ("script|debug", |_, _| Err(NO_DEBUGGER)),
    ("script|exists", exists),
    ("script|flush", flush),
    ("script|help", |_, _| Ok(help(HELP))),
    ("script|kill", |_, _| Err(NOT_BUSY)),
    ("script|load", load),
];

const HELP: &[&str] = &[
    "SCRIPT <subcommand> [<arg> ...]. Subcommands are:",
    "EXISTS <sha1> [<sha1> ...]",
    "    Say which of these scripts are stored.",
    "FLUSH [ASYNC|SYNC]",
    "    Forget every script.",
    "KILL",
    "    Does nothing: a script that runs for too long is stopped without it.",
    "LOAD <script>",
    "    Store a script for EVALSHA, and return its SHA-1.",
];

/// The heaps that a script gets: in brief work, at first otherwise, and each time that it needs more.
const BRIEF_HEAP_BYTES: usize = 512 << 10;
const FIRST_HEAP_BYTES: usize = 10 << 20;
const HEAP_GROWTH: usize = 6;

/// Its buffers and its reply may take as much again.
const HEAP_COPIES: usize = 2;

const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script. Please use EVAL.");
const NOT_BUSY: Error = Error::new("NOTBUSY No scripts in execution right now.");
const NO_DEBUGGER: Error =
    Error::new("ERR Roost has no Lua debugger. Debug the script against a Redis of your own");

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    ReadWrite,
    ReadOnly,
}

/// Reads `numkeys key... arg...`.
fn invocation<'a>(name: &'a [u8], mut args: Args<'a>, malformed: Error) -> Result<Invocation<'a>> {
    let count = usize::try_from(integer::parse(args.bytes()?).ok_or(malformed)?)
        .or(Err(Error::new("ERR Number of keys can't be negative")))?;
    let (keys, args) = (args.rest().split_at_checked(count))
        .ok_or(Error::new("ERR Number of keys can't be greater than number of args"))?;
    Ok(Invocation { name, keys, args })
}

/// Calls `work` with an interpreter for what is left of the command's time, and meters it.
fn with_lua<T>(txn: &mut Txn, work: impl FnOnce(&mut Txn, &Interpreter) -> Result<T>) -> Result<T> {
    let owner = txn.context.owner;
    if crate::is_brief() {
        // Reading the thread's CPU time would cost more than most scripts do.
        let limits = Limits { deadline: None, memory_bytes: BRIEF_HEAP_BYTES };
        let (result, time) =
            wall_time_of(|| lua::with_interpreter(limits, owner, |lua| work(txn, lua)));
        txn.meter.script_time += time;
        return result;
    }
    // Lua cannot wait in the middle of an allocation. A script that outgrows its heap runs again.
    let allowed_bytes = txn.context.memory.first_bytes() / HEAP_COPIES;
    let memory_bytes = allowed_bytes.clamp(FIRST_HEAP_BYTES, MAX_SCRIPT_MEMORY_BYTES);
    txn.meter.script_bytes = HEAP_COPIES * memory_bytes;
    txn.check_limits()?;

    let start = Moment::now();
    let limits = Limits { deadline: Some(txn.meter.script_deadline(start)), memory_bytes };
    let result = lua::with_interpreter(limits, owner, |lua| work(txn, lua));
    txn.meter.script_time += start.cpu_elapsed();
    txn.meter.script_bytes = 0;
    match result {
        Err(error) if error == lua::TOO_LARGE && memory_bytes < MAX_SCRIPT_MEMORY_BYTES => {
            let larger_bytes = MAX_SCRIPT_MEMORY_BYTES.min(HEAP_GROWTH * memory_bytes);
            Err(txn.meter.want(HEAP_COPIES * larger_bytes))
        }
        result => result,
    }
}

fn compile_and_store(
    txn: &mut Txn,
    lua: &Interpreter,
    digest: Digest,
    source: &Bytes,
    is_kept: bool,
) -> Result<(Entry, Option<Flags>)> {
    let flags = shebang::script_flags(source)?;
    let entry = lua.script(digest, || shebang::code(source))?;
    scripts::store(txn, digest, source, flags, is_kept)?;
    Ok((entry, flags))
}

/// EVAL script numkeys key... arg...
fn eval(txn: &mut Txn, mut args: Args, mode: Mode) -> Result<Reply> {
    let source = args.bytes()?;
    txn.meter.visit(source.len() / HASHED_BYTES);
    let digest = Digest::of(source);
    let invocation = invocation(&digest.0, args, Error::NOT_AN_INTEGER)?;
    with_lua(txn, |txn, lua| {
        let (entry, flags) = compile_and_store(txn, lua, digest, source, false)?;
        Session::run(txn, lua, &entry, &invocation, flags, mode)
    })
}

/// EVALSHA sha1 numkeys key... arg...
fn eval_digest(txn: &mut Txn, mut args: Args, mode: Mode) -> Result<Reply> {
    let digest = Digest::parse(args.bytes()?).ok_or(NO_SCRIPT)?;
    let invocation = invocation(&digest.0, args, Error::NOT_AN_INTEGER)?;
    let script = scripts::find(txn, digest).ok_or(NO_SCRIPT)?;
    with_lua(txn, |txn, lua| {
        let entry = lua.script(digest, || shebang::code(&scripts::source(txn, digest)))?;
        Session::run(txn, lua, &entry, &invocation, script.flags, mode)
    })
}

/// SCRIPT LOAD script
fn load(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let source = args.bytes()?;
    txn.meter.visit(source.len() / HASHED_BYTES);
    let digest = Digest::of(source);
    with_lua(txn, |txn, lua| {
        compile_and_store(txn, lua, digest, source, true).map(|_| Reply::bulk(digest.to_string()))
    })
}

/// SCRIPT EXISTS sha1... In a sharded tenant only SCRIPT LOAD reaches every partition, and a client
/// that is told of a script will not load it.
fn exists(txn: &mut Txn, args: Args) -> Result<Reply> {
    let exists = |digest: &Bytes| {
        let script = Digest::parse(digest).and_then(|digest| scripts::find(txn, digest));
        Reply::flag(script.is_some_and(|script| script.is_kept || !txn.context.sharded))
    };
    Ok(Reply::Array(args.rest().iter().map(exists).collect()))
}

/// SCRIPT FLUSH [ASYNC | SYNC]
fn flush(txn: &mut Txn, args: Args) -> Result<Reply> {
    flush_option(args).or(Err(Error::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option")))?;
    scripts::flush(txn);
    Ok(Reply::OK)
}

/// An error that quotes a client's input.
fn quoting(before: &str, input: &[u8], after: &str) -> Error {
    let message = [b"ERR ", before.as_bytes(), until_nul(input), after.as_bytes()].concat();
    Error::built(without_line_end(&message).to_vec())
}
