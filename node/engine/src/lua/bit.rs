//! The `bit` library: LuaBitOp's operations on 32 bits, with signed results.

use mlua::{Lua, Table};

use super::native::{Call, Library};

type Binary = fn(u32, u32) -> u32;

const FOLDS: [(&str, Binary); 3] =
    [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];

const SHIFTS: [(&str, Binary); 5] = [
    ("lshift", u32::wrapping_shl),
    ("rshift", u32::wrapping_shr),
    ("arshift", |bits, by| (bits as i32).wrapping_shr(by) as u32),
    ("rol", u32::rotate_left),
    ("ror", u32::rotate_right),
];

pub fn library(lua: &Lua) -> mlua::Result<Table> {
    let bit = Library::new(lua)?;
    bit.add("tobit", |call| Ok(bits(&call, 1)? as i32))?;
    bit.add("bnot", |call| Ok(!bits(&call, 1)? as i32))?;
    bit.add("bswap", |call| Ok(bits(&call, 1)?.swap_bytes() as i32))?;
    bit.add("tohex", hexadecimal)?;
    for (name, fold) in FOLDS {
        bit.add(name, move |call| {
            let step = |so_far, position| bits(&call, position).map(|next| fold(so_far, next));
            Ok((2..=call.args.len()).rev().try_fold(bits(&call, 1)?, step)? as i32)
        })?;
    }
    for (name, shift) in SHIFTS {
        bit.add(name, move |call| Ok(shift(bits(&call, 1)?, bits(&call, 2)?) as i32))?;
    }
    Ok(bit.table)
}

/// Adding 2^52 + 2^51 rounds a number and leaves its low 32 bits at the end of the fraction.
fn bits(call: &Call, position: usize) -> mlua::Result<u32> {
    Ok((call.number(position)? + (3u64 << 51) as f64).to_bits() as u32)
}

/// A negative width asks for capitals.
fn hexadecimal(call: Call) -> mlua::Result<String> {
    let number = bits(&call, 1)?;
    let width = if call.args.len() < 2 { 8 } else { bits(&call, 2)? as i32 };
    let digits = if width < 0 { format!("{number:08X}") } else { format!("{number:08x}") };
    Ok(digits[8 - width.unsigned_abs().min(8) as usize..].into())
}
