//! Lua values as JSON. An empty table is an object.

use mlua::{Lua, Table, Value};
use roost_redis::limits::MAX_SCRIPT_NESTING;

use super::{Settings, Switch};
use crate::lua::budget;
use crate::lua::errors::raise;
use crate::lua::native::{array_shape, number_in, type_name};

pub fn encode(lua: &Lua, settings: Settings, value: &Value) -> mlua::Result<Vec<u8>> {
    let mut encoder = Encoder { lua, settings, out: Vec::new() };
    encoder.value(value, 1)?;
    Ok(encoder.out)
}

struct Encoder<'a> {
    lua: &'a Lua,
    settings: Settings,
    out: Vec<u8>,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        budget::spend(budget::STEPS_PER_VALUE)?;
        match *value {
            Value::Nil | Value::LightUserData(_) => self.put(b"null"),
            Value::Boolean(flag) => self.put(if flag { b"true" } else { b"false" }),
            Value::Integer(integer) => self.number(integer as f64),
            Value::Number(number) => self.number(number),
            Value::String(ref text) => self.string(&text.as_bytes()),
            Value::Table(ref table) => match self.array_length(table, depth)? {
                0 => self.object(table, depth),
                length => self.array(table, length, depth),
            },
            _ => Err(self.refusal(type_name(value), "type not supported")),
        }
    }

    /// 0 for an object.
    fn array_length(&self, table: &Table, depth: usize) -> mlua::Result<usize> {
        let Settings { encode_max_depth, sparse_ratio, sparse_safe, .. } = self.settings;
        if depth > encode_max_depth.min(MAX_SCRIPT_NESTING) {
            return Err(raise(self.lua, format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let (length, count) = array_shape(table)?.unwrap_or_default();
        if sparse_ratio == 0 || length <= (count * sparse_ratio).max(sparse_safe) {
            Ok(length)
        } else if self.settings.converts_sparse == Switch::On {
            Ok(0)
        } else {
            Err(self.refusal("table", "excessively sparse array"))
        }
    }

    fn array(&mut self, table: &Table, length: usize, depth: usize) -> mlua::Result<()> {
        for index in 1..=length {
            self.put(if index == 1 { b"[" } else { b"," })?;
            self.value(&table.raw_get(index)?, depth + 1)?;
        }
        self.put(b"]")
    }

    fn object(&mut self, table: &Table, depth: usize) -> mlua::Result<()> {
        self.put(b"{")?;
        for (index, pair) in table.pairs::<Value, Value>().enumerate() {
            let (key, value) = pair?;
            self.out.extend((index > 0).then_some(b','));
            self.key(&key)?;
            self.value(&value, depth + 1)?;
        }
        self.put(b"}")
    }

    fn key(&mut self, key: &Value) -> mlua::Result<()> {
        if let Some(number) = number_in(key) {
            self.put(b"\"")?;
            self.number(number)?;
            return self.put(b"\":");
        }
        let refusal = || self.refusal(type_name(key), "table key must be a number or string");
        self.string(&key.as_string().ok_or_else(refusal)?.as_bytes())?;
        self.put(b":")
    }

    fn number(&mut self, number: f64) -> mlua::Result<()> {
        match self.settings.encodes_invalid_numbers {
            _ if number.is_finite() => {
                self.put(general_format(number, self.settings.significant_digits).as_bytes())
            }
            Switch::Off => Err(self.refusal("number", "must not be NaN or Inf")),
            Switch::On => self.put(roost_redis::float::format(number).as_bytes()),
            Switch::Null => self.put(b"null"),
        }
    }

    fn string(&mut self, mut text: &[u8]) -> mlua::Result<()> {
        let needs_escape = |byte: &u8| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7f);
        self.put(b"\"")?;
        while let Some(plain) = text.iter().position(needs_escape) {
            self.put(&text[..plain])?;
            let byte = text[plain];
            match super::ESCAPES.iter().find(|escape| escape.0 == byte) {
                Some(&(_, letter)) => self.put(&[b'\\', letter])?,
                None => self.put(format!("\\u{byte:04x}").as_bytes())?,
            }
            text = &text[plain + 1..];
        }
        self.put(text)?;
        self.put(b"\"")
    }

    fn put(&mut self, bytes: &[u8]) -> mlua::Result<()> {
        budget::append(&mut self.out, bytes)
    }

    fn refusal(&self, kind: &str, reason: &str) -> mlua::Error {
        raise(self.lua, format!("Cannot serialise {kind}: {reason}"))
    }
}

/// C's `%.*g` of a finite number.
fn general_format(number: f64, digits: usize) -> String {
    if number.fract() == 0.0 && number.abs() < 10f64.powi(digits as i32) {
        return number.to_string();
    }
    let trimmed = |text: &str| match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text.to_owned(),
    };
    let scientific = format!("{number:.*e}", digits - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("an exponent");
    let exponent: i32 = exponent.parse().expect("a decimal exponent");
    if (-4..digits as i32).contains(&exponent) {
        trimmed(&format!("{number:.*}", (digits as i32 - 1 - exponent) as usize))
    } else {
        format!("{}e{exponent:+03}", trimmed(mantissa))
    }
}
