//! The records under the keys. Every access to them is metered here.

use bytes::Bytes;

use super::Txn;
use crate::error::{Error, Result};
use crate::meter::{self, Meter};
use crate::{Changes, Direction, KeyRange, Layered, View};

impl Txn<'_> {
    /// Claims room for memory that no read accounts for, before it is allocated.
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        self.count_read(bytes);
        self.check_limits()
    }

    /// Fails once the command has read, written or worked too much. A loop whose length depends on
    /// the data must call this as it goes: the check at the end bounds neither memory nor time.
    pub fn check_limits(&self) -> Result<()> {
        if self.meter.held_bytes() > self.context.max_read_bytes {
            return Err(Error::READS_TOO_MUCH);
        }
        self.meter.check()?;
        if self.effects.entry_bytes() > self.context.max_write_bytes {
            return Err(Error::WRITES_TOO_MUCH);
        }
        Ok(())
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
        self.meter.note_full();
        Error::FULL
    }

    pub(crate) fn read_record(&self, key: &[u8]) -> Option<Bytes> {
        let record = self.layered().get(key);
        let size = record.as_ref().map_or(0, Bytes::len);
        self.meter.visit(meter::LOOKUP + (key.len() + size) / meter::COPIED_BYTES);
        self.count_read(size);
        record
    }

    pub(crate) fn read_records<'t>(
        &'t self,
        range: &KeyRange,
        direction: Direction,
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'t> {
        self.metered_range(range, direction, Meter::hold)
    }

    /// [`Txn::read_records`] for a caller that drops them as it goes, so there may be any number.
    pub(crate) fn pass_records<'t>(
        &'t self,
        range: &KeyRange,
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'t> {
        self.metered_range(range, Direction::Forward, Meter::pass)
    }

    fn metered_range<'t>(
        &'t self,
        range: &KeyRange,
        direction: Direction,
        count_bytes: fn(&Meter, usize),
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'t> {
        let meter = &self.meter;
        meter.visit(meter::SEEK);
        let Layered { changes, below } = self.layered();
        changes.lay_over(below.range(range, direction), range, direction).inspect(
            move |(key, value)| {
                let size = key.len() + value.len();
                meter.visit(meter::NEXT_RECORD + size / meter::COPIED_BYTES);
                count_bytes(meter, size + Changes::RECORD_OVERHEAD_BYTES);
            },
        )
    }

    pub(crate) fn write_record(&mut self, key: Bytes, value: Option<Bytes>) {
        self.meter.visit(meter::WRITE);
        self.effects.changes.set(key, value);
    }

    pub(crate) fn drop_range(&mut self, range: KeyRange) {
        self.effects.changes.dropped.push(range);
    }

    pub(crate) fn written_bytes(&self) -> usize {
        self.effects.changes.written_bytes
    }

    fn layered(&self) -> Layered<'_> {
        Layered { changes: &self.effects.changes, below: self.view }
    }

    /// [`Txn::reserve`] for a caller that checks the limits later.
    pub(crate) fn count_read(&self, bytes: usize) {
        self.meter.hold(bytes);
    }
}
