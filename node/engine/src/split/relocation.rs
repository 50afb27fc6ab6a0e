//! Moves one stray body to its key's slot, while commands go on reading and writing it.
//!
//! 1. List a new body as garbage, which only this leader knows not to collect.
//! 2. Copy the records in order, a few in each step. Repeat each write behind the cursor.
//! 3. In one write: point the key at the copy, take the copy off the list, and retire the stray.
//!
//! Invariant: below the cursor, the two bodies are equal. From it on, the copy is empty.

use bytes::Bytes;
use roost_redis::limits::MAX_WRITE_BYTES;

use crate::body::Body;
use crate::layout::{self, NUMBERED_PREFIX_BYTES};
use crate::reclaim::{STEP_BYTES, STEP_RECORDS};
use crate::txn::Txn;
use crate::value::Value;
use crate::{Changes, Effects, KeyRange};

#[derive(Debug)]
pub struct Relocation {
    /// Only the places of these two mean anything, not their sizes.
    pub stray: Body,
    pub copy: Body,
    /// A record key of the stray.
    cursor: Vec<u8>,
}

impl Relocation {
    /// `owner` is the record key of the stray's key.
    pub fn begin(txn: &mut Txn, stray: Body, owner: &[u8]) -> Self {
        let slot = layout::slot_in(owner);
        let generation = txn.catalog.new_generation();
        let copy = Body { slot, generation, records: u64::MAX, bytes: u64::MAX, ..stray };
        txn.retire(copy, None);
        Self { stray, copy, cursor: stray.key_range().start }
    }

    /// Repeats a command's writes in the copy. Returns false if they would not fit in one log entry.
    pub fn mirror(&self, effects: &mut Effects) -> bool {
        let copied = KeyRange { start: self.stray.key_range().start, end: self.cursor.clone() };
        let mut mirrored = Changes::default();
        for (key, record) in effects.changes.iter().filter(|(key, _)| copied.contains(key)) {
            mirrored.set(&self.in_copy(key), record.map(Bytes::copy_from_slice));
        }
        let fits = effects.entry_bytes() + mirrored.written_bytes <= MAX_WRITE_BYTES;
        if fits {
            effects.changes.absorb(mirrored);
        }
        fits
    }

    /// Copies some records, and says whether they were the last.
    pub fn advance(&mut self, txn: &mut Txn) -> bool {
        let rest = KeyRange { start: self.cursor.clone(), end: self.stray.key_range().end };
        let mut copied = Changes::default();
        let mut is_done = true;
        for (key, record) in txn.stream_records(&rest) {
            if copied.len() == STEP_RECORDS || copied.written_bytes > STEP_BYTES {
                self.cursor = key.to_vec();
                is_done = false;
                break;
            }
            copied.set(&self.in_copy(&key), Some(record));
        }
        txn.effects.changes.absorb(copied);
        is_done
    }

    /// No client can tell, so this touches no watch, and no count changes.
    pub fn switch_over(self, txn: &mut Txn, owner: Bytes, mut value: Value) {
        let body = value.body.as_mut().expect("the stray");
        debug_assert!(body.is_same(&self.stray));
        txn.retire(*body, None);
        *body = Body { slot: self.copy.slot, generation: self.copy.generation, ..*body };
        value.encode(|parts| txn.write_parts(&owner, parts));
        txn.write_record(&self.copy.garbage_key(), None);
    }

    fn in_copy(&self, key: &[u8]) -> layout::RecordKey {
        self.copy.key(&key[NUMBERED_PREFIX_BYTES..])
    }
}
