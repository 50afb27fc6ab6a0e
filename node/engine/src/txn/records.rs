//! The records under the keys. Every access to them is metered here.

use bytes::Bytes;

use super::Txn;
use crate::error::{Error, Result};
use crate::meter::{self, Meter};
use crate::{Changes, Direction, KeyRange, Layered, Records, View};

/// [`Records`] that count against the command's limits.
pub struct Metered<'t> {
    records: Records<'t>,
    meter: &'t Meter,
    is_kept: bool,
}

impl Metered<'_> {
    #[inline]
    pub fn next_borrowed(&mut self) -> Option<(&[u8], &[u8])> {
        let (key, value) = self.records.next_borrowed()?;
        count_record(self.meter, self.is_kept, key.len() + value.len());
        Some((key, value))
    }
}

impl Iterator for Metered<'_> {
    type Item = (Bytes, Bytes);

    fn next(&mut self) -> Option<Self::Item> {
        let (key, value) = self.records.next()?;
        count_record(self.meter, self.is_kept, key.len() + value.len());
        Some((key, value))
    }
}

#[inline]
fn count_record(meter: &Meter, is_kept: bool, size: usize) {
    meter.visit(meter::NEXT_RECORD + size / meter::COPIED_BYTES);
    match is_kept {
        true => meter.hold(size + Changes::RECORD_OVERHEAD_BYTES),
        false => meter.count_streamed(size + Changes::RECORD_OVERHEAD_BYTES),
    }
}

impl Txn<'_> {
    /// Claims room for memory that no read accounts for, before it is allocated.
    #[inline]
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        self.meter.hold(bytes);
        self.check_limits()
    }

    /// Fails now if reads of `bytes` more would fail later.
    pub fn check_read(&self, bytes: usize) -> Result<()> {
        let held_bytes = self.meter.held_bytes();
        let result = self.reserve(bytes);
        if result.is_ok() {
            self.meter.forget_down_to(held_bytes);
        }
        result
    }

    /// Fails once the command has read, written or worked too much. A loop whose length depends on
    /// the data must call this as it goes: the check at the end bounds neither memory nor time.
    #[inline]
    pub fn check_limits(&self) -> Result<()> {
        if self.meter.held_bytes() > self.context.max_read_bytes {
            return Err(Error::READS_TOO_MUCH);
        }
        self.meter.check()?;
        let entry_bytes = self.effects.entry_bytes();
        if entry_bytes > self.context.max_write_bytes {
            return Err(Error::WRITES_TOO_MUCH);
        }
        self.meter.check_memory(self.context.memory, self.outer_entry_bytes + entry_bytes)
    }

    /// For a string or an element that is about to be stored.
    pub fn allow_value(&self, length: usize) -> Result<()> {
        let limit = self.context.max_value_bytes;
        if length <= limit {
            return Ok(());
        }
        Err(Error::built(format!(
            "ERR a value may be {limit} bytes long at most; nothing was changed. \
             Split it, or ask your operator to raise --max-value-size"
        )))
    }

    /// The error for a command that would add data while [`Context::is_full`](crate::Context).
    pub(crate) fn refuse_as_full(&self) -> Error {
        if self.context.is_disk_full {
            return Error::DISK_FULL;
        }
        self.meter.was_full.set(true);
        Error::FULL
    }

    pub(crate) fn read_record(&self, key: &[u8]) -> Option<Bytes> {
        self.count_lookup(key, self.layered().get(key))
    }

    /// For a key that only this command can have written.
    pub(crate) fn read_own_record(&self, key: &[u8]) -> Option<Bytes> {
        self.count_lookup(key, self.effects.changes.get(key).flatten())
    }

    fn count_lookup(&self, key: &[u8], record: Option<Bytes>) -> Option<Bytes> {
        let size = record.as_ref().map_or(0, Bytes::len);
        self.meter.visit(meter::LOOKUP + (key.len() + size) / meter::COPIED_BYTES);
        self.meter.hold(size);
        record
    }

    pub(crate) fn read_records(&self, range: &KeyRange, direction: Direction) -> Metered<'_> {
        self.meter.visit(meter::SEEK);
        let Layered { changes, below } = self.layered();
        let records = changes.lay_over(below.range(range, direction), range, direction);
        Metered { records, meter: &self.meter, is_kept: true }
    }

    /// [`Txn::read_records`] for a caller that drops them as it goes, so there may be any number.
    pub(crate) fn stream_records(&self, range: &KeyRange) -> Metered<'_> {
        Metered { is_kept: false, ..self.read_records(range, Direction::Forward) }
    }

    pub(crate) fn write_record(&mut self, key: &[u8], value: Option<Bytes>) {
        self.meter.visit(meter::WRITE);
        self.effects.changes.set(key, value);
    }

    pub(crate) fn write_parts(&mut self, key: &[u8], parts: &[&[u8]]) {
        self.meter.visit(meter::WRITE);
        self.effects.changes.put(key, parts);
    }

    pub(crate) fn written_bytes(&self) -> usize {
        self.effects.changes.written_bytes
    }

    fn layered(&self) -> Layered<'_> {
        Layered { changes: &self.effects.changes, below: self.view }
    }
}
