//! Finds the chunks that hold a range of a string.

use std::ops::Range;

use bytes::Bytes;

use super::clip;
use crate::Direction;
use crate::body::Body;
use crate::txn::Txn;
use crate::value::chunks::{CHUNK_BYTES, Shape, WIDE_CHUNK_BYTES, Width};

/// Stored pieces that do not overlap, in order, each with its offset. They hold all that is stored
/// of `range`, and may hold more.
pub fn covering<'t>(
    txn: &'t Txn,
    body: Body,
    shape: Shape,
    range: Range<usize>,
) -> impl Iterator<Item = (usize, Bytes)> + use<'t> {
    let narrow = move |range: Range<usize>| {
        let may_exist = shape.has_narrow && !range.is_empty();
        may_exist.then(|| narrow_chunks(txn, body, range)).into_iter().flatten()
    };
    let wide_end = shape.wide_chunks * WIDE_CHUNK_BYTES;
    let beyond = range.start.max(wide_end)..range.end;
    let indexes =
        range.start / WIDE_CHUNK_BYTES..range.end.min(wide_end).div_ceil(WIDE_CHUNK_BYTES);
    let patched = indexes.flat_map(move |index| {
        let base = index * WIDE_CHUNK_BYTES;
        let wide = body.get(txn, &Width::Wide.suffix(index)).unwrap_or_default();
        let part = |part: Range<usize>| (base + part.start, wide.slice(clip(part, wide.len())));
        let mut pieces = Vec::new();
        let mut shown_from = 0;
        for (offset, chunk) in narrow(range.start.max(base)..range.end.min(base + WIDE_CHUNK_BYTES))
        {
            pieces.extend([part(shown_from..offset - base), (offset, chunk)]);
            shown_from = offset - base + CHUNK_BYTES;
        }
        pieces.push(part(shown_from..WIDE_CHUNK_BYTES));
        pieces
    });
    patched.chain(narrow(beyond))
}

fn narrow_chunks<'t>(
    txn: &'t Txn,
    body: Body,
    range: Range<usize>,
) -> Box<dyn Iterator<Item = (usize, Bytes)> + 't> {
    let first = range.start / CHUNK_BYTES;
    let end = range.end.div_ceil(CHUNK_BYTES);
    let [start_key, end_key] = [first, end].map(|index| Width::Narrow.suffix(index));
    if end == first + 1 {
        let chunk = body.get(txn, &start_key);
        return Box::new(chunk.map(|chunk| (first * CHUNK_BYTES, chunk)).into_iter());
    }
    let chunks = body.range(txn, &start_key, Some(&end_key), Direction::Forward);
    Box::new(chunks.map(|(suffix, chunk)| {
        let index = u32::from_be_bytes(suffix[..].try_into().expect("a chunk's index"));
        (index as usize * CHUNK_BYTES, chunk)
    }))
}
