//! FCALL and FUNCTION.

use std::collections::HashSet;

use bytes::Bytes;
use roost_rdb::{Encoder, opcode, payload};
use roost_redis::Reply;

use super::session::Session;
use super::{Mode, invocation, quoting, shebang, with_lua};
use crate::args::{Args, is_keyword};
use crate::commands::{fields, flush_option};
use crate::error::{Error, Result};
use crate::lua::Interpreter;
use crate::txn::Txn;
use crate::types::libraries::{self, Declaration, Library};
use crate::types::scripts::{Digest, OVERHEAD_BYTES};

pub const HELP: &[&str] = &[
    "FUNCTION <subcommand> [<arg> ...]. Subcommands are:",
    "DELETE <library>",
    "    Delete a library and its functions.",
    "DUMP",
    "    Return all libraries as a payload for FUNCTION RESTORE, here or in Redis.",
    "FLUSH [ASYNC|SYNC]",
    "    Delete all libraries.",
    "KILL",
    "    Does nothing: a function that runs for too long is stopped without it.",
    "LIST [LIBRARYNAME <pattern>] [WITHCODE]",
    "    Describe the libraries and their functions.",
    "LOAD [REPLACE] <code>",
    "    Add a library, and return its name.",
    "RESTORE <payload> [APPEND|FLUSH|REPLACE]",
    "    Add a payload's libraries. FLUSH first deletes all others, REPLACE those of the same name.",
    "STATS",
    "    Count the libraries and functions.",
];

const ENGINE: &str = "LUA";

/// FCALL function numkeys key... arg...
pub fn call(txn: &mut Txn, mut args: Args, mode: Mode) -> Result<Reply> {
    let function =
        libraries::find_function(txn, args.bytes()?).ok_or(Error::new("ERR Function not found"))?;
    let invocation =
        invocation(&function.name, args, Error::new("ERR Bad number of keys provided"))?;
    // A second run would change its library's variables again.
    crate::interrupt_if_brief();
    with_lua(txn, |txn, lua| {
        let code = || shebang::code(&libraries::source(txn, &function.library));
        let entry = lua.function(function.digest, &function.name, code)?;
        Session::run(txn, lua, &entry, &invocation, Some(function.flags), mode)
    })
}

/// FUNCTION LOAD [REPLACE] code
pub fn load(txn: &mut Txn, args: Args) -> Result<Reply> {
    let (source, options) = args.rest().split_last().ok_or(Error::SYNTAX)?;
    if let Some(unknown) = options.iter().find(|option| !is_keyword(option, "replace")) {
        return Err(quoting("Unknown option given: ", unknown, ""));
    }
    let name = shebang::library_name(source)?;
    match libraries::find(txn, &name) {
        Some(_) if options.is_empty() => return Err(name_taken(&name)),
        Some(replaced) => libraries::remove(txn, &replaced),
        None => {}
    }
    with_lua(txn, |txn, lua| install(txn, lua, &name, source))?;
    Ok(Reply::Bulk(name))
}

fn name_taken(name: &[u8]) -> Error {
    quoting("Library '", name, "' already exists")
}

fn install(txn: &mut Txn, lua: &Interpreter, name: &[u8], source: &Bytes) -> Result<()> {
    let functions = lua.load_library(Digest::of(source), &shebang::code(source))?;
    if functions.is_empty() {
        return Err(Error::new("ERR No functions registered"));
    }
    libraries::insert(txn, name, source, &functions)
}

/// FUNCTION DELETE library
pub fn delete(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let library = libraries::find(txn, args.bytes()?).ok_or(Error::new("ERR Library not found"))?;
    libraries::remove(txn, &library);
    Ok(Reply::OK)
}

/// FUNCTION FLUSH [ASYNC | SYNC]
pub fn flush(txn: &mut Txn, args: Args) -> Result<Reply> {
    if args.len() > 1 {
        return Err(Error::SUBCOMMAND_SYNTAX);
    }
    flush_option(args).or(Err(Error::new("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")))?;
    libraries::flush(txn);
    Ok(Reply::OK)
}

