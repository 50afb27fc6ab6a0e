//! The `cjson` library, with Lua CJSON 2.1's settings and messages.

mod decode;
mod encode;

use std::ops::RangeInclusive;
use std::sync::Arc;

use mlua::{Lua, Table, Value};
use parking_lot::Mutex;
use roost_redis::limits::MAX_SCRIPT_NESTING;

use super::native::{Call, Library};

#[derive(Clone, Copy)]
struct Settings {
    /// An array that is too sparse becomes an object instead of an error.
    converts_sparse: Switch,
    /// An array is too sparse if it is longer than `sparse_safe` and than this many times its items.
    sparse_ratio: usize,
    sparse_safe: usize,
    encode_max_depth: usize,
    decode_max_depth: usize,
    significant_digits: usize,
    /// Means nothing here, but scripts set it.
    keeps_buffer: Switch,
    /// Infinity and NaN, and in decoding hexadecimal too.
    encodes_invalid_numbers: Switch,
    decodes_invalid_numbers: Switch,
}

#[derive(Clone, Copy, PartialEq)]
enum Switch {
    Off,
    On,
    Null,
}

const DEFAULTS: Settings = Settings {
    converts_sparse: Switch::Off,
    sparse_ratio: 2,
    sparse_safe: 10,
    encode_max_depth: MAX_SCRIPT_NESTING,
    decode_max_depth: MAX_SCRIPT_NESTING,
    significant_digits: 14,
    keeps_buffer: Switch::On,
    encodes_invalid_numbers: Switch::Off,
    decodes_invalid_numbers: Switch::On,
};

/// The bytes that have a short escape, each with what follows its backslash.
const ESCAPES: [(u8, u8); 8] = [
    (b'"', b'"'),
    (b'\\', b'\\'),
    (b'/', b'/'),
    (0x08, b'b'),
    (b'\t', b't'),
    (b'\n', b'n'),
    (0x0c, b'f'),
    (b'\r', b'r'),
];

const ANY_COUNT: RangeInclusive<i64> = 0..=i32::MAX as i64;
const ANY_DEPTH: RangeInclusive<i64> = 1..=i32::MAX as i64;

/// Changes the settings that it is given arguments for, and returns their values.
type Setter = fn(&Call, &mut Settings) -> mlua::Result<Vec<Value>>;

const SETTERS: [(&str, usize, Setter); 7] = [
    ("encode_sparse_array", 3, |call, it| {
        Ok(vec![
            set_switch(call, &mut it.converts_sparse, false)?,
            set_number(call, 2, &mut it.sparse_ratio, ANY_COUNT)?,
            set_number(call, 3, &mut it.sparse_safe, ANY_COUNT)?,
        ])
    }),
    ("encode_max_depth", 1, |call, it| {
        Ok(vec![set_number(call, 1, &mut it.encode_max_depth, ANY_DEPTH)?])
    }),
    ("decode_max_depth", 1, |call, it| {
        Ok(vec![set_number(call, 1, &mut it.decode_max_depth, ANY_DEPTH)?])
    }),
    ("encode_number_precision", 1, |call, it| {
        Ok(vec![set_number(call, 1, &mut it.significant_digits, 1..=14)?])
    }),
    ("encode_keep_buffer", 1, |call, it| Ok(vec![set_switch(call, &mut it.keeps_buffer, false)?])),
    ("encode_invalid_numbers", 1, |call, it| {
        Ok(vec![set_switch(call, &mut it.encodes_invalid_numbers, true)?])
    }),
    ("decode_invalid_numbers", 1, |call, it| {
        Ok(vec![set_switch(call, &mut it.decodes_invalid_numbers, false)?])
    }),
];

type Shared = Arc<Mutex<Settings>>;

pub fn library(lua: &Lua) -> mlua::Result<Table> {
    let settings = Shared::new(DEFAULTS.into());
    lua.set_app_data(settings.clone());
    instance(lua, &settings)
}

/// Before each script, so that no result depends on whether its state was cached.
pub fn reset(lua: &Lua) {
    *lua.app_data_ref::<Shared>().expect("set with the state").lock() = DEFAULTS;
}

fn instance(lua: &Lua, settings: &Shared) -> mlua::Result<Table> {
    let library = Library::new(lua)?;
    let shared = settings.clone();
    library.add("encode", move |call| {
        call.require(call.args.len() == 1, 1, "expected 1 argument")?;
        let settings = *shared.lock();
        call.lua.create_string(encode::encode(call.lua, settings, call.value(1))?)
    })?;
    let shared = settings.clone();
    library.add("decode", move |call| {
        call.require(call.args.len() == 1, 1, "expected 1 argument")?;
        let settings = *shared.lock();
        decode::decode(call.lua, settings, &call.string(1)?)
    })?;
    for (name, most, set) in SETTERS {
        let shared = settings.clone();
        library.add(name, move |call| {
            call.require(call.args.len() <= most, most + 1, "found too many arguments")?;
            set(&call, &mut shared.lock()).map(mlua::MultiValue::from_vec)
        })?;
    }
    library.add("new", |call| instance(call.lua, &Shared::new(DEFAULTS.into())))?;
    library.table.raw_set("null", Value::NULL)?;
    library.table.raw_set("_NAME", "cjson")?;
    library.table.raw_set("_VERSION", "2.1.0")?;
    Ok(library.table)
}

fn set_number(
    call: &Call,
    position: usize,
    setting: &mut usize,
    allowed: RangeInclusive<i64>,
) -> mlua::Result<Value> {
    let number = call.integer_or(position, *setting as i64)?;
    let fault = format!("expected integer between {} and {}", allowed.start(), allowed.end());
    call.require(allowed.contains(&number), 1, &fault)?;
    *setting = number as usize;
    Ok(Value::Integer(number))
}

fn set_switch(call: &Call, setting: &mut Switch, takes_null: bool) -> mlua::Result<Value> {
    *setting = match call.value(1) {
        Value::Nil => *setting,
        Value::Boolean(true) => Switch::On,
        Value::Boolean(false) => Switch::Off,
        _ => match &call.string(1)?[..] {
            b"on" => Switch::On,
            b"off" => Switch::Off,
            b"null" if takes_null => Switch::Null,
            other => return Err(call.bad(1, format!("invalid option '{}'", other.escape_ascii()))),
        },
    };
    match *setting {
        Switch::Null => call.lua.create_string("null").map(Value::String),
        switch => Ok(Value::Boolean(switch == Switch::On)),
    }
}
