//! What the command that this thread is evaluating has cost the store.

use std::cell::Cell;
use std::time::Duration;

use roost_runtime::time::Instant;

#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// Lookups and ranges that the node's cache answered, and those that it did not.
    pub hits: u32,
    pub misses: u32,
    pub missed_bytes: usize,
}

thread_local! {
    static READING: Cell<Reading> = const { Cell::new(Reading { hits: 0, misses: 0, missed_bytes: 0 }) };
    /// When the read from a file that is under way began, and how long those before it took.
    static DISK_SINCE: Cell<Option<Instant>> = const { Cell::new(None) };
    static DISK_TIME: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

pub fn cache_hit() {
    READING.set(Reading { hits: READING.get().hits.saturating_add(1), ..READING.get() });
}

/// For each record that RocksDB returned, or did not find.
pub fn cache_miss(bytes: usize) {
    end_disk_read();
    let Reading { hits, misses, missed_bytes } = READING.get();
    READING.set(Reading {
        hits,
        misses: misses.saturating_add(1),
        missed_bytes: missed_bytes + bytes.max(1),
    });
}

/// Comes before each read from a file. It may wait for a slot in the I/O layer, so the caller must
/// hold no lock. Brief work is interrupted instead.
pub fn disk_read() {
    roost_engine::interrupt_if_brief();
    DISK_SINCE.set(DISK_SINCE.get().or_else(|| Some(Instant::now())));
    crate::fair::before_disk_read();
}

fn end_disk_read() {
    if let Some(since) = DISK_SINCE.take() {
        DISK_TIME.set(DISK_TIME.get() + since.elapsed());
    }
}

/// Since the last call. It includes the wait in the I/O queue.
pub fn take_disk_time() -> Duration {
    end_disk_read();
    DISK_TIME.take()
}

/// Starts a new reading.
pub fn take() -> Reading {
    READING.take()
}
