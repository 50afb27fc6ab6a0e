//! Functions written in Rust, which read their arguments as Lua's C functions do.

use std::fmt::Display;

use mlua::{BorrowedBytes, Function, IntoLuaMulti, Lua, MultiValue, Table, Value};

use super::budget;
use super::errors::raise;

/// The slots of Lua's stack, which a call's arguments and results share.
pub const MAX_RESULTS: usize = 8000;

/// Positions count from 1, as in Lua's messages.
pub struct Call<'a> {
    pub lua: &'a Lua,
    pub args: MultiValue,
}

pub fn function<R: IntoLuaMulti>(
    lua: &Lua,
    body: impl Fn(Call) -> mlua::Result<R> + Send + 'static,
) -> mlua::Result<Function> {
    lua.create_function(move |lua, args| body(Call { lua, args }))
}

/// A table that is being filled with functions.
pub struct Library<'a> {
    pub lua: &'a Lua,
    pub table: Table,
}

impl<'a> Library<'a> {
    pub fn new(lua: &'a Lua) -> mlua::Result<Self> {
        Ok(Self { lua, table: lua.create_table()? })
    }

    pub fn add<R: IntoLuaMulti>(
        &self,
        name: &str,
        body: impl Fn(Call) -> mlua::Result<R> + Send + 'static,
    ) -> mlua::Result<()> {
        self.table.raw_set(name, function(self.lua, body)?)
    }
}

impl Call<'_> {
    /// Nil if there is no such argument.
    pub fn value(&self, position: usize) -> &Value {
        self.args.get(position - 1).unwrap_or(&Value::Nil)
    }

    pub fn string(&self, position: usize) -> mlua::Result<BorrowedBytes> {
        let text = self.lua.coerce_string(self.value(position).clone())?;
        text.map(|text| text.as_bytes()).ok_or_else(|| self.expected(position, "string"))
    }

    pub fn number(&self, position: usize) -> mlua::Result<f64> {
        self.as_number(position)?.ok_or_else(|| self.expected(position, "number"))
    }

    pub fn as_number(&self, position: usize) -> mlua::Result<Option<f64>> {
        match self.value(position) {
            value @ Value::String(text) => {
                budget::spend(text.as_bytes().len())?;
                self.lua.coerce_number(value.clone())
            }
            other => Ok(number_in(other)),
        }
    }

    pub fn integer(&self, position: usize) -> mlua::Result<i64> {
        self.number(position).map(truncate)
    }

    pub fn integer_or(&self, position: usize, default: i64) -> mlua::Result<i64> {
        if self.value(position).is_nil() { Ok(default) } else { self.integer(position) }
    }

    pub fn table(&self, position: usize) -> mlua::Result<&Table> {
        self.value(position).as_table().ok_or_else(|| self.expected(position, "table"))
    }

    pub fn expected(&self, position: usize, wanted: &str) -> mlua::Error {
        let given = self.args.get(position - 1).map_or("no value", type_name);
        self.bad(position, format_args!("{wanted} expected, got {given}"))
    }

    pub fn require(&self, holds: bool, position: usize, fault: &str) -> mlua::Result<()> {
        if holds { Ok(()) } else { Err(self.bad(position, fault)) }
    }

    pub fn bad(&self, position: usize, fault: impl Display) -> mlua::Error {
        let called_as = self.lua.inspect_stack(0, |frame| {
            let names = frame.names();
            Some((names.name?.into_owned(), names.name_what == Some("method")))
        });
        let (name, is_method) = called_as.flatten().unwrap_or(("?".into(), false));
        if is_method && position == 1 {
            return raise(self.lua, format_args!("calling '{name}' on bad self ({fault})"));
        }
        let position = position.saturating_sub(is_method.into());
        raise(self.lua, format_args!("bad argument #{position} to '{name}' ({fault})"))
    }
}

/// Lua 5.1 has one type of number, which mlua shows as two.
pub fn number_in(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(integer) => Some(integer as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}

/// C's cast on x86, where whatever does not fit becomes the least integer.
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

/// The greatest key and the number of keys, if every key is a positive integer.
pub fn array_shape(table: &Table) -> mlua::Result<Option<(usize, usize)>> {
    // Even an empty table may have millions of slots to pass over.
    budget::check()?;
    let (mut greatest, mut count) = (0, 0);
    for pair in table.pairs::<Value, Value>() {
        budget::spend(budget::STEPS_PER_VALUE)?;
        let Value::Integer(key @ 1..) = pair?.0 else { return Ok(None) };
        greatest = greatest.max(key as usize);
        count += 1;
    }
    Ok(Some((greatest, count)))
}
