//! What RocksDB and the node's cache hold.

use roost_telemetry::MetricsSnapshot;

use super::Store;

impl Store {
    pub fn measure(&self, metrics: &mut MetricsSnapshot) {
        let used = self.cache.used_bytes() as f64;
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
