//! Strings, and so bitmaps and HyperLogLogs.
//!
//! ```text
//! whole    head: the string
//! chunked  head: length wide-chunks has-narrow:1      numbers are varints
//!          body: index:4     → a narrow chunk: the bytes from index * 4 KiB on
//!                'w' index:4 → a wide chunk: the bytes from index * 64 KiB on
//! ```
//! A narrow chunk hides its 4 KiB of a wide one. A chunk may be short or absent: what no chunk
//! holds reads as zeros. None reaches past the length.
//!
//! A string that is set in one piece stays whole up to 32 KiB, so that GET is one lookup. A longer
//! one is cut into wide chunks, which the store keeps in blob files. Edits in place write narrow
//! chunks, so that they stay small; a wide string that is edited all over takes twice its length.

mod chunks;
mod editor;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;
pub use editor::Editor;
use roost_redis::Reply;
use roost_redis::reply::{blob, header};

use crate::body::Body;
use crate::error::Result;
use crate::meter::COPIED_BYTES;
use crate::txn::Txn;
use crate::value::chunks::{Shape, Width};
use crate::value::{Kind, Value};

const MAX_WHOLE_BYTES: usize = 32 << 10;

/// More than RESP puts around a string.
const FRAMING_BYTES: usize = 32;

#[derive(Clone, Debug)]
pub struct StoredString(Value);

/// The whole string at `key`.
pub fn get(txn: &mut Txn, key: &[u8]) -> Result<Option<Bytes>> {
    StoredString::open(txn, key)?.map(|string| string.contents(txn)).transpose()
}

/// Replaces whatever `key` holds.
pub fn set(txn: &mut Txn, key: &[u8], contents: Bytes, deadline_ms: Option<u64>) -> Result<()> {
    store(txn, key, contents, deadline_ms, Width::Wide)
}

/// [`set`] for a string that will be read a few bits at a time.
pub fn set_bitmap(txn: &mut Txn, key: &[u8], contents: Bytes) -> Result<()> {
    store(txn, key, contents, None, Width::Narrow)
}

fn store(
    txn: &mut Txn,
    key: &[u8],
    contents: Bytes,
    deadline_ms: Option<u64>,
    width: Width,
) -> Result<()> {
    txn.allow_value(contents.len())?;
    let (head, body) = match contents.len() {
        ..=MAX_WHOLE_BYTES => (contents, None),
        length => {
            (Shape::new(length, width).encode(), Some(write_chunks(txn, key, &contents, width)?))
        }
    };
    txn.put(key, Value { kind: Kind::String, deadline_ms, body, head });
    Ok(())
}

fn write_chunks(txn: &mut Txn, key: &[u8], contents: &Bytes, width: Width) -> Result<Body> {
    // Reusing the body of a similar string leaves none to collect, and so no range tombstone.
    let reusable = txn.get(key).and_then(|old| Some((old.body?, Shape::of(&old)?)));
    let (mut body, old_length) = reusable
        .filter(|(_, old)| {
            *old == Shape::new(old.length, width) && old.length <= 2 * contents.len()
        })
        .map(|(body, old)| (Body { records: 0, bytes: 0, ..body }, old.length))
        .unwrap_or_else(|| (txn.new_body(key), 0));
    for start in (0..contents.len().max(old_length)).step_by(width.bytes()) {
        let chunk = contents.slice(clip(start..start + width.bytes(), contents.len()));
        let chunk = chunk.iter().any(|&byte| byte != 0).then_some(chunk);
        if chunk.is_some() || start < old_length {
            body.write(txn, &width.suffix(start / width.bytes()), None, chunk);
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
        Shape::of(&self.0).map_or(self.0.head.len(), |shape| shape.length)
    }

    pub fn contents(self, txn: &Txn) -> Result<Bytes> {
        if self.0.body.is_none() { Ok(self.0.head) } else { self.read(txn, 0..self.len()) }
    }

    /// `range` must lie within the string.
    pub fn read(&self, txn: &Txn, range: Range<usize>) -> Result<Bytes> {
        let Some(body) = self.0.body else { return Ok(self.0.head.slice(range)) };
        self.allow_read(txn, body, range.len())?;
        let mut pieces = self.pieces(txn, range.clone()).peekable();
        if let Some((_, all)) = pieces.next_if(|first| first.1.len() == range.len()) {
            return Ok(all);
        }
        let mut out = Vec::with_capacity(range.len());
        join(txn, pieces, range, &mut out).map(|()| out.into())
    }

    /// All of it. A long one is copied only once.
    pub fn into_reply(self, txn: &Txn) -> Result<Reply> {
        if self.0.body.is_none() {
            return Ok(Reply::Bulk(self.0.head));
        }
        let mut out = Vec::new();
        self.encode(txn, &mut out).map(|()| Reply::Encoded(out))
    }

    /// Appends all of it, as a bulk string.
    pub fn encode(&self, txn: &Txn, out: &mut Vec<u8>) -> Result<()> {
        let Some(body) = self.0.body else {
            blob(out, b'$', &self.0.head);
            return Ok(());
        };
        let length = self.len();
        self.allow_read(txn, body, length)?;
        out.reserve(length + FRAMING_BYTES);
        header(out, b'$', length);
        join(txn, self.pieces(txn, 0..length), 0..length, out)?;
        out.extend_from_slice(b"\r\n");
        Ok(())
    }

    fn allow_read(&self, txn: &Txn, body: Body, length: usize) -> Result<()> {
        // Chunks count as they are read; this is for the zeros between them.
        txn.reserve(length.saturating_sub(body.bytes as usize))?;
        txn.check_read(length.min(body.bytes as usize))?;
        txn.meter.visit(length / COPIED_BYTES);
        Ok(())
    }

    /// The stored parts of `range` in order, each with its offset. All between them is zeros.
    pub fn pieces<'t>(
        &self,
        txn: &'t Txn,
        range: Range<usize>,
    ) -> impl Iterator<Item = (usize, Bytes)> + use<'t> {
        let pieces: Box<dyn Iterator<Item = (usize, Bytes)>> =
            match self.0.body.zip(Shape::of(&self.0)) {
                None => Box::new(std::iter::once((0, self.0.head.clone()))),
                Some((body, shape)) => Box::new(chunks::covering(txn, body, shape, range.clone())),
            };
        pieces.filter_map(move |(offset, piece)| {
            let wanted = range.start.saturating_sub(offset)..range.end.saturating_sub(offset);
            let wanted = clip(wanted, piece.len());
            (!wanted.is_empty()).then(|| (offset + wanted.start, piece.slice(wanted)))
        })
    }
}

/// Appends `range` of a string, given its stored pieces.
fn join(
    txn: &Txn,
    pieces: impl Iterator<Item = (usize, Bytes)>,
    range: Range<usize>,
    out: &mut Vec<u8>,
) -> Result<()> {
    let start = out.len();
    for (offset, piece) in pieces {
        txn.check_limits()?;
        out.resize(start + offset - range.start, 0);
        out.extend_from_slice(&piece);
    }
    out.resize(start + range.len(), 0);
    Ok(())
}

fn clip(range: Range<usize>, length: usize) -> Range<usize> {
    range.start.min(length)..range.end.min(length)
}
