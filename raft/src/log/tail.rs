//! The newest entries of a group's log, kept in memory.
//!
//! Invariant: every entry that is not on disk yet is here.

use std::collections::VecDeque;

use crate::types::{Entry, entry_bytes};

/// Durable entries stay, for apply and replication, until the tail is larger than this.
const KEPT_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Tail {
    entries: VecDeque<Entry>,
    bytes: usize,
    /// Every entry below this is durable.
    durable_end: u64,
}

impl Tail {
    pub fn first_index(&self) -> Option<u64> {
        self.entries.front().map(|entry| entry.log_id.index)
    }

    pub fn push(&mut self, entry: Entry) {
        self.bytes += entry_bytes(&entry);
        self.entries.push_back(entry);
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
        // The newest entry is about to be applied, however large it is.
        while self.bytes > KEPT_BYTES && self.entries.len() > 1 && self.pop_below(end) {}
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
            self.bytes -= entry_bytes(&entry);
        }
        self.durable_end = self.durable_end.min(end);
    }

    fn pop_below(&mut self, end: u64) -> bool {
        let popped = self.entries.pop_front_if(|entry| entry.log_id.index < end);
        popped.map(|entry| self.bytes -= entry_bytes(&entry)).is_some()
    }
}
