//! `redis.register_function`, by which a library that is loading declares its functions.

use bytes::Bytes;
use mlua::{Function, Lua, Table, Value};

use super::budget;
use super::errors::refuse;
use super::native::Call;
use crate::types::libraries::{BAD_NAME, Declaration, is_valid_name};
use crate::types::scripts::Flags;

/// Present in a state only while a library loads.
pub struct Registrations {
    /// By name in lower case.
    pub callbacks: Table,
    pub declarations: Vec<Declaration>,
    pub size_bytes: usize,
}

#[derive(Default)]
struct Request {
    name: Option<Bytes>,
    callback: Option<Function>,
    description: Option<Bytes>,
    flags: Flags,
}

pub fn register(call: Call) -> mlua::Result<()> {
    let lua = call.lua;
    let Some(mut registered) = lua.app_data_mut::<Registrations>() else {
        return Err(refuse(
            lua,
            "redis.register_function can only be called on FUNCTION LOAD command",
        ));
    };
    let request = match call.args.len() {
        1 => named_arguments(lua, call.value(1))?,
        2 => positional_arguments(&call)?,
        _ => return Err(refuse(lua, "wrong number of arguments to redis.register_function")),
    };
    let missing =
        |what| refuse(lua, &format!("redis.register_function must get a {what} argument"));
    let name = request.name.ok_or_else(|| missing("function name"))?;
    let callback = request.callback.ok_or_else(|| missing("callback"))?;
    if !is_valid_name(&name) {
        return Err(refuse(lua, BAD_NAME));
    }
    let key = lua.create_string(name.to_ascii_lowercase())?;
    if !registered.callbacks.raw_get::<Value>(&key)?.is_nil() {
        return Err(refuse(lua, "Function already exists in the library"));
    }
    let declaration = Declaration { name, description: request.description, flags: request.flags };
    registered.size_bytes += declaration.size_bytes();
    budget::allow_buffer(registered.size_bytes)?;
    registered.declarations.push(declaration);
    registered.callbacks.raw_set(key, callback)
}

fn positional_arguments(call: &Call) -> mlua::Result<Request> {
    Ok(Request {
        name: Some(text(call.lua, call.value(1), "first argument to")?),
        callback: Some(callback(call.lua, call.value(2), "second argument to")?),
        ..Request::default()
    })
}

fn named_arguments(lua: &Lua, arguments: &Value) -> mlua::Result<Request> {
    const NOT_A_TABLE: &str = "calling redis.register_function with a single argument is only \
                               applicable to Lua table (representing named arguments).";
    const NOT_A_NAME: &str = "named argument key given to redis.register_function is not a string";
    let mut request = Request::default();
    for pair in arguments.as_table().ok_or_else(|| refuse(lua, NOT_A_TABLE))?.pairs() {
        let (key, value): (Value, Value) = pair?;
        let key = lua.coerce_string(key)?.ok_or_else(|| refuse(lua, NOT_A_NAME))?;
        match &key.as_bytes().to_ascii_lowercase()[..] {
            b"function_name" => {
                request.name = Some(text(lua, &value, "function_name argument given to")?);
            }
            b"description" => {
                request.description = Some(text(lua, &value, "description argument given to")?);
            }
            b"callback" => {
                request.callback = Some(callback(lua, &value, "callback argument given to")?);
            }
            b"flags" => request.flags = flags(lua, &value)?,
            _ => return Err(refuse(lua, "unknown argument given to redis.register_function")),
        }
    }
    Ok(request)
}

fn text(lua: &Lua, value: &Value, role: &str) -> mlua::Result<Bytes> {
    let refusal = || refuse(lua, &format!("{role} redis.register_function must be a string"));
    Ok(lua.coerce_string(value.clone())?.ok_or_else(refusal)?.as_bytes().to_vec().into())
}

fn callback(lua: &Lua, value: &Value, role: &str) -> mlua::Result<Function> {
    let refusal = || refuse(lua, &format!("{role} redis.register_function must be a function"));
    value.as_function().cloned().ok_or_else(refusal)
}

fn flags(lua: &Lua, names: &Value) -> mlua::Result<Flags> {
    const NOT_A_TABLE: &str =
        "flags argument to redis.register_function must be a table representing function flags";
    let mut names = names.as_table().ok_or_else(|| refuse(lua, NOT_A_TABLE))?.sequence_values();
    names.try_fold(Flags::default(), |flags, name: mlua::Result<Value>| {
        let name = name?.as_string().map(|name| name.as_bytes().to_ascii_lowercase());
        name.and_then(|name| flags.with(&name)).ok_or_else(|| refuse(lua, "unknown flag given"))
    })
}
