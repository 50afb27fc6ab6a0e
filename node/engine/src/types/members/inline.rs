//! A small hash or set, whole in its head, in order of insertion. Lengths are varints.
//!
//! ```text
//! hash   (length member length value)*
//! set    (length member)*
//! ```

use std::ops::Range;

use bytes::Bytes;

use super::Entry;
use crate::codec::{Varint, take_bytes};
use crate::value::Kind;

/// Every edit replicates the whole head, and every lookup walks it.
pub const MAX_BYTES: usize = 1024;
pub const MAX_MEMBERS: usize = 128;

#[derive(Debug)]
pub struct Inline {
    pub head: Bytes,
    pub len: usize,
    has_values: bool,
    /// The total length of the members and the values.
    size_bytes: usize,
}

pub struct Entries<'a> {
    rest: &'a [u8],
    has_values: bool,
}

impl<'a> Iterator for Entries<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let member = (!self.rest.is_empty()).then(|| take_bytes(&mut self.rest))?;
        Some((member, if self.has_values { take_bytes(&mut self.rest) } else { &[] }))
    }
}

impl Inline {
    pub fn new(kind: Kind, head: Bytes) -> Self {
        let has_values = kind == Kind::Hash;
        let (mut len, mut size_bytes) = (0, 0);
        for (member, value) in (Entries { rest: &head, has_values }) {
            len += 1;
            size_bytes += member.len() + value.len();
        }
        Self { head, len, has_values, size_bytes }
    }

    pub fn entries(&self) -> Entries<'_> {
        Entries { rest: &self.head, has_values: self.has_values }
    }

    pub fn at(&self, position: usize) -> Entry {
        let (member, value) = self.entries().nth(position).expect("an entry at the position");
        (self.head.slice_ref(member), self.head.slice_ref(value))
    }

    /// Without a position it adds the entry. Changes nothing, and says so, if it would grow too large.
    pub fn try_write(&mut self, position: Option<usize>, member: &[u8], value: &[u8]) -> bool {
        let end = self.head.len();
        let (span, old_bytes) = position.map_or((end..end, 0), |position| self.locate(position));
        let len = self.len + usize::from(position.is_none());
        let size_bytes = self.size_bytes - old_bytes + member.len() + value.len();
        if len > MAX_MEMBERS || size_bytes > MAX_BYTES {
            return false;
        }
        let value_length =
            if self.has_values { Varint::length_of(value) } else { Varint::default() };
        let before = &self.head[..span.start];
        let after = &self.head[span.end..];
        let parts = [before, &Varint::length_of(member), member, &value_length, value, after];
        *self = Self { head: parts.concat().into(), len, size_bytes, ..*self };
        true
    }

    /// Returns the member.
    pub fn remove(&mut self, position: usize) -> Bytes {
        let (member, _) = self.at(position);
        let (span, old_bytes) = self.locate(position);
        self.head = [&self.head[..span.start], &self.head[span.end..]].concat().into();
        self.len -= 1;
        self.size_bytes -= old_bytes;
        member
    }

    /// Where an entry is in the head, and the size of its member and its value.
    fn locate(&self, position: usize) -> (Range<usize>, usize) {
        let mut entries = self.entries();
        entries.by_ref().take(position).count();
        let start = self.head.len() - entries.rest.len();
        let (member, value) = entries.next().expect("an entry at the position");
        (start..self.head.len() - entries.rest.len(), member.len() + value.len())
    }
}
