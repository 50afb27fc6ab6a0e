//! How RocksDB is set up, and how memory is divided.

use std::sync::Arc;

use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, DBCompressionType, Env, Error, InfoLogger,
    LogLevel, Options,
};

use super::damage::Findings;

/// One that takes writes, and two that are being flushed.
pub const MEMTABLES: usize = 3;
const MIN_MEMTABLE_BYTES: usize = 4 << 20;
const MAX_MEMTABLE_BYTES: usize = 128 << 20;

pub const STALL_L0_FILES: i32 = 20;
pub const STALL_PENDING_BYTES: u64 = 64 << 30;

/// A value this large goes to a blob file, where compaction does not keep rewriting it.
pub const MIN_BLOB_BYTES: u64 = 32 << 10;
const BLOB_FILE_BYTES: u64 = 64 << 20;

/// Files are sent to the disk in pieces of this size, so that the log's fsync never waits behind more.
const WRITEBACK_BYTES: u64 = 256 << 10;

/// In sixteenths: seven are for the node's cache, three for RocksDB's blocks, indexes and filters, and
/// one for each memtable. Two are for dirty records, and one is left for writes on their way to the log.
///
/// Blocks and memtables do not share: what the allocator gets back from one seldom fits the other.
pub struct Budget {
    pub node_cache_bytes: usize,
    pub dirty_bytes: usize,
    block_bytes: usize,
    memtable_bytes: usize,
}

impl Budget {
    pub fn divide(bytes: usize) -> Self {
        let memtable_bytes = (bytes / 16).clamp(MIN_MEMTABLE_BYTES, MAX_MEMTABLE_BYTES);
        Self {
            node_cache_bytes: bytes / 16 * 7,
            dirty_bytes: (bytes / 16 * 2).max(MIN_MEMTABLE_BYTES),
            block_bytes: bytes / 16 * 3,
            memtable_bytes,
        }
    }
}

pub fn for_files() -> Options {
    with_tables(BlockBasedOptions::default(), Options::default())
}

pub fn for_database(budget: &Budget, findings: Arc<Findings>) -> Result<Options, Error> {
    let cache = Cache::new_lru_cache(budget.block_bytes);
    let mut tables = BlockBasedOptions::default();
    tables.set_block_cache(&cache);
    // Otherwise indexes and filters grow with the data, outside any budget.
    tables.set_cache_index_and_filter_blocks(true);
    tables.set_pin_top_level_index_and_filter(true);
    tables.set_pin_l0_filter_and_index_blocks_in_cache(true);

    // Every read pays for the range tombstones in the memtable, so flush when there are many.
    let base = Options::default().get_options_from_string(
        "memtable_max_range_deletions=500;strict_bytes_per_sync=true;avoid_flush_during_shutdown=true",
    )?;
    let mut options = with_tables(tables, base);
    options.create_if_missing(true);
    options.set_atomic_flush(true);
    options.set_write_buffer_size(budget.memtable_bytes);
    options.set_max_write_buffer_number(MEMTABLES as i32);
    options.set_memtable_prefix_bloom_ratio(0.02);
    options.set_memtable_whole_key_filtering(true);

    // This is the pool for compactions. Flushes keep their priority, as writes wait for them.
    let mut env = Env::new()?;
    env.lower_thread_pool_cpu_priority();
    options.set_env(&env);
    options.set_max_background_jobs(4);
    options.set_level_zero_slowdown_writes_trigger(STALL_L0_FILES);
    options.set_soft_pending_compaction_bytes_limit(STALL_PENDING_BYTES as usize);
    options.set_bytes_per_sync(WRITEBACK_BYTES);
    options.set_writable_file_max_buffer_size(WRITEBACK_BYTES);
    // A file that is mostly tombstones is compacted even if nothing else calls for it.
    options.add_compact_on_deletion_collector_factory(0, 0, 0.5);

    // There is no cache of blobs: the node's holds them, and knows which are worth their size.
    options.set_enable_blob_files(true);
    options.set_min_blob_size(MIN_BLOB_BYTES);
    options.set_blob_file_size(BLOB_FILE_BYTES);
    options.set_blob_compression_type(DBCompressionType::Lz4);
    // Collection is off until the compactor turns it on, and then does not wait for writes.
    options.set_blob_gc_force_threshold(0.0);

    // Gives a little data the layout of a lot: many files, on several levels.
    if roost_runtime::failpoint::is_planted("small-files") {
        options.set_write_buffer_size(1 << 20);
        options.set_target_file_size_base(32 << 10);
        options.set_level_zero_file_num_compaction_trigger(1);
        options.set_min_blob_size(900);
    }

    // Otherwise one damaged file keeps it from opening, and from writing once a compaction has met
    // that. Checksums are verified all the same.
    options.set_paranoid_checks(false);
    // Only its log tells of damage that a compaction has met.
    options.set_log_level(LogLevel::Warn);
    options.set_info_logger(InfoLogger::new_callback_logger(LogLevel::Warn, move |level, line| {
        // Without those checks it would try again for ever, while the node applies nothing.
        if line.contains("background flush error") {
            roost_runtime::fatal::stop(format_args!("cannot write its data: {line}"));
        }
        findings.note(line);
        if matches!(level, LogLevel::Error | LogLevel::Fatal) {
            tracing::warn!("RocksDB: {line}");
        }
    }));
    Ok(options)
}

/// LZ4 is the one codec that every build has, so any build opens any other's files.
fn with_tables(mut tables: BlockBasedOptions, mut options: Options) -> Options {
    tables.set_bloom_filter(10.0, false);
    // In pieces, so that a miss in the cache reads 4 KiB and not a file's whole index or filter.
    tables.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    tables.set_partition_filters(true);
    tables.set_index_block_restart_interval(8);
    options.set_block_based_table_factory(&tables);
    options.set_compression_type(DBCompressionType::Lz4);
    options
}
