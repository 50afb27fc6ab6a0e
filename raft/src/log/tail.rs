//! The newest entries of a group's log, kept in memory.
//!
//! Invariant: every entry that is not on disk yet is here.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::types::{Entry, LARGE_APPEND_BYTES, entry_bytes};

/// Durable entries stay, for apply and replication, until the tail is larger than this.
const KEPT_BYTES: usize = 4 << 20;

/// Once all groups' tails hold this much, each keeps only what it costs little to keep.
const KEPT_BYTES_IN_ALL: usize = 32 << 20;

pub struct Tail {
    entries: VecDeque<Entry>,
    bytes: usize,
    bytes_in_all: Arc<AtomicUsize>,
    /// Every entry below this is durable.
    durable_end: u64,
}

impl Tail {
    pub fn new(bytes_in_all: Arc<AtomicUsize>) -> Self {
        Self { entries: VecDeque::new(), bytes: 0, bytes_in_all, durable_end: 0 }
    }

    pub fn first_index(&self) -> Option<u64> {
        self.entries.front().map(|entry| entry.log_id.index)
    }

    pub fn push(&mut self, entry: Entry) {
        self.bytes += entry_bytes(&entry);
        self.bytes_in_all.fetch_add(entry_bytes(&entry), Ordering::Relaxed);
        self.entries.push_back(entry);
    }

    /// Keeps the log's last entry, which was read from disk, unless it is here already.
    pub fn preload(&mut self, last: Entry) {
        if self.entries.is_empty() {
            self.durable_end = last.log_id.index + 1;
            self.push(last);
        }
    }

    pub fn is_durable(&self) -> bool {
        self.entries.back().is_none_or(|last| last.log_id.index < self.durable_end)
    }

    pub fn shrink(&mut self) {
        self.entries.shrink_to_fit();
    }

    /// At least one entry, if the tail has `start`.
    pub fn read(&self, start: u64, end: u64, max_bytes: usize) -> Vec<Entry> {
        let Some(skipped) = self.first_index().and_then(|first| start.checked_sub(first)) else {
            return Vec::new();
        };
        let mut size = 0;
        let wanted = |entry: &&Entry| {
            let had_room = size < max_bytes;
            size += entry_bytes(entry);
            had_room && entry.log_id.index < end
        };
        self.entries.iter().skip(skipped as usize).take_while(wanted).cloned().collect()
    }

    pub fn mark_durable(&mut self, end: u64) {
        self.durable_end = end;
        while self.is_too_large() && self.pop_below(end) {}
    }

    fn is_too_large(&self) -> bool {
        if self.bytes_in_all.load(Ordering::Relaxed) > KEPT_BYTES_IN_ALL {
            self.bytes > LARGE_APPEND_BYTES
        } else {
            // The newest entry is about to be applied, however large it is.
            self.bytes > KEPT_BYTES && self.entries.len() > 1
        }
    }

    /// Frees the entries below `end` that can be read from disk.
    pub fn release(&mut self, end: u64) {
        while self.pop_below(end.min(self.durable_end)) {}
    }

    pub fn purge(&mut self, end: u64) {
        while self.pop_below(end) {}
    }

    pub fn truncate(&mut self, end: u64) {
        while let Some(entry) = self.entries.pop_back_if(|entry| entry.log_id.index >= end) {
            self.discount(entry_bytes(&entry));
        }
        self.durable_end = self.durable_end.min(end);
    }

    fn pop_below(&mut self, end: u64) -> bool {
        let popped = self.entries.pop_front_if(|entry| entry.log_id.index < end);
        popped.map(|entry| self.discount(entry_bytes(&entry))).is_some()
    }

    fn discount(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.bytes_in_all.fetch_sub(bytes, Ordering::Relaxed);
    }
}

impl Drop for Tail {
    fn drop(&mut self) {
        self.discount(self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use openraft::EntryPayload;
    use roost_proto::raft::Position;

    use super::*;
    use crate::types::{Data, WireForm};

    #[test]
    fn all_tails_together_keep_a_bounded_amount_of_what_is_durable() {
        let in_all = Arc::new(AtomicUsize::new(0));
        let value = bytes::Bytes::from(vec![0; 5 << 20]);
        let log_id = WireForm::from_wire(Position { term: 1, index: 2 });
        let written = |_| {
            let mut tail = Tail::new(in_all.clone());
            tail.push(Entry { log_id, payload: EntryPayload::Normal(Data(value.clone())) });
            tail.mark_durable(2);
            assert_eq!(tail.first_index(), Some(2), "it is not on disk yet");
            tail.mark_durable(3);
            tail
        };
        let tails: Vec<_> = (0..20).map(written).collect();
        assert_eq!(tails.iter().filter_map(Tail::first_index).count(), 6);
        drop(tails);
        assert_eq!(in_all.load(Ordering::Relaxed), 0);
    }
}
