//! How much memory a process allows its work in flight.

use std::fs;

use super::flags::MemorySettings;

/// What a process without a node has, and the least that one with a small cache has.
const PROXY_BYTES: u64 = 256 << 20;
const MIN_BYTES: u64 = 64 << 20;

/// The files that tell a container's limit, under cgroups of version 2 and of version 1.
const LIMIT_FILES: [&str; 2] =
    ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];

impl MemorySettings {
    /// `cache_bytes` is that of the process's node, if it has one.
    pub(super) fn budget_bytes(&self, cache_bytes: Option<u64>) -> usize {
        let limit =
            LIMIT_FILES.iter().find_map(|it| fs::read_to_string(it).ok()?.trim().parse().ok());
        self.work_memory.unwrap_or_else(|| default_bytes(cache_bytes, limit)) as usize
    }
}

fn default_bytes(cache_bytes: Option<u64>, container_bytes: Option<u64>) -> u64 {
    let wanted = cache_bytes.map_or(PROXY_BYTES, |bytes| bytes.max(MIN_BYTES));
    container_bytes.map_or(wanted, |limit| wanted.min(limit / 4))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_follows_the_cache_within_a_quarter_of_the_container() {
        const GIB: u64 = 1 << 30;
        assert_eq!(default_bytes(Some(8 * GIB), None), 8 * GIB);
        assert_eq!(default_bytes(Some(8 * GIB), Some(16 * GIB)), 4 * GIB);
        assert_eq!(default_bytes(Some(1 << 20), None), MIN_BYTES);
        assert_eq!(default_bytes(None, Some(GIB / 2)), GIB / 8);
    }
}
