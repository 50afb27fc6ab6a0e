//! The `redis` library, as a running script sees it and as a function library that is loading does.

use bytes::Bytes;
use mlua::{AppDataRefMut, Lua, Table, Value};
use roost_redis::limits::MAX_REQUEST_BYTES;
use roost_redis::table::Command;
use roost_redis::{Protocol, Reply, float};

use super::convert::to_lua;
use super::errors::{error_table, refuse, throw};
use super::native::{Call, Library, number_in, truncate};
use super::{Digest, budget, registration};
use crate::error::Result as EngineResult;

scoped_tls_hkt::scoped_thread_local! {
    /// Runs the commands of this thread's script. It borrows the transaction, which `redis.call` outlasts.
    pub static mut HOST: for<'a> &'a mut (dyn FnMut(Vec<Bytes>, Protocol) -> EngineResult<Reply> + 'a)
}

/// The protocol that the running script has chosen.
pub fn protocol(lua: &Lua) -> AppDataRefMut<'_, Protocol> {
    lua.app_data_mut().expect("set with the state")
}

const LOG_LEVELS: [&str; 4] = ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"];

const REPLICATION_MODES: [(&str, u8); 5] =
    [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];

pub fn library(lua: &Lua) -> mlua::Result<Table> {
    let redis = common(lua)?;
    redis.add("call", |call| command(call, true))?;
    redis.add("pcall", |call| command(call, false))?;
    redis.add("error_reply", |call| {
        reply_table(&call, |text| error_table(call.lua, text.strip_prefix(b"-").unwrap_or(text)))
    })?;
    redis.add("status_reply", |call| {
        reply_table(&call, |_| call.lua.create_table_from([("ok", call.value(1))]))
    })?;
    redis.add("sha1hex", sha1hex)?;
    redis.add("setresp", set_protocol)?;
    redis.add("set_repl", set_replication)?;
    redis.add("acl_check_cmd", may_run)?;
    redis.add("replicate_commands", |_| Ok(true))?;
    // As in Redis when its debugger is off.
    redis.add("breakpoint", |_| Ok(false))?;
    redis.add("debug", |_| Ok(()))?;
    REPLICATION_MODES.into_iter().try_for_each(|(name, mode)| redis.table.raw_set(name, mode))?;
    Ok(redis.table)
}

pub fn loading_library(lua: &Lua) -> mlua::Result<Table> {
    let redis = common(lua)?;
    redis.add("register_function", registration::register)?;
    Ok(redis.table)
}

fn common(lua: &Lua) -> mlua::Result<Library<'_>> {
    let redis = Library::new(lua)?;
    redis.add("log", log)?;
    (0..).zip(LOG_LEVELS).try_for_each(|(level, name)| redis.table.raw_set(name, level))?;
    redis.table.raw_set("REDIS_VERSION", roost_redis::REDIS_VERSION)?;
    redis.table.raw_set("REDIS_VERSION_NUM", 0x07_02_00)?;
    Ok(redis)
}

fn command(call: Call, raises: bool) -> mlua::Result<Value> {
    let lua = call.lua;
    let (result, is_error) = match command_args(call) {
        Ok(args) => {
            let protocol = *protocol(lua);
            let run = || HOST.with(|host| host(args, protocol));
            let reply = budget::interruptible(run)?.map_err(budget::stop)?;
            let is_error = matches!(reply, Reply::Error(_));
            (to_lua(lua, reply, protocol)?, is_error)
        }
        Err(fault) => (Value::Table(error_table(lua, format!("ERR {fault}").as_bytes())?), true),
    };
    budget::check()?;
    if is_error && raises { Err(throw(lua, result)) } else { Ok(result) }
}

fn command_args(call: Call) -> Result<Vec<Bytes>, &'static str> {
    if call.args.is_empty() {
        return Err("Please specify at least one argument for this redis lib call");
    }
    let mut size_bytes = 0;
    let copy = |value: Value| match (&value, number_in(&value)) {
        (Value::String(text), _) => {
            let text = text.as_bytes();
            size_bytes += text.len();
            let fits = size_bytes <= MAX_REQUEST_BYTES;
            fits.then(|| Bytes::copy_from_slice(&text))
                .ok_or("the command's arguments are too large")
        }
        // Adding zero makes a negative zero plain.
        (_, Some(number)) => Ok(float::format(number + 0.0).into()),
        _ => Err("Lua redis lib command arguments must be strings or integers"),
    };
    call.args.into_iter().map(copy).collect()
}

fn reply_table(call: &Call, build: impl Fn(&[u8]) -> mlua::Result<Table>) -> mlua::Result<Table> {
    match call.value(1) {
        Value::String(text) if call.args.len() == 1 => build(&text.as_bytes()),
        _ => error_table(call.lua, b"ERR wrong number or type of arguments"),
    }
}

fn sha1hex(call: Call) -> mlua::Result<String> {
    if call.args.len() != 1 {
        return Err(refuse(call.lua, "wrong number of arguments"));
    }
    let text = call.lua.coerce_string(call.value(1).clone())?.map(|text| text.as_bytes());
    Ok(Digest::of(text.as_deref().unwrap_or_default()).to_string())
}

/// Anything but a number counts as 0.
fn only_integer(call: &Call, function: &str) -> mlua::Result<i64> {
    if call.args.len() != 1 {
        return Err(refuse(call.lua, &format!("redis.{function}() requires one argument.")));
    }
    Ok(call.as_number(1)?.map_or(0, truncate))
}

fn set_protocol(call: Call) -> mlua::Result<()> {
    *protocol(call.lua) = match only_integer(&call, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(refuse(call.lua, "RESP version must be 2 or 3.")),
    };
    Ok(())
}

/// Every write is replicated, whatever a script asks.
fn set_replication(call: Call) -> mlua::Result<()> {
    const FAULT: &str =
        "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
    let is_valid = matches!(only_integer(&call, "set_repl")?, 0..=3);
    if is_valid { Ok(()) } else { Err(refuse(call.lua, FAULT)) }
}

/// A tenant may run every command.
fn may_run(call: Call) -> mlua::Result<bool> {
    let lua = call.lua;
    let args = command_args(call).map_err(|fault| refuse(lua, fault))?;
    match Command::resolve_public(args) {
        Err(error) if !super::is_wrong_arity(&error) => {
            Err(refuse(lua, "Invalid command passed to redis.acl_check_cmd()"))
        }
        _ => Ok(true),
    }
}

/// Drops the message: the node's log is the operator's, not a tenant's.
fn log(call: Call) -> mlua::Result<()> {
    let fault = match call.as_number(1)?.map(truncate) {
        _ if call.args.len() < 2 => "redis.log() requires two arguments or more.",
        None => "First argument must be a number (log level).",
        Some(level) if (0..LOG_LEVELS.len() as i64).contains(&level) => return Ok(()),
        Some(_) => "Invalid debug level.",
    };
    Err(refuse(call.lua, fault))
}
