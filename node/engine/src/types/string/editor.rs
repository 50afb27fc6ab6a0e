//! Edits a string in place. However many edits touch a chunk, it is read once and written once.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::{StoredString, clip};
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::value::chunks::{CHUNK_BYTES, Shape, WIDE_CHUNK_BYTES, Width};
use crate::value::{Kind, Value};

pub struct Editor<'k> {
    key: &'k [u8],
    /// What `chunks` are loaded from; an empty string if the key was missing.
    value: Value,
    existed: bool,
    length: usize,
    /// The limit on values, or the string's length if the limit has been lowered below that.
    max_length: usize,
    changed: bool,
    chunks: BTreeMap<usize, Chunk>,
    /// The wide chunks that have been read.
    wide: BTreeMap<usize, Bytes>,
}

struct Chunk {
    bytes: Vec<u8>,
    /// The length of its record, if it has one.
    stored_bytes: Option<usize>,
    changed: bool,
}

impl<'k> Editor<'k> {
    pub fn open(txn: &mut Txn, key: &'k [u8]) -> Result<Self> {
        let string = StoredString::open(txn, key)?;
        let existed = string.is_some();
        let length = string.as_ref().map_or(0, StoredString::len);
        let value = string.map_or_else(|| Value::new(Kind::String, ""), |string| string.0);
        let (chunks, wide) = (BTreeMap::new(), BTreeMap::new());
        let max_length = txn.context.max_value_bytes.max(length);
        Ok(Self { key, value, existed, length, max_length, changed: false, chunks, wide })
    }

    pub fn existed(&self) -> bool {
        self.existed
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// The `N` bytes at `offset`, with zeros past the end.
    pub fn read<const N: usize>(&mut self, txn: &Txn, offset: usize) -> [u8; N] {
        let mut out = [0; N];
        self.read_over_zeros(txn, offset, &mut out);
        out
    }

    /// All from `offset` on, which must not be past the end.
    pub fn read_to_end(&mut self, txn: &Txn, offset: usize) -> Vec<u8> {
        let mut out = vec![0; self.length - offset];
        self.read_over_zeros(txn, offset, &mut out);
        out
    }

    /// Starts over from `contents`. The deadline stays.
    pub fn replace(&mut self, contents: Bytes) {
        self.length = contents.len();
        self.changed = true;
        self.value.head = contents;
        self.value.body = None;
        self.chunks.clear();
    }

    /// Pads the string with zeros to at least `length`.
    pub fn grow(&mut self, length: usize) -> Result<()> {
        if length > self.max_length {
            return Err(Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
        }
        self.changed |= length > self.length;
        self.length = self.length.max(length);
        Ok(())
    }

    /// Overwrites the bytes at `offset`, and grows the string to hold them.
    pub fn write(&mut self, txn: &Txn, offset: usize, bytes: &[u8]) -> Result<()> {
        self.grow(offset.saturating_add(bytes.len()))?;
        for (index, within, part) in spans(offset, bytes.len()) {
            let chunk = self.chunk(txn, index);
            chunk.bytes.resize(chunk.bytes.len().max(within.end), 0);
            if chunk.bytes[within.clone()] != bytes[part.clone()] {
                chunk.bytes[within].copy_from_slice(&bytes[part]);
                chunk.changed = true;
                self.changed = true;
            }
        }
        Ok(())
    }

    /// Stores the string unless the edits made no difference, and says whether they did.
    pub fn save_if_changed(self, txn: &mut Txn) -> Result<bool> {
        if self.changed { self.save(txn).map(|()| true) } else { Ok(false) }
    }

    /// Stores the string, with the deadline that it had.
    pub fn save(mut self, txn: &mut Txn) -> Result<()> {
        if self.value.body.is_none() && self.length <= CHUNK_BYTES {
            let mut whole = std::mem::take(&mut self.chunk(txn, 0).bytes);
            whole.resize(self.length, 0);
            txn.put(self.key, Value { head: whole.into(), ..self.value });
            return Ok(());
        }
        let wide_chunks = Shape::of(&self.value).map_or(0, |shape| shape.wide_chunks);
        let mut body = self.value.body.unwrap_or_else(|| {
            for index in 0..self.value.head.len().div_ceil(CHUNK_BYTES) {
                self.chunk(txn, index).changed = true;
            }
            txn.new_body(self.key)
        });
        for (index, chunk) in self.chunks.into_iter().filter(|(_, chunk)| chunk.changed) {
            let suffix = Width::Narrow.suffix(index);
            body.write(txn, &suffix, chunk.stored_bytes, Some(chunk.bytes.into()));
            txn.check_limits()?;
        }
        let head = Shape { length: self.length, wide_chunks, has_narrow: true }.encode();
        txn.put(self.key, Value { head, body: Some(body), ..self.value });
        Ok(())
    }

    fn read_over_zeros(&mut self, txn: &Txn, offset: usize, out: &mut [u8]) {
        for (index, within, part) in spans(offset, out.len()) {
            let bytes = &self.chunk(txn, index).bytes;
            let stored = &bytes[clip(within, bytes.len())];
            out[part][..stored.len()].copy_from_slice(stored);
        }
    }

    fn chunk(&mut self, txn: &Txn, index: usize) -> &mut Chunk {
        self.chunks.entry(index).or_insert_with(|| {
            let Value { body, head, .. } = &self.value;
            let start = index * CHUNK_BYTES;
            let read = |width: Width| body.as_ref()?.get(txn, &width.suffix(start / width.bytes()));
            let stored = read(Width::Narrow);
            let wide_index = start / WIDE_CHUNK_BYTES;
            let (source, start): (&[u8], _) = match (Shape::of(&self.value), &stored) {
                (None, _) => (head, start),
                (_, Some(narrow)) => (narrow, 0),
                (Some(shape), None) if wide_index < shape.wide_chunks => {
                    let read_wide = || read(Width::Wide).unwrap_or_default();
                    let wide = self.wide.entry(wide_index).or_insert_with(read_wide);
                    (wide, start % WIDE_CHUNK_BYTES)
                }
                _ => (&[], 0),
            };
            let bytes = &source[clip(start..start + CHUNK_BYTES, source.len())];
            let stored_bytes = stored.as_ref().map(Bytes::len);
            Chunk { bytes: bytes.to_vec(), stored_bytes, changed: false }
        })
    }
}

/// Cuts `length` bytes at `offset` along chunks: each chunk's index, the range within that chunk,
/// and the same bytes as a range of `0..length`.
fn spans(
    offset: usize,
    length: usize,
) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
    let end = offset + length;
    (offset / CHUNK_BYTES..end.div_ceil(CHUNK_BYTES)).map(move |index| {
        let base = index * CHUNK_BYTES;
        let from = offset.max(base);
        let to = end.min(base + CHUNK_BYTES);
        (index, from - base..to - base, from - offset..to - offset)
    })
}
