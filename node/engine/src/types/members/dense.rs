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

use super::{Entry, Values};
use crate::Direction;
use crate::body::Body;
use crate::codec::{Reader, put_bytes, put_varint};
use crate::txn::Txn;

/// A longer value has a record of its own, so that moving an element writes little. Stored data
/// does not depend on this: an element shows its value's absence by ending early.
const MAX_EMBEDDED_VALUE_BYTES: usize = 256;

#[derive(Debug)]
pub struct Dense {
    pub body: Body,
    pub len: u64,
}

struct Element {
    member: Bytes,
    value_bytes: usize,
    embedded: Option<Bytes>,
}

impl Element {
    fn decode(record: Bytes) -> Self {
        let mut reader = Reader(record);
        let (member, value_bytes) = (reader.bytes(), reader.varint() as usize);
        let embedded = Some(reader.rest()).filter(|rest| rest.len() == value_bytes);
        Self { member, value_bytes, embedded }
    }

    /// The length of its value's own record, if there is one.
    fn bytes_apart(&self) -> Option<usize> {
        self.embedded.is_none().then_some(self.value_bytes)
    }
}

impl Dense {
    pub fn position(&self, txn: &Txn, member: &[u8]) -> Option<u64> {
        self.body.get(txn, &member_suffix(member)).map(|record| Reader(record).varint())
    }

    pub fn at(&self, txn: &Txn, position: u64, values: Values) -> Entry {
        self.entry(txn, self.record(txn, position), values)
    }

    pub fn range<'a>(
        &'a self,
        txn: &'a Txn,
        positions: Range<u64>,
        values: Values,
    ) -> impl Iterator<Item = Entry> + use<'a> {
        let (start, end) = (element_suffix(positions.start), element_suffix(positions.end));
        let records = self.body.range(txn, &start, Some(&end), Direction::Forward);
        records.map(move |(_, record)| self.entry(txn, record, values))
    }

    /// `member` must be new.
    pub fn push(&mut self, txn: &mut Txn, member: &[u8], value: Bytes) {
        self.body.write(txn, &member_suffix(member), None, Some(position_record(self.len)));
        let record = self.store_value(txn, member, None, value);
        self.body.write(txn, &element_suffix(self.len), None, Some(record));
        self.len += 1;
    }

    pub fn replace(&mut self, txn: &mut Txn, position: u64, value: Bytes) {
        let old_record = self.record(txn, position);
        let old = Element::decode(old_record.clone());
        let record = self.store_value(txn, &old.member, old.bytes_apart(), value);
        self.body.write(txn, &element_suffix(position), Some(old_record.len()), Some(record));
    }

    /// Returns the member that it removed.
    pub fn swap_remove(&mut self, txn: &mut Txn, position: u64) -> Bytes {
        let record = self.record(txn, position);
        let removed = Element::decode(record.clone());
        let pointer = position_record(position);
        self.body.write(txn, &member_suffix(&removed.member), Some(pointer.len()), None);
        if let Some(bytes) = removed.bytes_apart() {
            self.body.write(txn, &value_suffix(&removed.member), Some(bytes), None);
        }

        self.len -= 1;
        let mut last_bytes = record.len();
        if position != self.len {
            let last = self.record(txn, self.len);
            last_bytes = last.len();
            let moved = member_suffix(&Element::decode(last.clone()).member);
            self.body.write(txn, &moved, Some(position_record(self.len).len()), Some(pointer));
            self.body.write(txn, &element_suffix(position), Some(record.len()), Some(last));
        }
        self.body.write(txn, &element_suffix(self.len), Some(last_bytes), None);
        removed.member
    }

    /// Writes or deletes the value's own record as needed, and returns the element's record.
    fn store_value(
        &mut self,
        txn: &mut Txn,
        member: &[u8],
        old_bytes_apart: Option<usize>,
        value: Bytes,
    ) -> Bytes {
        let mut record = Vec::new();
        put_bytes(&mut record, member);
        put_varint(&mut record, value.len() as u64);
        let is_apart = value.len() > MAX_EMBEDDED_VALUE_BYTES;
        if !is_apart {
            record.extend_from_slice(&value);
        }
        if is_apart || old_bytes_apart.is_some() {
            self.body.write(txn, &value_suffix(member), old_bytes_apart, is_apart.then_some(value));
        }
        record.into()
    }

    fn record(&self, txn: &Txn, position: u64) -> Bytes {
        self.body.get(txn, &element_suffix(position)).expect("an element at every position")
    }

    fn entry(&self, txn: &Txn, record: Bytes, values: Values) -> Entry {
        let Element { member, embedded, .. } = Element::decode(record);
        let value = embedded.unwrap_or_else(|| match values {
            Values::Read => self.body.get(txn, &value_suffix(&member)).expect("a long value"),
            Values::Skip => Bytes::new(),
        });
        (member, value)
    }
}

fn element_suffix(position: u64) -> [u8; 9] {
    let mut suffix = [b'e'; 9];
    suffix[1..].copy_from_slice(&position.to_be_bytes());
    suffix
}

fn member_suffix(member: &[u8]) -> Vec<u8> {
    [b"m", member].concat()
}

fn value_suffix(member: &[u8]) -> Vec<u8> {
    [b"v", member].concat()
}

fn position_record(position: u64) -> Bytes {
    let mut record = Vec::new();
    put_varint(&mut record, position);
    record.into()
}
