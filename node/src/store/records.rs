//! A list of writes, as log entries and snapshots carry it.
//!
//! ```text
//! (key_length key value_length+1 value)...
//! ```
//! Lengths are varints, and a value length of 0 stands for a delete.

use std::io;

use bytes::Bytes;
use prost::encoding::{decode_varint, encode_varint};
use roost_engine::Changes;

/// A key with its value, or with none if it is deleted.
pub type Record<'a> = (&'a [u8], Option<&'a [u8]>);

pub fn push(out: &mut Vec<u8>, key: &[u8], value: Option<&[u8]>) {
    encode_varint(key.len() as u64, out);
    out.extend_from_slice(key);
    encode_varint(value.map_or(0, |value| value.len() as u64 + 1), out);
    out.extend_from_slice(value.unwrap_or_default());
}

/// Whether a record of a partition's state is never written again once it has been. These are the
/// cached replies: `s`, a session and a sequence.
pub fn is_written_once(key: &[u8]) -> bool {
    key.len() == 1 + 2 * size_of::<u64>() && key[0] == b's'
}

pub fn encode(changes: &Changes) -> Bytes {
    let mut out = Vec::with_capacity(changes.written_bytes);
    for (key, value) in changes.iter() {
        push(&mut out, key, value);
    }
    out.into()
}

pub fn decode(mut list: &[u8]) -> impl Iterator<Item = io::Result<Record<'_>>> {
    std::iter::from_fn(move || {
        let record = (!list.is_empty()).then(|| next(&mut list))?;
        Some(record.ok_or_else(|| {
            list = &[];
            io::Error::other("a list of records is malformed")
        }))
    })
}

#[inline]
pub(super) fn next<'a>(list: &mut &'a [u8]) -> Option<Record<'a>> {
    let length = take_length(list)?;
    let key = list.split_off(..length)?;
    match take_length(list)? {
        0 => Some((key, None)),
        length => Some((key, Some(list.split_off(..length - 1)?))),
    }
}

#[inline]
fn take_length(list: &mut &[u8]) -> Option<usize> {
    match *list {
        [short @ ..0x80, rest @ ..] => {
            *list = rest;
            Some((*short).into())
        }
        _ => decode_varint(list).ok().map(|length| length as usize),
    }
}