/// FUNCTION LIST [LIBRARYNAME pattern] [WITHCODE]
pub fn list(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    const NO_PATTERN: Error = Error::new("ERR library name argument was not given");
    let mut pattern = None;
    let mut with_code = false;
    while !args.is_empty() {
        if !with_code && args.keyword("withcode") {
            with_code = true;
        } else if pattern.is_none() && args.keyword("libraryname") {
            pattern = Some(args.optional().ok_or(NO_PATTERN)?.to_ascii_lowercase());
        } else {
            return Err(quoting("Unknown argument ", args.bytes()?, ""));
        }
    }
    let is_wanted = |library: &Library| {
        pattern.as_ref().is_none_or(|it| txn.meter.matches(it, &library.name.to_ascii_lowercase()))
    };
    let describe = |Library { name, functions, .. }| {
        let code = with_code.then(|| ("library_code", Reply::Bulk(libraries::source(txn, &name))));
        let about = [
            ("library_name", Reply::Bulk(name)),
            ("engine", Reply::bulk(ENGINE)),
            ("functions", Reply::Array(functions.into_iter().map(describe_function).collect())),
        ];
        fields(about.into_iter().chain(code))
    };
    Ok(Reply::Array(libraries::all(txn).into_iter().filter(is_wanted).map(describe).collect()))
}

fn describe_function(function: Declaration) -> Reply {
    fields([
        ("name", Reply::Bulk(function.name)),
        ("description", Reply::bulk_or_null(function.description)),
        ("flags", Reply::Set(function.flags.names().map(Reply::Status).collect())),
    ])
}

/// FUNCTION STATS
pub fn stats(txn: &mut Txn, _: Args) -> Result<Reply> {
    let libraries = libraries::all(txn);
    let functions: usize = libraries.iter().map(|library| library.functions.len()).sum();
    let counts = fields([
        ("libraries_count", Reply::count(libraries.len())),
        ("functions_count", Reply::count(functions)),
    ]);
    Ok(fields([("running_script", Reply::Null), ("engines", fields([(ENGINE, counts)]))]))
}

/// FUNCTION DUMP
pub fn dump(txn: &mut Txn, _: Args) -> Result<Reply> {
    let mut contents = Encoder::default();
    for library in libraries::all(txn) {
        contents.byte(opcode::LIBRARY);
        contents.string(&libraries::source(txn, &library.name));
    }
    Ok(Reply::Bulk(payload::seal(contents)))
}

/// FUNCTION RESTORE payload [APPEND | FLUSH | REPLACE]
pub fn restore(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    const BAD_POLICY: Error = Error::new(
        "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
    );
    let payload = args.bytes()?;
    if args.len() > 1 {
        return Err(Error::SUBCOMMAND_SYNTAX);
    }
    let replaces = args.keyword("replace");
    if args.keyword("flush") {
        libraries::flush(txn);
    }
    args.keyword("append");
    args.finish().or(Err(BAD_POLICY))?;

    let restored = read_libraries(payload)?;
    // Remove all before adding any, since a function may have moved from one library to another.
    for (name, _) in &restored {
        match libraries::find(txn, name) {
            Some(replaced) if replaces => libraries::remove(txn, &replaced),
            Some(_) => return Err(quoting("Library ", name, " already exists")),
            None => {}
        }
    }
    with_lua(txn, |txn, lua| {
        restored.iter().try_for_each(|(name, source)| install(txn, lua, name, source))
    })?;
    Ok(Reply::OK)
}

/// Each library's name and source.
fn read_libraries(payload: &[u8]) -> Result<Vec<(Bytes, Bytes)>> {
    const UNREADABLE: Error = Error::new("ERR Failed loading library payload");
    let mut contents = payload::open(payload)
        .ok_or(Error::new("ERR DUMP payload version or checksum are wrong"))?;
    let mut restored = Vec::new();
    let mut names = HashSet::new();
    let mut size_bytes = 0;
    while !contents.is_empty() {
        let source = match contents.byte().or(Err(UNREADABLE))? {
            opcode::LIBRARY => contents.string().or(Err(UNREADABLE))?,
            opcode::EARLY_LIBRARY => {
                return Err(Error::new("ERR Pre-GA function format not supported"));
            }
            _ => return Err(Error::new("ERR given type is not a function")),
        };
        size_bytes += source.len() + OVERHEAD_BYTES;
        libraries::check_total(size_bytes as u64)?;
        let name = shebang::library_name(&source)?;
        if !names.insert(name.clone()) {
            return Err(name_taken(&name));
        }
        restored.push((name, source));
    }
    Ok(restored)
}
