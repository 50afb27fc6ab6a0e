//! What the binary supplies to the C and C++ libraries in it, by the names that they look up.

#![allow(unsafe_code)]

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Each arena keeps what was freed in it for a while. With jemalloc's defaults, four arenas a core
/// and ten seconds, that is half as much again as the caches.
#[unsafe(export_name = "malloc_conf")]
static ALLOCATOR_SETTINGS: &[u8; 35] = b"narenas_ratio:1,dirty_decay_ms:250\0";

/// A prebuilt RocksDB is for any CPU, so it sums blob files without the CPU's CRC instruction, and
/// that is nearly half the cost of reading a large value. This gives the same sums.
#[cfg(shared_rocksdb)]
#[unsafe(export_name = "_ZN7rocksdb6crc32c6ExtendEjPKcm")]
unsafe extern "C" fn extend_crc32c(sum: u32, data: *const u8, length: usize) -> u32 {
    if length == 0 {
        return sum;
    }
    // SAFETY: RocksDB passes `length` readable bytes.
    crc32c::crc32c_append(sum, unsafe { std::slice::from_raw_parts(data, length) })
}
