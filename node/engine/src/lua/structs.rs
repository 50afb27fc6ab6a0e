//! The `struct` library, which packs values as C lays them out on a 64-bit machine.

use mlua::{Lua, LuaString, MultiValue, Table, Value};
use roost_redis::c_string::until_nul;

use super::budget;
use super::errors::raise;
use super::native::{Call, Library, MAX_RESULTS, truncate};

const MAX_INTEGER_BYTES: usize = 32;
const NATURAL_ALIGNMENT: usize = 8;

pub fn library(lua: &Lua) -> mlua::Result<Table> {
    let library = Library::new(lua)?;
    library.add("pack", pack)?;
    library.add("unpack", unpack)?;
    library.add("size", size)?;
    Ok(library.table)
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// Of a given length, or with size 0 of any.
    Characters,
    /// Ended by a NUL.
    Terminated,
}

struct Format<'a> {
    call: &'a Call<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
    /// `size` passes over the letters and digits that it does not know.
    is_lenient: bool,
}

impl<'a> Format<'a> {
    fn new(call: &'a Call, text: &'a [u8]) -> Self {
        Self { call, rest: until_nul(text), is_big_endian: false, alignment: 1, is_lenient: false }
    }

    /// The next field's kind and size, with `offset` moved up to its alignment.
    fn next(&mut self, offset: &mut usize) -> mlua::Result<Option<(Kind, usize)>> {
        while let Some(&option) = self.rest.split_off_first() {
            budget::spend(budget::STEPS_PER_VALUE)?;
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b's' => (Kind::Terminated, 0),
                b'c' => return Ok(Some((Kind::Characters, self.number_or(1)?))),
                _ => {
                    self.configure(option)?;
                    continue;
                }
            };
            let mask = size.min(self.alignment).saturating_sub(1);
            *offset += (mask + 1 - (*offset & mask)) & mask;
            return Ok(Some((kind, size)));
        }
        Ok(None)
    }

    fn configure(&mut self, option: u8) -> mlua::Result<()> {
        match option {
            b' ' => {}
            _ if self.is_lenient && option.is_ascii_alphanumeric() => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => {
                self.alignment = self.number_or(NATURAL_ALIGNMENT)?;
                if !self.alignment.is_power_of_two() {
                    let fault = format!("alignment {} is not a power of 2", self.alignment);
                    return Err(raise(self.call.lua, fault));
                }
            }
            _ => {
                let fault = format!("invalid format option '{}'", option as char);
                return Err(self.call.bad(1, fault));
            }
        }
        Ok(())
    }

    fn integer_size(&mut self) -> mlua::Result<usize> {
        let size = self.number_or(4)?;
        if size > MAX_INTEGER_BYTES {
            let fault = format!("integral size {size} is larger than limit of {MAX_INTEGER_BYTES}");
            return Err(raise(self.call.lua, fault));
        }
        Ok(size)
    }

    fn number_or(&mut self, default: usize) -> mlua::Result<usize> {
        let length = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.rest.split_off(..length).unwrap_or_default();
        if digits.is_empty() {
            return Ok(default);
        }
        let number = String::from_utf8_lossy(digits).parse::<i32>();
        number.map(|it| it as usize).map_err(|_| raise(self.call.lua, "integral size overflow"))
    }

    /// Turns little-endian bytes into the format's order, and back.
    fn order(&self, bytes: &mut [u8]) {
        if self.is_big_endian {
            bytes.reverse();
        }
    }
}

fn pack(mut call: Call) -> mlua::Result<LuaString> {
    let text = call.string(1)?;
    // Redis reports the first missing value as a nil.
    call.args.push_back(Value::Nil);
    let mut format = Format::new(&call, &text);
    let mut out = Vec::new();
    let mut offset = 0;
    let mut position = 1;
    while let Some((kind, size)) = format.next(&mut offset)? {
        out.resize(offset, 0);
        position += usize::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => budget::append(&mut out, &[0])?,
            Kind::Characters | Kind::Terminated => {
                let text = call.string(position)?;
                call.require(text.len() >= size, position + 1, "string too short")?;
                budget::append(&mut out, if size == 0 { &text } else { &text[..size] })?;
                out.extend((kind == Kind::Terminated).then_some(0));
            }
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let number = call.number(position)?;
                let bits = match (kind, size) {
                    (Kind::Float, 4) => (number as f32).to_bits().into(),
                    (Kind::Float, _) => number.to_bits(),
                    _ if number >= u64::MAX as f64 => 0,
                    _ if number >= 0.0 => number as u64,
                    _ => truncate(number) as u64,
                };
                let mut bytes = bits.to_le_bytes().to_vec();
                bytes.resize(size, 0);
                format.order(&mut bytes);
                budget::append(&mut out, &bytes)?;
            }
        }
        offset = out.len();
    }
    call.lua.create_string(out)
}

fn unpack(call: Call) -> mlua::Result<MultiValue> {
    let (text, data) = (call.string(1)?, call.string(2)?);
    let first = call.integer_or(3, 1)?;
    call.require(first != 0, 3, "offset must be 1 or greater")?;
    call.require(first > 0, 2, "data string too short")?;
    let mut offset = first as usize - 1;
    let mut format = Format::new(&call, &text);
    let mut values = MultiValue::new();
    let field = |offset: usize, size: usize| {
        let field = data.get(offset..).and_then(|rest| rest.get(..size));
        field.ok_or_else(|| call.bad(2, "data string too short"))
    };
    while let Some((kind, mut size)) = format.next(&mut offset)? {
        let bytes = field(offset, size)?;
        if values.len() == MAX_RESULTS {
            return Err(raise(call.lua, "stack overflow (too many results)"));
        }
        let string = |size| call.lua.create_string(field(offset, size)?).map(Value::String);
        match kind {
            Kind::Padding => {}
            Kind::Characters => {
                if size == 0 {
                    let previous = call.lua.coerce_number(values.pop_back().unwrap_or_default())?;
                    let missing = || raise(call.lua, "format 'c0' needs a previous size");
                    size = truncate(previous.ok_or_else(missing)?) as usize;
                }
                values.push_back(string(size)?);
            }
            Kind::Terminated => {
                let unfinished = || raise(call.lua, "unfinished string in data");
                size = memchr::memchr(0, &data[offset..]).ok_or_else(unfinished)? + 1;
                values.push_back(string(size - 1)?);
            }
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let mut bytes = bytes.to_vec();
                format.order(&mut bytes);
                values.push_back(Value::Number(number_from(kind, &bytes)));
            }
        }
        offset += size;
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn number_from(kind: Kind, little_endian: &[u8]) -> f64 {
    let bits = little_endian.iter().rev().fold(0, |bits, &byte| bits << 8 | u64::from(byte));
    match (kind, little_endian.len()) {
        (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
        (Kind::Float, _) => f64::from_bits(bits),
        (Kind::Signed, size @ 1..) => {
            let unused = 64usize.saturating_sub(size * 8);
            ((bits << unused) as i64 >> unused) as f64
        }
        _ => bits as f64,
    }
}

fn size(call: Call) -> mlua::Result<usize> {
    let text = call.string(1)?;
    let mut format = Format { is_lenient: true, ..Format::new(&call, &text) };
    let mut offset = 0;
    while let Some(field) = format.next(&mut offset)? {
        call.require(field.0 != Kind::Terminated, 1, "option 's' has no fixed size")?;
        call.require(field != (Kind::Characters, 0), 1, "option 'c0' has no fixed size")?;
        offset += field.1;
    }
    Ok(offset)
}
