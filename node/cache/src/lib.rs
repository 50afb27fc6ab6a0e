//! A size-aware cache that is fair between tenants.
//!
//! An entry's **heat** counts its reads, and its **density** is its heat per byte. A new entry waits
//! in a small window. It moves on to the main part if it is read there, or if its density is above
//! the **threshold**: that of the least dense sixteenth of the main part, which is what eviction
//! takes.
//!
//! - A first read counts in proportion to how often its tenant's first reads have lately been
//!   followed by second ones. In a scan that falls to nothing, so a scan stays in the window. So do
//!   writes.
//! - Heat outlives eviction in a compact history. It fades as the cache misses keys that are read
//!   more than once, and the faster the more popularity drifts.
//! - Half of the cache is reserved, in even shares, for the tenants that are reading. What they do
//!   not use is anyone's.
//!
//! `quick_cache` holds the entries, and runs the clocks of the window and the main part. Its own
//! policy is blind to size, so the threshold and the shares are laid over it, as pins.

mod decay;
mod entry;
mod history;
mod shard;
mod shared;
mod sweep;
mod tenants;

use entry::Lookup;
use parking_lot::{Mutex, MutexGuard};
use shard::Shard;
use smallvec::SmallVec;

/// A shard must be large enough to be a fair sample of the keys.
const MIN_SHARD_BYTES: usize = 16 << 20;
const MIN_LARGE_ENTRIES_PER_SHARD: usize = 64;
const MAX_SHARDS: usize = 256;

/// About as many as a core can have on their way from memory.
pub const WARMED_KEYS: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub capacity_bytes: usize,
    /// Charged for each entry, beyond the size that it is given with. See [`Cache::ENTRY_BYTES`].
    pub overhead_bytes: usize,
    /// Shards are made big enough for many entries of this size. One holds none above an eighth of it.
    pub large_entry_bytes: usize,
    /// Keep it secret from those who choose the keys.
    pub seed: u64,
}

/// Keys in different spaces are different. To forget a whole space, stop using its number.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub space: u64,
    pub name: &'a [u8],
}

impl Key<'_> {
    /// What a stored copy holds on the heap.
    pub fn heap_bytes(&self) -> usize {
        if self.name.len() > entry::SHORT_NAME_BYTES { allocated_bytes(self.name.len()) } else { 0 }
    }
}

/// The size that comes with a value is all that its key and it hold on the heap.
pub struct Cache<V> {
    shards: Box<[Mutex<Shard<V>>]>,
    seed: u64,
}

impl<V: Clone> Cache<V> {
    /// What the cache itself spends on an entry: its slot, its links, and its part of the index and
    /// of the history.
    pub const ENTRY_BYTES: usize = size_of::<(entry::StoredKey, entry::Entry<V>)>() + 16 + 12 + 24;

    pub fn new(config: Config) -> Self {
        let Config { capacity_bytes, overhead_bytes, large_entry_bytes, seed } = config;
        let shard_bytes = large_entry_bytes.saturating_mul(MIN_LARGE_ENTRIES_PER_SHARD);
        let count = (capacity_bytes / shard_bytes.max(MIN_SHARD_BYTES)).clamp(1, MAX_SHARDS);
        let shard = |_| Mutex::new(Shard::new(capacity_bytes / count, overhead_bytes));
        Self { shards: (0..count).map(shard).collect(), seed }
    }

    pub fn get(&self, key: Key) -> Option<V> {
        self.read(key, V::clone)
    }

    /// `look` runs under a lock.
    pub fn read<T>(&self, key: Key, look: impl FnOnce(&V) -> T) -> Option<T> {
        let (mut shard, key) = self.locate(key);
        shard.get(key).map(look)
    }

    /// Prefetches some keys' values into the CPU's cache, by calling `touch` with them. That does
    /// not count as a read. It skips shards that are locked.
    ///
    /// All locks are taken first: a lock between two lookups would keep their waits for memory apart.
    pub fn warm<'k>(&self, keys: impl Iterator<Item = Key<'k>>, touch: impl Fn(&V)) {
        let mut locked = SmallVec::<[(usize, MutexGuard<Shard<V>>); WARMED_KEYS]>::new();
        let mut lookups = SmallVec::<[(usize, u64); WARMED_KEYS]>::new();
        for (shard, key) in keys.take(WARMED_KEYS).map(|key| self.shard_of(key)) {
            if let Some(at) = locked.iter().position(|(known, _)| *known == shard) {
                lookups.push((at, key.hash));
            } else if let Some(guard) = self.shards[shard].try_lock() {
                lookups.push((locked.len(), key.hash));
                locked.push((shard, guard));
            }
        }
        let found = lookups.iter().filter_map(|&(at, hash)| locked[at].1.peek_by_hash(hash));
        SmallVec::<[&V; WARMED_KEYS]>::from_iter(found).into_iter().for_each(touch);
    }

    /// Offers what a miss went on to read. `value` runs only if it is wanted, and excludes every
    /// other call for this key, so it can decline a value that a write has overtaken.
    pub fn fill(&self, tenant: u64, key: Key, bytes: usize, value: impl FnOnce() -> Option<V>) {
        let (mut shard, key) = self.locate(key);
        shard.fill(tenant, key, bytes, value);
    }

    /// Stores a value that was written. A writer looks before it writes, so the latest read
    /// is not counted: writing alone never makes an entry worth keeping.
    pub fn write(&self, tenant: u64, key: Key, bytes: usize, value: impl FnOnce() -> V) {
        let (mut shard, key) = self.locate(key);
        shard.write(tenant, key, bytes, value);
    }

    /// Replaces the key's value, if it has one here.
    pub fn refresh(&self, key: Key, bytes: usize, value: impl FnOnce() -> V) {
        let (mut shard, key) = self.locate(key);
        shard.refresh(key, bytes, value);
    }

    pub fn remove(&self, key: Key) {
        let (mut shard, key) = self.locate(key);
        shard.remove(key);
    }

    /// Takes their reserved shares from the tenants that have not read since the last call.
    pub fn release_idle_shares(&self) {
        self.shards.iter().for_each(|shard| shard.lock().release_idle_shares());
    }

    /// With overhead. Never above the capacity.
    pub fn used_bytes(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().used_bytes()).sum()
    }

    fn locate<'k>(&self, key: Key<'k>) -> (MutexGuard<'_, Shard<V>>, Lookup<'k>) {
        let (shard, key) = self.shard_of(key);
        (self.shards[shard].lock(), key)
    }

    fn shard_of<'k>(&self, key: Key<'k>) -> (usize, Lookup<'k>) {
        let seed = self.seed ^ key.space.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(key.name, seed);
        // A shard's index and history use the bits at either end.
        let shard = (usize::from((hash >> 32) as u16) * self.shards.len()) >> u16::BITS;
        (shard, Lookup { hash, key })
    }
}

/// What jemalloc sets aside for `bytes`: it has four sizes to each doubling, and pads large ones.
pub fn allocated_bytes(bytes: usize) -> usize {
    let class = bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(16));
    if class >= 16 << 10 { class + (4 << 10) } else { class }
}
