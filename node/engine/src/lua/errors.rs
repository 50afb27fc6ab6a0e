//! Raising and catching Lua errors from Rust.
//!
//! mlua raises a Rust error as a userdata, where scripts expect a string or a table. So [`throw`]
//! leaves the real value in the registry, and whatever catches errors passes them to [`caught`].

use std::fmt;

use mlua::{Function, IntoLua, IntoLuaMulti, Lua, MultiValue, Table, Value};
use roost_redis::c_string::{until_nul, without_line_end};

use super::budget;

const THROWN: &str = "thrown";

/// The registry's name for Lua's own `pcall`.
pub const PLAIN_PCALL: &str = "pcall";

/// The chunk name of `prelude.lua`, whose lines mean nothing to a script's author.
pub const PRELUDE: &str = "=prelude";

/// Native functions that call back into Lua take much more stack than Lua's own.
const MAX_NESTED_CALLBACKS: usize = 32;

#[derive(Debug, thiserror::Error)]
#[error("a Lua value was thrown")]
struct Thrown;

#[derive(Default)]
pub struct NestedCallbacks(usize);

pub fn throw(lua: &Lua, value: impl IntoLua) -> mlua::Error {
    lua.set_named_registry_value(THROWN, value).err().unwrap_or(mlua::Error::external(Thrown))
}

/// Throws a string that starts with the caller's line, if it has one, as Lua's libraries do.
pub fn raise(lua: &Lua, message: impl fmt::Display) -> mlua::Error {
    match callers(lua).next().flatten() {
        Some(Place { short_source, line, .. }) => {
            throw(lua, format!("{short_source}:{line}: {message}"))
        }
        None => throw(lua, message.to_string()),
    }
}

/// Throws a table with the code ERR, as the `redis` library does.
pub fn refuse(lua: &Lua, message: &str) -> mlua::Error {
    match error_table(lua, format!("ERR {message}").as_bytes()) {
        Ok(table) => throw(lua, table),
        Err(error) => error,
    }
}

/// `text` starts with its code, unless it is one word.
pub fn error_table(lua: &Lua, text: &[u8]) -> mlua::Result<Table> {
    let text = until_nul(text);
    let (code, message) = match memchr::memchr(b' ', text) {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (&b"ERR"[..], text),
    };
    let start = message.iter().take_while(|byte| b"\r\n".contains(byte)).count();
    let text = [code, b" ", without_line_end(&message[start..])].concat();
    lua.create_table_from([("err", lua.create_string(text)?)])
}

/// A line of a script's own code.
pub struct Place {
    pub source: String,
    short_source: String,
    pub line: usize,
}

/// The nearest callers of the running function, apart from the prelude. A native one has no place.
pub fn callers(lua: &Lua) -> impl Iterator<Item = Option<Place>> {
    const MAX_LEVELS: usize = 8;
    let caller_at = |level| {
        lua.inspect_stack(level, |frame| {
            let chunk = frame.source();
            let source = chunk.source?.into_owned();
            let short_source = chunk.short_src?.into_owned();
            let is_hidden = source == PRELUDE || chunk.what == "tail";
            (!is_hidden)
                .then(|| frame.current_line().map(|line| Place { source, short_source, line }))
        })
    };
    (1..MAX_LEVELS).map_while(caller_at).flatten()
}

/// What a script should see of an error. Fails if the script may not go on.
pub fn caught(lua: &Lua, error: Value) -> mlua::Result<Value> {
    budget::check()?;
    match error {
        Value::Error(error) => match root_cause(&error) {
            mlua::Error::ExternalError(_) => lua.named_registry_value(THROWN),
            mlua::Error::MemoryError(_) => Err(budget::stop(budget::TOO_LARGE)),
            other => other.to_string().lines().next().into_lua(lua),
        },
        Value::String(text) if text == "not enough memory" => Err(budget::stop(budget::TOO_LARGE)),
        Value::String(text) => {
            let bytes = text.as_bytes();
            let placed = bytes.strip_prefix(b"prelude:");
            match placed.and_then(|rest| rest.splitn(2, |&byte| byte == b' ').nth(1)) {
                Some(message) => lua.create_string(message).map(Value::String),
                None => Ok(Value::String(text)),
            }
        }
        other => Ok(other),
    }
}

fn root_cause(error: &mlua::Error) -> &mlua::Error {
    match error {
        mlua::Error::CallbackError { cause, .. } => root_cause(cause),
        other => other,
    }
}

/// Calls a script's function for its first result. Its error passes through unchanged.
pub fn call_back(lua: &Lua, function: &Function, args: impl IntoLuaMulti) -> mlua::Result<Value> {
    let nest = |change: isize| {
        let mut nested = lua.app_data_mut::<NestedCallbacks>().expect("set with the state");
        nested.0 = nested.0.strict_add_signed(change);
        nested.0
    };
    budget::check()?;
    let mut args: MultiValue = args.into_lua_multi(lua)?;
    args.push_front(Value::Function(function.clone()));
    let pcall: Function = lua.named_registry_value(PLAIN_PCALL)?;
    let outcome = match nest(1) {
        ..=MAX_NESTED_CALLBACKS => pcall.call(args),
        _ => Err(throw(lua, "C stack overflow")),
    };
    nest(-1);
    match outcome? {
        (true, result) => Ok(result),
        (false, error) => Err(throw(lua, caught(lua, error)?)),
    }
}
