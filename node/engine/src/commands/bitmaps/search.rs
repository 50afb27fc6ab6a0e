//! Counting and finding bits. Both read only the chunks that are stored within their range.

use std::ops::Range;

use bytes::Bytes;
use roost_redis::Reply;

use super::mask_of;
use crate::args::{Args, is_keyword, to_integer};
use crate::commands::strings::{is_reversed_from_end, resolve_range};
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::string::StoredString;

/// BITCOUNT key [start end [BYTE | BIT]]
pub fn bitcount(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let Some(string) = StoredString::open(txn, args.bytes()?)? else {
        return Ok(Reply::Integer(0));
    };
    let (start, end) = match args.len() {
        0 => (0, -1),
        2 | 3 => (args.integer()?, args.integer()?),
        _ => return Err(Error::SYNTAX),
    };
    if is_reversed_from_end(start, end) {
        return Ok(Reply::Integer(0));
    }
    let bits = resolve_bits(&string, start, end, parse_unit(args.optional())?);
    let counts = pieces(txn, &string, &bits).map(|(covered, piece)| {
        let outside = (covered.start..bits.start).chain(bits.end..covered.end);
        count_ones(&piece) - outside.filter(|at| is_set(&piece, at - covered.start)).count()
    });
    Ok(Reply::count(counts.sum::<usize>()))
}

/// BITPOS key bit [start [end [BYTE | BIT]]]
pub fn bitpos(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let wanted = match args.integer()? {
        0 => false,
        1 => true,
        _ => return Err(Error::new("ERR The bit argument must be 1 or 0.")),
    };
    let Some(string) = StoredString::open(txn, key)? else {
        return Ok(Reply::Integer(if wanted { -1 } else { 0 }));
    };
    if args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let [start, end, unit] = std::array::from_fn(|_| args.optional());
    let start = start.map_or(Ok(0), |start| to_integer(start))?;
    let unit_bits = parse_unit(unit)?;
    let bits = resolve_bits(&string, start, end.map_or(Ok(-1), |end| to_integer(end))?, unit_bits);

    // Without an end, the string counts as followed by zeros.
    let past_the_end = (!wanted && end.is_none() && !bits.is_empty()).then_some(bits.end);
    let found = find(txn, &string, bits, wanted).or(past_the_end);
    Ok(found.map_or(Reply::Integer(-1), Reply::count))
}

fn find(txn: &Txn, string: &StoredString, bits: Range<usize>, wanted: bool) -> Option<usize> {
    let without_any = if wanted { 0x00 } else { 0xff };
    let mut searched_to = bits.start;
    for (covered, piece) in pieces(txn, string, &bits) {
        if !wanted && searched_to < covered.start {
            break;
        }
        let found = (piece.iter().enumerate())
            .filter(|(_, byte)| **byte != without_any)
            .flat_map(|(index, _)| index * 8..index * 8 + 8)
            .find(|&at| is_set(&piece, at) == wanted && bits.contains(&(covered.start + at)));
        if let Some(at) = found {
            return Some(covered.start + at);
        }
        searched_to = covered.end;
    }
    // What is not stored is zeros.
    (!wanted && searched_to < bits.end).then_some(searched_to)
}

/// The bits in one step of an index.
fn parse_unit(unit: Option<&Bytes>) -> Result<usize> {
    match unit {
        Some(unit) if is_keyword(unit, "BIT") => Ok(1),
        Some(unit) if !is_keyword(unit, "BYTE") => Err(Error::SYNTAX),
        _ => Ok(8),
    }
}

fn resolve_bits(string: &StoredString, start: i64, end: i64, unit_bits: usize) -> Range<usize> {
    let units = resolve_range(start, end, string.len() * 8 / unit_bits);
    units.start * unit_bits..units.end * unit_bits
}

/// The stored bytes that hold `bits`, each piece after the bits that it covers.
fn pieces<'t>(
    txn: &'t Txn,
    string: &StoredString,
    bits: &Range<usize>,
) -> impl Iterator<Item = (Range<usize>, Bytes)> + use<'t> {
    let pieces = string.pieces(txn, bits.start / 8..bits.end.div_ceil(8));
    pieces.map(|(offset, piece)| (offset * 8..(offset + piece.len()) * 8, piece))
}

fn is_set(bytes: &[u8], offset: usize) -> bool {
    bytes[offset / 8] & mask_of(offset) != 0
}

/// Without these instructions it takes ten times as long.
#[multiversion::multiversion(targets("x86_64+avx2+popcnt", "x86_64+popcnt"))]
fn count_ones(bytes: &[u8]) -> usize {
    let (words, rest) = bytes.as_chunks();
    let in_words = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones());
    in_words.chain(rest.iter().map(|byte| byte.count_ones())).sum::<u32>() as usize
}
