//! Reading and writing the records of a [`Body`].

use bytes::Bytes;

use super::{Metered, Txn};
use crate::body::Body;
use crate::layout::NUMBERED_PREFIX_BYTES;
use crate::{Direction, KeyRange};

impl Body {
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

    /// [`Body::range`] with whole record keys, for a caller that borrows the records.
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

    /// Puts or deletes a record. `old` is the length of the one that is there, which saves a read.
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
}
