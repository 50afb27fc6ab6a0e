//! Strings, and so bitmaps and HyperLogLogs.
//!
//! ```text
//! whole    head: the string
//! chunked  head: length (varint)    body: index:4 → the bytes from index * 4096 on
//! ```
//! A chunk may be short or absent: what it lacks reads as zeros. None reaches past the length.
//!
//! A string that is set in one piece stays whole up to 32 KiB, so that GET is one lookup. One
//! that is edited in place is chunked as soon as it outgrows a chunk, so that edits stay small.

mod editor;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;

use crate::Direction;
use crate::body::Body;
use crate::codec::{Reader, put_varint};
use crate::error::Result;
use crate::meter::COPIED_BYTES;
use crate::txn::Txn;
use crate::value::{Kind, Value};
pub use editor::Editor;

/// Stored data depends on it.
const CHUNK_BYTES: usize = 4 << 10;

const MAX_WHOLE_BYTES: usize = 32 << 10;

#[derive(Clone, Debug)]
pub struct StoredString(Value);

/// The whole string at `key`.
pub fn get(txn: &mut Txn, key: &[u8]) -> Result<Option<Bytes>> {
    StoredString::open(txn, key)?.map(|string| string.contents(txn)).transpose()
}

/// Replaces whatever `key` holds.
pub fn set(txn: &mut Txn, key: &[u8], contents: Bytes, deadline_ms: Option<u64>) -> Result<()> {
    let (head, body) = match contents.len() {
        ..=MAX_WHOLE_BYTES => (contents, None),
        length => (chunked_head(length), Some(write_chunks(txn, key, &contents)?)),
    };
    txn.put(key, Value { kind: Kind::String, deadline_ms, body, head });
    Ok(())
}

fn write_chunks(txn: &mut Txn, key: &[u8], contents: &Bytes) -> Result<Body> {
    // Writing over a string of a like size leaves no body to collect, and so no range tombstone.
    let old = txn.get(key).and_then(StoredString::from_value);
    let reusable = old.filter(|old| old.len() <= 2 * contents.len());
    let (mut body, old_length) = reusable
        .and_then(|old| Some((Body { records: 0, bytes: 0, ..old.0.body? }, old.len())))
        .unwrap_or_else(|| (txn.new_body(key), 0));
    for start in (0..contents.len().max(old_length)).step_by(CHUNK_BYTES) {
        let chunk = contents.slice(clip(start..start + CHUNK_BYTES, contents.len()));
        let chunk = chunk.iter().any(|&byte| byte != 0).then_some(chunk);
        if chunk.is_some() || start < old_length {
            body.write(txn, &suffix(start / CHUNK_BYTES), None, chunk);
            txn.check_limits()?;
        }
    }
    Ok(body)
}

impl StoredString {
    pub fn open(txn: &mut Txn, key: &[u8]) -> Result<Option<Self>> {
        Ok(txn.get_as(key, Kind::String)?.map(Self))
    }

    pub fn from_value(value: Value) -> Option<Self> {
        (value.kind == Kind::String).then_some(Self(value))
    }

    pub fn deadline_ms(&self) -> Option<u64> {
        self.0.deadline_ms
    }

    pub fn len(&self) -> usize {
        match self.0.body {
            None => self.0.head.len(),
            Some(_) => Reader(self.0.head.clone()).varint() as usize,
        }
    }

    pub fn contents(self, txn: &Txn) -> Result<Bytes> {
        if self.0.body.is_none() { Ok(self.0.head) } else { self.read(txn, 0..self.len()) }
    }

    /// `range` must lie within the string.
    pub fn read(&self, txn: &Txn, range: Range<usize>) -> Result<Bytes> {
        let Some(body) = self.0.body else { return Ok(self.0.head.slice(range)) };
        // Chunks count as they are read; this is for the zeros between them.
        txn.reserve(range.len().saturating_sub(body.bytes as usize))?;
        txn.meter.visit(range.len() / COPIED_BYTES);
        let mut out = Vec::with_capacity(range.len());
        for (offset, piece) in self.pieces(txn, range.clone()) {
            txn.check_limits()?;
            out.resize(offset - range.start, 0);
            out.extend_from_slice(&piece);
        }
        out.resize(range.len(), 0);
        Ok(out.into())
    }

    /// The stored parts of `range` in order, each with its offset. All between them is zeros.
    pub fn pieces<'t>(
        &self,
        txn: &'t Txn,
        range: Range<usize>,
    ) -> impl Iterator<Item = (usize, Bytes)> + use<'t> {
        let (first, end) = (range.start / CHUNK_BYTES, range.end.div_ceil(CHUNK_BYTES));
        let (single, many) = match self.0.body {
            None => (Some((0, self.0.head.clone())), None),
            Some(body) if end == first + 1 => {
                (body.get(txn, &suffix(first)).map(|chunk| (first * CHUNK_BYTES, chunk)), None)
            }
            Some(body) => {
                let end = suffix(end);
                (None, Some(body.range(txn, &suffix(first), Some(&end), Direction::Forward)))
            }
        };
        let many = many.into_iter().flatten().map(|(suffix, chunk)| (offset_of(&suffix), chunk));
        single.into_iter().chain(many).filter_map(move |(offset, chunk)| {
            let wanted = range.start.saturating_sub(offset)..range.end - offset;
            let wanted = clip(wanted, chunk.len());
            (!wanted.is_empty()).then(|| (offset + wanted.start, chunk.slice(wanted)))
        })
    }
}

fn chunked_head(length: usize) -> Bytes {
    let mut head = Vec::new();
    put_varint(&mut head, length as u64);
    head.into()
}

fn suffix(index: usize) -> [u8; 4] {
    (index as u32).to_be_bytes()
}

fn offset_of(suffix: &[u8]) -> usize {
    u32::from_be_bytes(suffix.try_into().expect("a chunk's index")) as usize * CHUNK_BYTES
}

fn clip(range: Range<usize>, length: usize) -> Range<usize> {
    range.start.min(length)..range.end.min(length)
}
