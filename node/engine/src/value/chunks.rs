//! The head of a chunked string, and the keys of its chunks. Stored data depends on both widths.

use bytes::Bytes;
use smallvec::SmallVec;

use super::{Kind, Value};
use crate::codec::{Reader, put_varints};

pub const CHUNK_BYTES: usize = 4 << 10;

/// Enough for a blob file. Reading one byte of a wide chunk reads it all, so it is no wider.
pub const WIDE_CHUNK_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Width {
    Narrow,
    Wide,
}

impl Width {
    pub fn bytes(self) -> usize {
        if self == Self::Wide { WIDE_CHUNK_BYTES } else { CHUNK_BYTES }
    }

    pub fn suffix(self, index: usize) -> SmallVec<[u8; 5]> {
        let tag = (self == Self::Wide).then_some(b'w');
        tag.into_iter().chain((index as u32).to_be_bytes()).collect()
    }
}

/// The head of a chunked string.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub length: usize,
    /// No wide chunk has this index or a higher one.
    pub wide_chunks: usize,
    pub has_narrow: bool,
}

impl Shape {
    /// With chunks of only one width.
    pub fn new(length: usize, width: Width) -> Self {
        let has_narrow = width == Width::Narrow;
        let wide_chunks = if has_narrow { 0 } else { length.div_ceil(WIDE_CHUNK_BYTES) };
        Self { length, wide_chunks, has_narrow }
    }

    pub fn of(value: &Value) -> Option<Self> {
        (value.kind == Kind::String && value.body.is_some()).then(|| {
            let mut head = Reader(value.head.clone());
            let length = head.varint() as usize;
            let wide_chunks = head.varint() as usize;
            Self { length, wide_chunks, has_narrow: head.byte() == 1 }
        })
    }

    pub fn encode(self) -> Bytes {
        let mut head = Vec::new();
        put_varints(&mut head, [self.length as u64, self.wide_chunks as u64]);
        head.push(self.has_narrow.into());
        head.into()
    }
}
