//! The body of a large hash or set: an array without gaps, and an index into it.
//!
//! ```text
//! 'e' position:8   length member  value-length [value]   an element; lengths are varints
//! 'm' member       position, as a varint
//! 'v' member       a value too long for its element
//! ```
//!
//! A removal moves the last element into the gap. Ranges cover only the positions in use, and
//! everything else is a point lookup, so no read ever steps over a deleted record. Records in
//! order of hash would not give that: in a set used as a pool, nearly all of them are tombstones.

use std::ops::Range;

use bytes::Bytes;
use smallvec::SmallVec;

use super::{Entry, Values};
use crate::Direction;
use crate::body::Body;
use crate::codec::{Varint, take_bytes, take_varint};
use crate::txn::{Metered, Txn};

const ELEMENT: u8 = b'e';
const MEMBER: u8 = b'm';
const VALUE: u8 = b'v';

/// A longer value has a record of its own, so that moving an element writes little. Stored data
/// does not depend on this: an element shows its value's absence by ending early.
const MAX_EMBEDDED_VALUE_BYTES: usize = 256;

#[derive(Debug)]
pub struct Dense {
    pub body: Body,
    pub len: u64,
}

struct Element<'a> {
    member: &'a [u8],
    value_bytes: usize,
    embedded: Option<&'a [u8]>,
}

impl<'a> Element<'a> {
    #[inline]
    fn decode(mut record: &'a [u8]) -> Self {
        let member = take_bytes(&mut record);
        let value_bytes = take_varint(&mut record) as usize;
        Self { member, value_bytes, embedded: (record.len() == value_bytes).then_some(record) }
    }

    /// The length of its value's own record, if there is one.
    fn bytes_apart(&self) -> Option<usize> {
        self.embedded.is_none().then_some(self.value_bytes)
    }
}

pub struct Walk<'a> {
    dense: &'a Dense,
    txn: &'a Txn<'a>,
    elements: Metered<'a>,
    values: Values,
    /// The latest value that had a record of its own.
    apart: Bytes,
}

impl Walk<'_> {
    #[inline]
    pub fn next(&mut self) -> Option<(&[u8], &[u8])> {
        let Element { member, embedded, .. } = Element::decode(self.elements.next_borrowed()?.1);
        if embedded.is_none() {
            self.apart = self.dense.value_apart(self.txn, member, self.values);
        }
        Some((member, embedded.unwrap_or(&self.apart)))
    }
}

impl Dense {
    pub fn position(&self, txn: &Txn, member: &[u8]) -> Option<u64> {
        let record = self.body.get(txn, &suffix(MEMBER, member))?;
        Some(take_varint(&mut &record[..]))
    }

    pub fn at(&self, txn: &Txn, position: u64, values: Values) -> Entry {
        let record = self.record(txn, position);
        let Element { member, embedded, .. } = Element::decode(&record);
        let value = match embedded {
            Some(value) => record.slice_ref(value),
            None => self.value_apart(txn, member, values),
        };
        (record.slice_ref(member), value)
    }

    pub fn walk<'a>(&'a self, txn: &'a Txn, positions: Range<u64>, values: Values) -> Walk<'a> {
        let (start, end) = (element_suffix(positions.start), element_suffix(positions.end));
        let elements = self.body.walk(txn, &start, Some(&end), Direction::Forward);
        Walk { dense: self, txn, elements, values, apart: Bytes::new() }
    }

    /// `member` must be new.
    pub fn push(&mut self, txn: &mut Txn, member: &[u8], value: &[u8]) {
        self.body.write_parts(txn, &suffix(MEMBER, member), None, &[&Varint::new(self.len)]);
        self.write_element(txn, self.len, None, member, value);
        self.len += 1;
    }

    pub fn replace(&mut self, txn: &mut Txn, position: u64, value: &[u8]) {
        let old = self.record(txn, position);
        self.write_element(txn, position, Some(&old), Element::decode(&old).member, value);
    }

    /// Returns the member that it removed.
    pub fn swap_remove(&mut self, txn: &mut Txn, position: u64) -> Bytes {
        debug_assert!(position < self.len);
        let record = self.record(txn, position);
        let removed = Element::decode(&record);
        let pointer = Varint::new(position);
        self.body.write(txn, &suffix(MEMBER, removed.member), Some(pointer.len()), None);
        if let Some(bytes) = removed.bytes_apart() {
            self.body.write(txn, &suffix(VALUE, removed.member), Some(bytes), None);
        }

        self.len -= 1;
        let mut last_bytes = record.len();
        if position != self.len {
            let last = self.record(txn, self.len);
            last_bytes = last.len();
            let moved = suffix(MEMBER, Element::decode(&last).member);
            self.body.write_parts(txn, &moved, Some(Varint::new(self.len).len()), &[&pointer]);
            self.body.write(txn, &element_suffix(position), Some(record.len()), Some(last));
        }
        self.body.write(txn, &element_suffix(self.len), Some(last_bytes), None);
        record.slice_ref(removed.member)
    }

    /// Also writes or deletes the value's own record, as needed.
    fn write_element(
        &mut self,
        txn: &mut Txn,
        position: u64,
        old: Option<&[u8]>,
        member: &[u8],
        value: &[u8],
    ) {
        let old_bytes_apart = old.and_then(|old| Element::decode(old).bytes_apart());
        let mut embedded = value;
        if value.len() > MAX_EMBEDDED_VALUE_BYTES {
            embedded = &[];
            self.body.write_parts(txn, &suffix(VALUE, member), old_bytes_apart, &[value]);
        } else if old_bytes_apart.is_some() {
            self.body.write(txn, &suffix(VALUE, member), old_bytes_apart, None);
        }
        let parts = [&Varint::length_of(member), member, &Varint::length_of(value), embedded];
        self.body.write_parts(txn, &element_suffix(position), old.map(<[u8]>::len), &parts);
    }

    fn record(&self, txn: &Txn, position: u64) -> Bytes {
        self.body.get(txn, &element_suffix(position)).expect("an element at every position")
    }

    fn value_apart(&self, txn: &Txn, member: &[u8], values: Values) -> Bytes {
        match values {
            Values::Read => self.body.get(txn, &suffix(VALUE, member)).expect("a long value"),
            Values::Skip => Bytes::new(),
        }
    }
}

fn element_suffix(position: u64) -> [u8; 9] {
    let mut suffix = [ELEMENT; 9];
    suffix[1..].copy_from_slice(&position.to_be_bytes());
    suffix
}

fn suffix(tag: u8, member: &[u8]) -> SmallVec<[u8; 64]> {
    let mut suffix = SmallVec::from_buf_and_len([tag; 64], 1);
    suffix.extend_from_slice(member);
    suffix
}
