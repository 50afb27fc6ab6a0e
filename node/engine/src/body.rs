//! The records of a value that is too large for one.
//!
//! A body is an ordered map from suffixes, which its type chooses, to bytes. It lives under a
//! generation that never repeats, so deleting its key only retires it; the records go later.
//!
//! Invariant: `records` and `bytes` are exact. Writes update them, so a changed body must be
//! stored back in its [`Value`](crate::value::Value).

use bytes::Bytes;
use roost_redis::slot::Slot;

use crate::layout::{Area, Keyspace, NUMBERED_PREFIX_BYTES, RecordKey};
use crate::txn::{Metered, Txn};
use crate::{Direction, KeyRange};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Body {
    pub(crate) keyspace: Keyspace,
    /// The slot of the key that created it. RENAME leaves a body in place, so in a single
    /// tenant this may not be the slot of the key that owns it now: it is then a stray.
    pub(crate) slot: Slot,
    pub(crate) generation: u64,
    pub(crate) records: u64,
    pub(crate) bytes: u64,
}

impl Body {
    pub fn records(&self) -> u64 {
        self.records
    }

    pub fn get(&self, txn: &Txn, suffix: &[u8]) -> Option<Bytes> {
        match txn.catalog_before.has_issued(self.generation) {
            true => txn.read_record(&self.key(suffix)),
            false => txn.read_own_record(&self.key(suffix)),
        }
    }

    /// Suffixes in `start..end` with their values; no `end` means all the rest.
    ///
    /// The store steps over deleted records one by one, so a type that is used as a queue must
    /// remember where its live records begin and end, and pass those bounds.
    pub fn range<'t>(
        &self,
        txn: &'t Txn,
        start: &[u8],
        end: Option<&[u8]>,
        direction: Direction,
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'t> {
        self.walk(txn, start, end, direction)
            .map(|(key, value)| (key.slice(NUMBERED_PREFIX_BYTES..), value))
    }

    /// [`Body::range`] with whole keys, which can lend its records.
    pub(crate) fn walk<'t>(
        &self,
        txn: &'t Txn,
        start: &[u8],
        end: Option<&[u8]>,
        direction: Direction,
    ) -> Metered<'t> {
        let end = end.map_or_else(|| self.key_range().end, |end| self.key(end).into_vec());
        txn.read_records(&KeyRange { start: self.key(start).into_vec(), end }, direction)
    }

    /// Returns the value that it replaced.
    pub fn put(&mut self, txn: &mut Txn, suffix: &[u8], value: Bytes) -> Option<Bytes> {
        let old = self.get(txn, suffix);
        self.write(txn, suffix, old.as_ref().map(Bytes::len), Some(value));
        old
    }

    /// Returns the value that it deleted.
    pub fn delete(&mut self, txn: &mut Txn, suffix: &[u8]) -> Option<Bytes> {
        let old = self.get(txn, suffix)?;
        self.write(txn, suffix, Some(old.len()), None);
        Some(old)
    }

    /// Puts or deletes without a read, for a caller that knows the length of what is there.
    pub fn write(&mut self, txn: &mut Txn, suffix: &[u8], old: Option<usize>, new: Option<Bytes>) {
        self.count(suffix, old, new.as_ref().map(Bytes::len));
        txn.write_record(&self.key(suffix), new);
    }

    /// [`Body::write`] for a copy of `parts`, joined.
    pub fn write_parts(
        &mut self,
        txn: &mut Txn,
        suffix: &[u8],
        old: Option<usize>,
        parts: &[&[u8]],
    ) {
        self.count(suffix, old, Some(parts.iter().map(|part| part.len()).sum()));
        txn.write_parts(&self.key(suffix), parts);
    }

    fn count(&mut self, suffix: &[u8], old: Option<usize>, new: Option<usize>) {
        let size = |length: usize| (NUMBERED_PREFIX_BYTES + suffix.len() + length) as u64;
        self.records = self.records + u64::from(new.is_some()) - u64::from(old.is_some());
        self.bytes = self.bytes + new.map_or(0, size) - old.map_or(0, size);
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        (self.keyspace, self.generation) == (other.keyspace, other.generation)
    }

    pub(crate) fn key_range(&self) -> KeyRange {
        KeyRange::with_prefix(&self.key(&[]))
    }

    /// Where it is listed once it is retired.
    pub(crate) fn garbage_key(&self) -> Vec<u8> {
        self.keyspace.numbered_key(Area::Garbage, self.slot, self.generation, &[])
    }

    pub(crate) fn key(&self, suffix: &[u8]) -> RecordKey {
        self.keyspace.key(Area::Bodies, self.slot.0, &self.generation.to_be_bytes(), suffix)
    }
}
