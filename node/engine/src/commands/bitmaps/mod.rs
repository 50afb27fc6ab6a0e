//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte.

mod bitfield;
mod search;
#[cfg(test)]
mod tests;

use roost_redis::limits::MAX_STRING_BYTES;
use roost_redis::{Reply, integer};

use super::Handler;
use crate::args::Args;
use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::string::{self, Editor, StoredString};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("bitcount", search::bitcount),
    ("bitfield", bitfield::bitfield),
    ("bitfield_ro", bitfield::bitfield_ro),
    ("bitop", bitop),
    ("bitpos", search::bitpos),
    ("getbit", getbit),
    ("setbit", setbit),
];

/// A bit's offset, given in units of `unit_bits`.
fn parse_offset(text: &[u8], unit_bits: usize) -> Result<usize> {
    integer::parse(text)
        .and_then(|units| usize::try_from(units).ok()?.checked_mul(unit_bits))
        .filter(|offset| offset / 8 < MAX_STRING_BYTES)
        .ok_or(Error::new("ERR bit offset is not an integer or out of range"))
}

fn mask_of(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

/// GETBIT key offset
fn getbit(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let offset = parse_offset(args.bytes()?, 1)?;
    let [byte] = Editor::open(txn, key)?.read(txn, offset / 8);
    Ok(Reply::flag(byte & mask_of(offset) != 0))
}

/// SETBIT key offset bit
fn setbit(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let offset = parse_offset(args.bytes()?, 1)?;
    let mask = mask_of(offset);
    let bit = match &args.bytes()?[..] {
        b"0" => 0,
        b"1" => mask,
        _ => return Err(Error::new("ERR bit is not an integer or out of range")),
    };
    let mut editor = Editor::open(txn, key)?;
    let [byte] = editor.read(txn, offset / 8);
    editor.write(txn, offset / 8, &[byte & !mask | bit])?;
    if editor.save_if_changed(txn)? {
        txn.notify(Class::String, "setbit", key);
    }
    Ok(Reply::flag(byte & mask != 0))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    And,
    Or,
    Xor,
    Not,
}

impl Operation {
    const ALL: [(&str, Self); 4] =
        [("AND", Self::And), ("OR", Self::Or), ("XOR", Self::Xor), ("NOT", Self::Not)];

    /// Folds `source` into the start of `result`.
    fn apply(self, result: &mut [u8], source: &[u8]) {
        let pairs = result.iter_mut().zip(source);
        match self {
            Self::And => pairs.for_each(|(result, source)| *result &= source),
            Self::Or => pairs.for_each(|(result, source)| *result |= source),
            Self::Xor => pairs.for_each(|(result, source)| *result ^= source),
            Self::Not => pairs.for_each(|(result, source)| *result = !source),
        }
    }
}

/// BITOP AND | OR | XOR | NOT destination key [key ...]
fn bitop(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let operation = args.choice(Operation::ALL).ok_or(Error::SYNTAX)?;
    let destination = args.bytes()?;
    if operation == Operation::Not && args.len() != 1 {
        return Err(Error::new("ERR BITOP NOT must be called with a single source key."));
    }
    let mut shortest = usize::MAX;
    let mut longest = 0;
    let mut sources = Vec::new();
    for key in args.rest() {
        let source = StoredString::open(txn, key)?;
        let length = source.as_ref().map_or(0, StoredString::len);
        shortest = shortest.min(length);
        longest = longest.max(length);
        sources.extend(source);
        txn.check_limits()?;
    }
    if longest == 0 {
        txn.remove(destination);
        return Ok(Reply::Integer(0));
    }
    txn.reserve(longest)?;
    let mut result = vec![0; longest];
    if operation == Operation::And {
        result[..shortest].fill(0xff);
    }
    for source in sources {
        operation.apply(&mut result, &source.contents(txn)?);
    }
    string::set_bitmap(txn, destination, result.into())?;
    txn.notify(Class::String, "set", destination);
    Ok(Reply::count(longest))
}
