//! Samples one table, by going round and round its keys or its expiry index.
//!
//! Keys are in order of hash, so the next few are as good as random ones. Unlike a seek to a random
//! position, this meets every key equally often, however the keys bunch in slots.
//!
//! A round crosses each deleted record once. In a small table with much traffic, those far outnumber
//! the live ones until the store compacts them, so such a table is sampled from a roster in memory.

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
    /// The record key at which it goes on.
    hand: Vec<u8>,
    /// Record keys that were seen or written. It is used while it has as many as the table.
    roster: BTreeSet<Bytes>,
    roster_bytes: usize,
    max_roster_bytes: usize,
}

impl Sweep {
    pub fn new(keyspace: Keyspace, area: Area, slots: SlotRange) -> Self {
        let start = random::u16(slots.start..slots.end);
        Self {
            range: keyspace.area(area, slots),
            hand: keyspace.area(area, SlotRange { start, ..slots }).start,
            roster: BTreeSet::new(),
            roster_bytes: 0,
            max_roster_bytes: 0,
        }
    }

    /// Allows a roster of `bytes`, if a table of `len` records might fit.
    pub fn allow_roster(&mut self, len: u64, bytes: usize) {
        let might_fit = len <= (bytes / Changes::RECORD_OVERHEAD_BYTES) as u64;
        self.max_roster_bytes = if might_fit { bytes } else { 0 };
        if self.roster_bytes > self.max_roster_bytes {
            (self.roster, self.roster_bytes) = Default::default();
        }
    }

    pub fn observe(&mut self, changes: &Changes) {
        for (key, record) in changes.iter() {
            match record {
                _ if !self.range.contains(key) => {}
                Some(_) => self.enrol(key),
                None => self.forget(key),
            }
        }
    }

    pub fn forget(&mut self, key: &[u8]) {
        if self.roster.remove(key) {
            self.roster_bytes -= key.len() + Changes::RECORD_OVERHEAD_BYTES;
        }
    }

    /// The next record keys, of the `len` that there are: `count` of them, unless they are large.
    pub fn next(&mut self, txn: &Txn, len: u64, count: usize) -> Vec<Bytes> {
        let count = len.min(count as u64) as usize;
        let mut keys = Vec::with_capacity(count);
        if self.roster.len() as u64 >= len {
            let ahead = (Bound::Included(&self.hand[..]), Bound::Unbounded);
            keys.extend(
                self.roster.range::<[u8], _>(ahead).chain(&self.roster).take(count).cloned(),
            );
        } else {
            let ahead = KeyRange { start: self.hand.clone(), ..self.range.clone() };
            let behind = KeyRange { end: self.hand.clone(), ..self.range.clone() };
            let records = [ahead, behind].into_iter().flat_map(|range| txn.pass_records(&range));
            let mut read_bytes = 0;
            for (key, record) in records.take(count) {
                read_bytes += key.len() + record.len();
                self.enrol(&key);
                keys.push(key);
                if read_bytes > STEP_BYTES {
                    break;
                }
            }
        }
        if let Some(last) = keys.last() {
            self.hand = [last, &[0][..]].concat();
        }
        keys
    }

    fn enrol(&mut self, key: &[u8]) {
        let bytes = self.roster_bytes + key.len() + Changes::RECORD_OVERHEAD_BYTES;
        if bytes <= self.max_roster_bytes && !self.roster.contains(key) {
            self.roster.insert(Bytes::copy_from_slice(key));
            self.roster_bytes = bytes;
        }
    }
}
