//! The `cmsgpack` library. Like Redis's, it knows neither MessagePack's binary nor extension types.

use mlua::{Lua, LuaString, MultiValue, Table, Value};
use roost_redis::limits::MAX_SCRIPT_NESTING;

use super::budget::{self, append};
use super::errors::raise;
use super::native::{Call, Library, MAX_RESULTS, array_shape, truncate};
use super::tables::ensure_key;

/// Deeper tables are packed as nil, which also ends a cycle.
const MAX_PACKED_NESTING: usize = 16;

const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT: u8 = 0xca;
const DOUBLE: u8 = 0xcb;

// The first of a run of markers, each followed by twice as many bytes as the one before.
const UNSIGNED_8: u8 = 0xcc;
const SIGNED_8: u8 = 0xd0;
const STRING_8: u8 = 0xd9;
const ARRAY_16: u8 = 0xdc;
const MAP_16: u8 = 0xde;

// These hold a small length in their low bits.
const SHORT_MAP: u8 = 0x80;
const SHORT_ARRAY: u8 = 0x90;
const SHORT_STRING: u8 = 0xa0;

pub fn library(lua: &Lua) -> mlua::Result<Table> {
    let library = Library::new(lua)?;
    library.add("pack", pack)?;
    library.add("unpack", |call| unpack(&call, 0, 0))?;
    library.add("unpack_one", |call| unpack(&call, 1, call.integer_or(2, 0)?))?;
    library.add("unpack_limit", |call| unpack(&call, call.integer(2)?, call.integer_or(3, 0)?))?;
    library.table.raw_set("_NAME", "cmsgpack")?;
    library.table.raw_set("_VERSION", "lua-cmsgpack 0.4.0")?;
    Ok(library.table)
}

fn pack(call: Call) -> mlua::Result<LuaString> {
    call.require(!call.args.is_empty(), 0, "MessagePack pack needs input.")?;
    let mut out = Vec::new();
    call.args.iter().try_for_each(|value| write(&mut out, value, 0))?;
    call.lua.create_string(out)
}

fn write(out: &mut Vec<u8>, value: &Value, depth: usize) -> mlua::Result<()> {
    budget::spend(budget::STEPS_PER_VALUE)?;
    match *value {
        Value::Boolean(flag) => append(out, &[if flag { TRUE } else { FALSE }]),
        Value::Integer(integer) => write_number(out, integer as f64),
        Value::Number(number) => write_number(out, number),
        Value::String(ref text) => {
            let text = text.as_bytes();
            match text.len() {
                length @ ..32 => append(out, &[SHORT_STRING | length as u8])?,
                length => write_unsigned(out, STRING_8, 1, length as u64)?,
            }
            append(out, &text)
        }
        Value::Table(ref table) if depth < MAX_PACKED_NESTING => write_table(out, table, depth + 1),
        _ => append(out, &[NIL]),
    }
}

fn write_table(out: &mut Vec<u8>, table: &Table, depth: usize) -> mlua::Result<()> {
    let write_length = |out: &mut Vec<u8>, short, long, length: usize| match length {
        ..16 => append(out, &[short | length as u8]),
        _ => write_unsigned(out, long, 2, length as u64),
    };
    if let Some((length, _)) = array_shape(table)?.filter(|(greatest, count)| greatest == count) {
        write_length(out, SHORT_ARRAY, ARRAY_16, length)?;
        return (1..=length).try_for_each(|index| write(out, &table.raw_get(index)?, depth));
    }
    let mut count = 0;
    table.for_each(|_: Value, _: Value| {
        count += 1;
        Ok(())
    })?;
    write_length(out, SHORT_MAP, MAP_16, count)?;
    table.for_each(|key, value| write(out, &key, depth).and_then(|()| write(out, &value, depth)))
}

fn write_number(out: &mut Vec<u8>, number: f64) -> mlua::Result<()> {
    match truncate(number) {
        integer if integer as f64 != number => match number as f32 {
            float if f64::from(float) == number => {
                write_marked(out, FLOAT, 4, float.to_bits().into())
            }
            _ => write_marked(out, DOUBLE, 8, number.to_bits()),
        },
        integer @ -32..128 => append(out, &[integer as u8]),
        integer @ 0.. => write_unsigned(out, UNSIGNED_8, 1, integer as u64),
        integer => {
            let step = (0..3).take_while(|step| integer < -1 << ((8 << step) - 1)).count();
            write_marked(out, SIGNED_8 + step as u8, 1 << step, integer as u64)
        }
    }
}

/// Uses the first marker, from `marker` with its `size`, that has room for `number`.
fn write_unsigned(out: &mut Vec<u8>, marker: u8, size: usize, number: u64) -> mlua::Result<()> {
    if size < 8 && number >> (size * 8) > 0 {
        return write_unsigned(out, marker + 1, size * 2, number);
    }
    write_marked(out, marker, size, number)
}

