//! Samples one table, by cycling through its keys or its expiry index.
//!
//! Keys are in order of hash, so the next few are as good as random ones. Unlike a seek to a random
//! position, this meets every key equally often, however the keys bunch in slots.
//!
//! A round crosses each deleted record once. In a small table with much traffic, those far outnumber
//! the live ones until the store compacts them, so such a table's keys are kept in memory.

use std::collections::BTreeSet;
use std::ops::Bound;

use bytes::Bytes;
use roost_redis::slot::SlotRange;
use roost_runtime::random;

use crate::layout::{Area, Keyspace};
use crate::reclaim::STEP_BYTES;
use crate::txn::Txn;
use crate::{Changes, KeyRange};

#[derive(Debug)]
pub struct Sweep {
    range: KeyRange,
    /// The record key at which the sweep continues.
    cursor: Vec<u8>,
    /// Record keys that were seen or written. They are used while they are as many as the table has.
    known_keys: BTreeSet<Bytes>,
    known_bytes: usize,
    max_known_bytes: usize,
}

impl Sweep {
    pub fn new(keyspace: Keyspace, area: Area, slots: SlotRange) -> Self {
        let start = random::u16(slots.start..slots.end);
        Self {
            range: keyspace.area(area, slots),
            cursor: keyspace.area(area, SlotRange { start, ..slots }).start,
            known_keys: BTreeSet::new(),
            known_bytes: 0,
            max_known_bytes: 0,
        }
    }

    /// Lets the known keys take `bytes`, if a table of `len` records might fit in that.
    pub fn limit_known_keys(&mut self, len: u64, bytes: usize) {
        let might_fit = len <= (bytes / Changes::RECORD_OVERHEAD_BYTES) as u64;
        self.max_known_bytes = if might_fit { bytes } else { 0 };
        if self.known_bytes > self.max_known_bytes {
            self.known_keys.clear();
            self.known_bytes = 0;
        }
    }

    pub fn observe(&mut self, changes: &Changes) {
        for (key, record) in changes.iter() {
            match record {
                _ if !self.range.contains(key) => {}
                Some(_) => self.remember(key),
                None => self.forget(key),
            }
        }
    }

    pub fn forget(&mut self, key: &[u8]) {
        if self.known_keys.remove(key) {
            self.known_bytes -= key.len() + Changes::RECORD_OVERHEAD_BYTES;
        }
    }

    /// The next record keys, of the `len` that there are: `count` of them, unless they are large.
    pub fn next(&mut self, txn: &Txn, len: u64, count: usize) -> Vec<Bytes> {
        let count = len.min(count as u64) as usize;
        let mut keys = Vec::with_capacity(count);
        if self.known_keys.len() as u64 >= len {
            let ahead = (Bound::Included(&self.cursor[..]), Bound::Unbounded);
            let round = self.known_keys.range::<[u8], _>(ahead).chain(&self.known_keys);
            keys.extend(round.take(count).cloned());
        } else {
            let ahead = KeyRange { start: self.cursor.clone(), ..self.range.clone() };
            let behind = KeyRange { end: self.cursor.clone(), ..self.range.clone() };
            let records = [ahead, behind].into_iter().flat_map(|range| txn.stream_records(&range));
            let mut read_bytes = 0;
            for (key, record) in records.take(count) {
                read_bytes += key.len() + record.len();
                self.remember(&key);
                keys.push(key);
                if read_bytes > STEP_BYTES {
                    break;
                }
            }
        }
        if let Some(last) = keys.last() {
            self.cursor = [last, &[0][..]].concat();
        }
        keys
    }

    fn remember(&mut self, key: &[u8]) {
        let bytes = self.known_bytes + key.len() + Changes::RECORD_OVERHEAD_BYTES;
        if bytes <= self.max_known_bytes && !self.known_keys.contains(key) {
            self.known_keys.insert(Bytes::copy_from_slice(key));
            self.known_bytes = bytes;
        }
    }
}
