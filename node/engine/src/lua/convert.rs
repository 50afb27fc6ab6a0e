//! Replies as Lua values, and back.

use bytes::Bytes;
use mlua::{IntoLua, Lua, LuaString, Table, Value};
use roost_redis::c_string::{quotable, until_nul, without_line_end};
use roost_redis::limits::MAX_SCRIPT_NESTING;
use roost_redis::{Protocol, Reply, float};

use super::budget;
use super::errors::error_table;
use super::native::{number_in, truncate};

/// What a script that speaks `protocol` gets from a command. No command's reply nests deeply.
pub fn to_lua(lua: &Lua, reply: Reply, protocol: Protocol) -> mlua::Result<Value> {
    budget::spend(budget::STEPS_PER_VALUE)?;
    let resp3 = protocol == Protocol::Resp3;
    let string = |text: &[u8]| lua.create_string(text).map(Value::String);
    let tagged = |tag: &str, value: Value| lua.create_table_from([(tag, value)]).map(Value::Table);
    let convert = |reply| to_lua(lua, reply, protocol);
    match reply {
        Reply::Encoded(_) => convert(reply.decoded()),
        Reply::Status(text) => tagged("ok", string(text.as_bytes())?),
        Reply::BuiltStatus(text) => tagged("ok", string(&text)?),
        Reply::Error(message) => {
            let line = Reply::Error(message).to_bytes(protocol);
            let table = error_table(lua, &line[1..])?;
            table.raw_set("ignore_error_stats_update", true)?;
            Ok(Value::Table(table))
        }
        Reply::Integer(number) => Ok(Value::Integer(number)),
        Reply::Boolean(flag) if resp3 => Ok(Value::Boolean(flag)),
        Reply::Boolean(flag) => Ok(Value::Integer(flag.into())),
        Reply::BigNumber(digits) if resp3 => tagged("big_number", string(&digits)?),
        Reply::Verbatim(text) => convert(Reply::Formatted(*b"txt", text)),
        Reply::Formatted(format, text) if resp3 => {
            let fields = [("string", string(&text)?), ("format", string(&format)?)];
            tagged("verbatim_string", lua.create_table_from(fields)?.into_lua(lua)?)
        }
        Reply::Bulk(text) | Reply::BigNumber(text) | Reply::Formatted(_, text) => string(&text),
        Reply::Double(number) if resp3 => tagged("double", Value::Number(number)),
        Reply::Double(number) => string(float::format(number).as_bytes()),
        Reply::PrintedDouble(text) if resp3 => {
            convert(Reply::Double(text.parse().unwrap_or(f64::NAN)))
        }
        Reply::PrintedDouble(text) => string(text.as_bytes()),
        Reply::Null | Reply::NullArray if resp3 => Ok(Value::Nil),
        Reply::Null | Reply::NullArray => Ok(Value::Boolean(false)),
        Reply::Set(items) if resp3 => {
            let members = items.into_iter().map(|item| (item, Reply::Boolean(true)));
            tagged("set", table_of(lua, members, protocol)?)
        }
        Reply::Map(pairs) if resp3 => tagged("map", table_of(lua, pairs, protocol)?),
        Reply::Pairs(pairs) if resp3 => convert(Reply::Array(
            pairs.into_iter().map(|(a, b)| Reply::Array(vec![a, b])).collect(),
        )),
        Reply::Map(pairs) | Reply::Pairs(pairs) => {
            convert(Reply::Array(pairs.into_iter().flat_map(<[Reply; 2]>::from).collect()))
        }
        Reply::Array(items) | Reply::Set(items) => {
            table_of(lua, (1..).map(Reply::Integer).zip(items), protocol)
        }
    }
}

fn table_of(
    lua: &Lua,
    pairs: impl IntoIterator<Item = (Reply, Reply)>,
    protocol: Protocol,
) -> mlua::Result<Value> {
    let table = lua.create_table()?;
    for (key, value) in pairs {
        table.raw_set(to_lua(lua, key, protocol)?, to_lua(lua, value, protocol)?)?;
    }
    Ok(Value::Table(table))
}

