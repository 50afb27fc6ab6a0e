//! How close RocksDB is to stalling writes, which would stall every tenant alike.

use std::ops::Range;

use rocksdb::properties;

use super::Store;
use super::options::{MEMTABLES, STALL_L0_FILES, STALL_PENDING_BYTES};

/// Each runs from what is normal to where writes stall.
const UNFLUSHED_MEMTABLES: Range<u64> = 1..MEMTABLES as u64;
const L0_FILES: Range<u64> = 8..STALL_L0_FILES as u64;
const PENDING_BYTES: Range<u64> = STALL_PENDING_BYTES / 4..STALL_PENDING_BYTES;

impl Store {
    /// Whether writes wait for a compaction.
    pub fn is_stalled(&self) -> bool {
        let files = self.db.property_int_value(properties::num_files_at_level(0));
        files.ok().flatten().is_some_and(|files| files >= L0_FILES.end - 1)
    }

    /// 0 while flushes and compactions keep up, rising to 1 where writes stall. It reads three
    /// counters under RocksDB's lock, which is never held for I/O.
    pub fn pressure(&self) -> f64 {
        let read = |name| self.db.property_int_value(name).ok().flatten().unwrap_or(0);
        let l0_files = properties::num_files_at_level(0);
        part(read(properties::NUM_IMMUTABLE_MEM_TABLE), UNFLUSHED_MEMTABLES)
            .max(part(read(&l0_files), L0_FILES))
            .max(part(read(properties::ESTIMATE_PENDING_COMPACTION_BYTES), PENDING_BYTES))
    }
}

fn part(value: u64, range: Range<u64>) -> f64 {
    (value.saturating_sub(range.start) as f64 / (range.end - range.start) as f64).min(1.0)
}
