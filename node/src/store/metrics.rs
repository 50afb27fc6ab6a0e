//! What RocksDB and the node's cache hold, and how close RocksDB is to stalling every tenant's writes.

use std::ops::Range;

use rocksdb::properties;
use roost_telemetry::MetricsSnapshot;

use super::options::{MEMTABLES, STALL_L0_FILES, STALL_PENDING_BYTES};
use super::{Store, property};

/// Each runs from what is normal to where writes stall.
const UNFLUSHED_MEMTABLES: Range<u64> = 1..MEMTABLES as u64;
const L0_FILES: Range<u64> = 8..STALL_L0_FILES as u64;
const PENDING_BYTES: Range<u64> = STALL_PENDING_BYTES / 4..STALL_PENDING_BYTES;

impl Store {
    /// Whether writes wait for a compaction.
    pub fn is_stalled(&self) -> bool {
        property(&self.db, properties::num_files_at_level(0)) >= L0_FILES.end - 1
    }

    /// 0 while flushes and compactions keep up, rising to 1 where writes stall. It reads three
    /// counters under RocksDB's lock, which is never held for I/O.
    pub fn pressure(&self) -> f64 {
        let read = |name| property(&self.db, name);
        let l0_files = properties::num_files_at_level(0);
        part(read(properties::NUM_IMMUTABLE_MEM_TABLE), UNFLUSHED_MEMTABLES)
            .max(part(read(&l0_files), L0_FILES))
            .max(part(read(properties::ESTIMATE_PENDING_COMPACTION_BYTES), PENDING_BYTES))
    }

    pub fn measure(&self, metrics: &mut MetricsSnapshot) {
        let used = self.cache.entries.used_bytes() as f64;
        metrics.gauge("roost_node_cache_bytes", "What the node's cache holds.", &[], used);
        let dirty = self.checkpointer.dirty_bytes() as f64;
        metrics.gauge("roost_node_dirty_bytes", "Applied, but not yet in RocksDB.", &[], dirty);
        let help = "0 while flushes and compactions keep up, and 1 where writes stall.";
        metrics.gauge("roost_rocksdb_write_pressure", help, &[], self.pressure());
        for (name, help, property) in [
            ("roost_rocksdb_table_bytes", "Size of SST files.", "rocksdb.live-sst-files-size"),
            ("roost_rocksdb_blob_bytes", "Size of blob files.", "rocksdb.live-blob-file-size"),
            ("roost_rocksdb_memtable_bytes", "Memtables.", "rocksdb.size-all-mem-tables"),
            ("roost_rocksdb_block_cache_bytes", "The block cache.", "rocksdb.block-cache-usage"),
            ("roost_rocksdb_level0_files", "Files in level 0.", "rocksdb.num-files-at-level0"),
            (
                "roost_rocksdb_pending_compaction_bytes",
                "What compaction has yet to rewrite.",
                "rocksdb.estimate-pending-compaction-bytes",
            ),
        ] {
            if let Ok(Some(value)) = self.db.property_int_value(property) {
                metrics.gauge(name, help, &[], value as f64);
            }
        }
    }
}

fn part(value: u64, range: Range<u64>) -> f64 {
    (value.saturating_sub(range.start) as f64 / (range.end - range.start) as f64).min(1.0)
}