/// The reply for what a script returned while it spoke `protocol`.
pub fn to_reply(value: &Value, protocol: Protocol) -> mlua::Result<Reply> {
    ReplyBuilder { protocol, size_bytes: 0 }.value(value, 0)
}

struct ReplyBuilder {
    protocol: Protocol,
    /// A table that holds another many times over takes far more room as a reply.
    size_bytes: usize,
}

impl ReplyBuilder {
    fn value(&mut self, value: &Value, depth: usize) -> mlua::Result<Reply> {
        self.grow(size_of::<Reply>())?;
        Ok(match *value {
            Value::String(ref text) => Reply::Bulk(self.copy(&text.as_bytes())?),
            Value::Boolean(flag) if self.protocol == Protocol::Resp3 => Reply::Boolean(flag),
            Value::Boolean(true) => Reply::Integer(1),
            Value::Table(_) if depth == MAX_SCRIPT_NESTING => {
                Reply::error("ERR reached lua stack limit")
            }
            Value::Table(ref table) => match self.tagged_scalar(table)? {
                Some(reply) => reply,
                None => self.collection(table, depth + 1)?,
            },
            _ => number_in(value).map_or(Reply::Null, |number| Reply::Integer(truncate(number))),
        })
    }

    fn tagged_scalar(&mut self, table: &Table) -> mlua::Result<Option<Reply>> {
        if let Some(text) = string_field(table, "err")? {
            let message = self.copy(without_line_end(until_nul(&text.as_bytes())))?;
            return Ok(Some(Reply::Error(message)));
        }
        if let Some(text) = string_field(table, "ok")? {
            return Ok(Some(Reply::BuiltStatus(self.copy(until_nul(&text.as_bytes()))?)));
        }
        if let Some(number) = number_in(&table.raw_get("double")?) {
            return Ok(Some(Reply::Double(number)));
        }
        if let Some(digits) = string_field(table, "big_number")? {
            return Ok(Some(Reply::BigNumber(self.copy(&digits.as_bytes())?)));
        }
        if let Value::Table(verbatim) = table.raw_get("verbatim_string")?
            && let Some(format) = string_field(&verbatim, "format")?
            && let Some(text) = string_field(&verbatim, "string")?
        {
            let format = format.as_bytes();
            let letters = quotable(&format, 3);
            let padded = std::array::from_fn(|index| letters.get(index).copied().unwrap_or(b' '));
            return Ok(Some(Reply::Formatted(padded, self.copy(&text.as_bytes())?)));
        }
        Ok(None)
    }

    fn collection(&mut self, table: &Table, depth: usize) -> mlua::Result<Reply> {
        budget::check()?;
        if let Value::Table(map) = table.raw_get("map")? {
            let mut pairs = Vec::new();
            for pair in map.pairs() {
                let (key, value) = pair?;
                pairs.push((self.value(&key, depth)?, self.value(&value, depth)?));
            }
            return Ok(Reply::Map(pairs));
        }
        if let Value::Table(set) = table.raw_get("set")? {
            let members = set.pairs::<Value, Value>().map(|pair| self.value(&pair?.0, depth));
            return members.collect::<mlua::Result<_>>().map(Reply::Set);
        }
        let items = table.sequence_values().map(|item| self.value(&item?, depth));
        items.collect::<mlua::Result<_>>().map(Reply::Array)
    }

    fn copy(&mut self, bytes: &[u8]) -> mlua::Result<Bytes> {
        self.grow(bytes.len()).map(|()| Bytes::copy_from_slice(bytes))
    }

    fn grow(&mut self, bytes: usize) -> mlua::Result<()> {
        self.size_bytes += bytes;
        budget::allow_buffer(self.size_bytes).and_then(|()| budget::spend(bytes))
    }
}

fn string_field(table: &Table, name: &str) -> mlua::Result<Option<LuaString>> {
    Ok(table.raw_get::<Value>(name)?.as_string().cloned())
}
