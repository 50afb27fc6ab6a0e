//! What the command that this thread is evaluating has cost the store.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// Lookups and ranges that the node's cache answered, and those that it did not.
    pub hits: u32,
    pub misses: u32,
    pub missed_bytes: usize,
}

thread_local! {
    static READING: Cell<Reading> = const { Cell::new(Reading { hits: 0, misses: 0, missed_bytes: 0 }) };
}

pub fn cache_hit() {
    READING.set(Reading { hits: READING.get().hits.saturating_add(1), ..READING.get() });
}

/// For each record that RocksDB returned, or did not find.
pub fn cache_miss(bytes: usize) {
    let Reading { hits, misses, missed_bytes } = READING.get();
    READING.set(Reading {
        hits,
        misses: misses.saturating_add(1),
        missed_bytes: missed_bytes + bytes.max(1),
    });
}

/// Comes before each read from a file. It may wait for a turn in the I/O queue, so the caller must
/// hold no lock.
pub fn disk_read() {
    crate::fair::before_disk_read();
}

/// Starts a new reading.
pub fn take() -> Reading {
    READING.take()
}
