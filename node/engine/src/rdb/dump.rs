//! Writing stored values. They take each type's plainest encoding: Redis packs what is small as it
//! loads it.
//!
//! A value is written in batches, and nothing that one batch has read is kept for the next. DUMP
//! has a single batch, within the limits of one command.

mod slots;
mod stream;

use std::ops::Range;

use bytes::Bytes;
use roost_rdb::{Encoder, code};
pub use slots::{Dumped, dump_slots};

use crate::Direction;
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::list::List;
use crate::types::members::{Members, Values};
use crate::types::sorted_set::SortedSet;
use crate::types::string::StoredString;
use crate::value::{Kind, Value};

/// Takes the next bytes, and says whether more are wanted.
pub type Sink<'a> = dyn FnMut(Vec<u8>) -> bool + 'a;

const UNWANTED: Error = Error::new("ERR nobody reads the dump");

/// The code of the key's type, and its value.
pub(crate) fn dump(txn: &mut Txn, key: &Bytes) -> Result<Option<Encoder>> {
    let Some(value) = txn.get(key) else { return Ok(None) };
    let mut out = Output { encoder: Encoder::default(), batch_bytes: usize::MAX, sink: None };
    out.encoder.byte(code_of(value.kind));
    out.value(txn, key, value)?;
    Ok(Some(out.encoder))
}

fn code_of(kind: Kind) -> u8 {
    match kind {
        Kind::String => code::STRING,
        Kind::List => code::LIST,
        Kind::Set => code::SET,
        Kind::SortedSet => code::ZSET_2,
        Kind::Hash => code::HASH,
        Kind::Stream => code::STREAM_3,
    }
}

struct Output<'a> {
    encoder: Encoder,
    /// A batch ends with the element that reaches this.
    batch_bytes: usize,
    sink: Option<&'a mut Sink<'a>>,
}

impl Output<'_> {
    fn value(&mut self, txn: &mut Txn, key: &Bytes, value: Value) -> Result<()> {
        match value.kind {
            Kind::String => self.string(txn, StoredString::from_value(value).expect("a string")),
            Kind::List => {
                let open = || List::of(key, value.clone());
                self.collection(txn, open().len(), |out, txn, ranks| {
                    out.batch(open().range(txn, ranks, Direction::Forward), |encoder, element| {
                        encoder.string(&element);
                    })
                })
            }
            Kind::Set | Kind::Hash => {
                let open = || Members::of(key, value.clone());
                self.collection(txn, open().len(), |out, txn, ranks| {
                    out.batch(open().range(txn, ranks, Values::Read), |encoder, entry| {
                        encoder.string(&entry.0);
                        if value.kind == Kind::Hash {
                            encoder.string(&entry.1);
                        }
                    })
                })
            }
            Kind::SortedSet => {
                let open = || SortedSet::of(key, value.clone());
                self.collection(txn, open().len(), |out, txn, ranks| {
                    // Redis loads them fastest from the highest down.
                    let ranks = 0..ranks.end - ranks.start;
                    out.batch(open().range(txn, ranks, Direction::Backward), |encoder, element| {
                        encoder.string(&element.member);
                        encoder.raw(&element.score.to_le_bytes());
                    })
                })
            }
            Kind::Stream => self.stream(txn, key),
        }
    }

    fn string(&mut self, txn: &mut Txn, string: StoredString) -> Result<()> {
        let length = string.len();
        if length <= self.batch_bytes {
            self.encoder.string(&string.contents(txn)?);
            return self.end_batch(txn);
        }
        self.encoder.length(length as u64);
        for start in (0..length).step_by(self.batch_bytes) {
            self.encoder.raw(&string.read(txn, start..length.min(start + self.batch_bytes))?);
            self.end_batch(txn)?;
        }
        Ok(())
    }

    /// `batch` writes the first of the elements that are left, and says how many.
    fn collection(
        &mut self,
        txn: &mut Txn,
        length: u64,
        batch: impl Fn(&mut Self, &Txn, Range<u64>) -> Result<u64>,
    ) -> Result<()> {
        self.encoder.length(length);
        let mut written = 0;
        while written < length {
            let count = batch(self, txn, written..length)?;
            assert!(count > 0, "a collection is shorter than its head says");
            written += count;
            self.end_batch(txn)?;
        }
        Ok(())
    }

    fn batch<T>(
        &mut self,
        elements: impl Iterator<Item = Result<T>>,
        write: impl Fn(&mut Encoder, T),
    ) -> Result<u64> {
        let mut count = 0;
        for element in elements {
            write(&mut self.encoder, element?);
            count += 1;
            if self.encoder.0.len() >= self.batch_bytes {
                break;
            }
        }
        Ok(count)
    }

    /// With a sink, the next batch has a command's limits to itself.
    fn end_batch(&mut self, txn: &mut Txn) -> Result<()> {
        let Some(sink) = &mut self.sink else { return txn.check_limits() };
        if self.encoder.0.len() >= self.batch_bytes && !sink(std::mem::take(&mut self.encoder.0)) {
            return Err(UNWANTED);
        }
        txn.meter = Default::default();
        Ok(())
    }
}
