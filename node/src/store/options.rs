//! How RocksDB is set up.

use rocksdb::{BlockBasedOptions, Cache, DBCompressionType, Error, LogLevel, Options};

const MEMTABLE_BYTES: usize = 32 << 20;

/// A value this large goes to a blob file, where compaction does not keep rewriting it.
const MIN_BLOB_BYTES: u64 = 32 << 10;

pub fn for_files() -> Options {
    with_tables(BlockBasedOptions::default(), Options::default())
}

pub fn for_database(cache_bytes: usize) -> Result<Options, Error> {
    let cache = Cache::new_lru_cache(cache_bytes);
    let mut tables = BlockBasedOptions::default();
    tables.set_block_cache(&cache);
    // Otherwise indexes and filters grow with the data, outside any budget.
    tables.set_cache_index_and_filter_blocks(true);
    tables.set_pin_l0_filter_and_index_blocks_in_cache(true);

    // Every read pays for the range tombstones in the memtable, so flush when there are many.
    let base = Options::default().get_options_from_string("memtable_max_range_deletions=500")?;
    let mut options = with_tables(tables, base);
    options.create_if_missing(true);
    options.set_atomic_flush(true);
    options.set_write_buffer_size(MEMTABLE_BYTES);
    options.set_max_write_buffer_number(3);
    options.set_memtable_prefix_bloom_ratio(0.02);
    options.set_memtable_whole_key_filtering(true);
    options.set_max_background_jobs(4);
    options.set_bytes_per_sync(1 << 20);
    // A file that is mostly tombstones is compacted even if nothing else calls for it.
    options.add_compact_on_deletion_collector_factory(0, 0, 0.5);
    options.set_enable_blob_files(true);
    options.set_min_blob_size(MIN_BLOB_BYTES);
    options.set_blob_compression_type(DBCompressionType::Lz4);
    options.set_blob_cache(&cache);
    options.set_enable_blob_gc(true);
    options.set_blob_gc_force_threshold(0.5);
    options.set_log_level(LogLevel::Warn);
    options.set_max_log_file_size(8 << 20);
    options.set_keep_log_file_num(4);
    Ok(options)
}

/// LZ4 is the one codec that every build has, so any build opens any other's files.
fn with_tables(mut tables: BlockBasedOptions, mut options: Options) -> Options {
    tables.set_bloom_filter(10.0, false);
    options.set_block_based_table_factory(&tables);
    options.set_compression_type(DBCompressionType::Lz4);
    options
}