fn write_marked(out: &mut Vec<u8>, marker: u8, size: usize, bits: u64) -> mlua::Result<()> {
    out.push(marker);
    append(out, &bits.to_be_bytes()[8 - size..])
}

/// With a limit or an offset, the first result is where to go on, or -1 at the end.
fn unpack(call: &Call, limit: i64, offset: i64) -> mlua::Result<MultiValue> {
    let data = call.string(1)?;
    let length = data.len();
    if offset < 0 || limit < 0 {
        let fault =
            format!("Invalid request to unpack with offset of {offset} and limit of {length}.");
        return Err(raise(call.lua, fault));
    }
    let Some(rest) = data.get(offset as usize..) else {
        let fault = format!("Start offset {offset} greater than input length {length}.");
        return Err(raise(call.lua, fault));
    };
    let takes_all = limit == 0 && offset == 0;
    let mut unpacker = Unpacker { lua: call.lua, rest };
    let mut values = MultiValue::new();
    while !unpacker.rest.is_empty() && (takes_all || values.len() < limit as usize) {
        if values.len() == MAX_RESULTS {
            return Err(raise(call.lua, "stack overflow (too many return values at once)"));
        }
        values.push_back(unpacker.value(0)?);
    }
    if !takes_all {
        let left = unpacker.rest.len();
        values.push_front(Value::Integer(if left == 0 { -1 } else { (length - left) as i64 }));
    }
    Ok(values)
}

struct Unpacker<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn value(&mut self, depth: usize) -> mlua::Result<Value> {
        budget::spend(budget::STEPS_PER_VALUE)?;
        if depth > MAX_SCRIPT_NESTING {
            return Err(raise(self.lua, "stack overflow (input is nested too deeply)"));
        }
        match self.take(1)?[0] {
            marker @ SHORT_MAP..SHORT_ARRAY => self.map((marker - SHORT_MAP).into(), depth),
            marker @ SHORT_ARRAY..SHORT_STRING => self.array((marker - SHORT_ARRAY).into(), depth),
            marker @ ARRAY_16..MAP_16 => {
                let length = self.unsigned(2 << (marker - ARRAY_16))?;
                self.array(length, depth)
            }
            marker @ MAP_16..=0xdf => {
                let length = self.unsigned(2 << (marker - MAP_16))?;
                self.map(length, depth)
            }
            marker => self.scalar(marker),
        }
    }

    fn scalar(&mut self, marker: u8) -> mlua::Result<Value> {
        Ok(match marker {
            NIL => Value::Nil,
            FALSE | TRUE => Value::Boolean(marker == TRUE),
            FLOAT => Value::Number(f32::from_bits(self.unsigned(4)? as u32).into()),
            DOUBLE => Value::Number(f64::from_bits(self.unsigned(8)?)),
            ..SHORT_MAP | 0xe0.. => Value::Integer((marker as i8).into()),
            UNSIGNED_8..SIGNED_8 => {
                Value::Integer(self.unsigned(1 << (marker - UNSIGNED_8))? as i64)
            }
            SIGNED_8..=0xd3 => {
                let size = 1 << (marker - SIGNED_8);
                let unused = 64 - size * 8;
                Value::Integer((self.unsigned(size)? << unused) as i64 >> unused)
            }
            SHORT_STRING..NIL => self.string((marker - SHORT_STRING).into())?,
            STRING_8..ARRAY_16 => {
                let length = self.unsigned(1 << (marker - STRING_8))?;
                self.string(length as usize)?
            }
            _ => return Err(raise(self.lua, "Bad data format in input.")),
        })
    }

    fn array(&mut self, length: u64, depth: usize) -> mlua::Result<Value> {
        let table = self.lua.create_table()?;
        for index in 1..=length {
            table.raw_set(index, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }

    fn map(&mut self, length: u64, depth: usize) -> mlua::Result<Value> {
        let table = self.lua.create_table()?;
        for _ in 0..length {
            let (key, value) = (self.value(depth + 1)?, self.value(depth + 1)?);
            ensure_key(self.lua, &key)?;
            table.raw_set(key, value)?;
        }
        Ok(Value::Table(table))
    }

    fn string(&mut self, length: usize) -> mlua::Result<Value> {
        self.lua.create_string(self.take(length)?).map(Value::String)
    }

    fn unsigned(&mut self, size: usize) -> mlua::Result<u64> {
        Ok(self.take(size)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn take(&mut self, length: usize) -> mlua::Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or_else(|| raise(self.lua, "Missing bytes in input."))
    }
}
