//! One replica's use of the node's cache, which holds records by key, absent ones too.
//!
//! Invariant: an entry is what RocksDB holds. Every write of the replica goes through
//! [`ReplicaCache::begin_write`], and a miss fills the cache only if no write began since it looked.
//!
//! Entries are filed under the replica's **stamp**, a number that never repeats. So a new stamp
//! forgets them all at once, and a replica that takes over slots never sees their last owner's.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use roost_cache::{Cache, Config, Key, allocated_bytes};
use roost_engine::layout::{Area, Keyspace, NUMBERED_PREFIX_BYTES};
use roost_proto::TenantId;
use roost_runtime::fatal::uncontained;
use roost_runtime::random;

const AREA_OFFSET: usize = size_of::<Keyspace>();

/// What `Bytes` allocates to count its clones.
const SHARED_HEADER_BYTES: usize = 32;

/// A chunk of a long string.
const LARGE_RECORD_BYTES: usize = 64 << 10;

/// Up to here, copying a record for each reader costs less than counting them.
const MAX_COPIED_BYTES: usize = 1280;

#[derive(Clone)]
pub enum Record {
    Absent,
    Copied(Box<[u8]>),
    Shared(Bytes),
}

impl Record {
    /// `share` gives the same bytes, in an allocation of their own.
    fn new(value: Option<&[u8]>, share: impl FnOnce(&[u8]) -> Bytes) -> Self {
        match value {
            None => Self::Absent,
            Some(value) if value.len() <= MAX_COPIED_BYTES => Self::Copied(value.into()),
            Some(value) => Self::Shared(share(value)),
        }
    }

    fn value(&self) -> Option<Bytes> {
        match self {
            Self::Absent => None,
            Self::Copied(value) => Some(Bytes::copy_from_slice(value)),
            Self::Shared(value) => Some(value.clone()),
        }
    }
}

pub struct NodeCache {
    pub entries: Cache<Record>,
    spaces: AtomicU64,
}

impl NodeCache {
    pub fn new(capacity_bytes: usize) -> Self {
        let overhead_bytes = Cache::<Record>::ENTRY_BYTES;
        let config = Config {
            capacity_bytes,
            overhead_bytes,
            large_entry_bytes: LARGE_RECORD_BYTES,
            seed: random::u64(..),
        };
        Self { entries: Cache::new(config), spaces: AtomicU64::new(0) }
    }

    fn new_space(&self) -> u64 {
        self.spaces.fetch_add(1, Relaxed)
    }
}

/// The prefix of the body that `key` is a record of.
pub fn body_of(key: &[u8]) -> Option<&[u8; NUMBERED_PREFIX_BYTES]> {
    key.first_chunk().filter(|prefix| prefix[AREA_OFFSET] == Area::Bodies as u8)
}

/// The other areas are only ever read as ranges.
pub fn is_cached_data(key: &[u8]) -> bool {
    key.get(AREA_OFFSET).is_some_and(|area| [Area::Keys as u8, Area::Bodies as u8].contains(area))
}

/// Scripts and functions. The rest of a partition's state is read once, by a new leader.
pub fn is_cached_state(key: &[u8]) -> bool {
    key.starts_with(&Keyspace::PARTITION.0.to_be_bytes())
}

/// Taken before a miss reads RocksDB.
#[derive(Clone, Copy)]
pub struct Generation(u64);

pub struct ReplicaCache {
    node: Arc<NodeCache>,
    tenant: TenantId,
    stamp: AtomicU64,
    /// Writes that have begun, and those that have ended.
    begun: AtomicU64,
    ended: AtomicU64,
    is_bypassed: AtomicBool,
    is_leading: AtomicBool,
}

impl ReplicaCache {
    pub fn new(node: Arc<NodeCache>, tenant: TenantId) -> Self {
        Self {
            stamp: AtomicU64::new(node.new_space()),
            node,
            tenant,
            begun: AtomicU64::new(0),
            ended: AtomicU64::new(0),
            is_bypassed: AtomicBool::new(false),
            is_leading: AtomicBool::new(false),
        }
    }

    pub fn set_use(&self, bypass: bool, is_leading: bool) {
        self.is_bypassed.store(bypass, Relaxed);
        self.is_leading.store(is_leading, Relaxed);
    }

    pub fn is_bypassed(&self) -> bool {
        self.is_bypassed.load(Relaxed)
    }

    pub fn record_key<'k>(&self, name: &'k [u8]) -> Key<'k> {
        Key { space: self.stamp.load(SeqCst), name }
    }

    /// `Some(None)` means that there is no such record.
    pub fn get(&self, key: Key) -> Option<Option<Bytes>> {
        uncontained(|| self.node.entries.read(key, Record::value))
    }

    pub fn warm<'k>(&self, names: impl Iterator<Item = &'k [u8]>) {
        const LINE_BYTES: usize = 64;
        self.node.entries.warm(names.map(|name| self.record_key(name)), |record| {
            if let Record::Copied(value) = record {
                let lines = value.iter().step_by(LINE_BYTES).take(4).chain(value.last());
                lines.for_each(|&byte| _ = std::hint::black_box(byte));
            }
        });
    }

    pub fn generation(&self) -> Generation {
        Generation(self.ended.load(SeqCst))
    }

    /// `value` gives `length` bytes in an allocation of their own, or it would pin a larger one.
    pub fn fill(
        &self,
        generation: Generation,
        key: Key,
        length: usize,
        value: impl FnOnce() -> Option<Bytes>,
    ) {
        let record = || {
            let value = value();
            Record::new(value.as_deref(), |_| value.clone().unwrap_or_default())
        };
        let unless_overtaken = || (self.begun.load(SeqCst) == generation.0).then(record);
        let bytes = size_bytes(key, length);
        uncontained(|| self.node.entries.fill(self.tenant.0, key, bytes, unless_overtaken));
    }

    pub fn fill_record(&self, generation: Generation, key: Key, value: &Option<Bytes>) {
        self.fill(generation, key, value.as_ref().map_or(0, Bytes::len), || value.clone());
    }

    /// The space for ranges of a body, until it is next written. `None` if the cache has no room.
    pub fn body_space(
        &self,
        generation: Generation,
        body: &[u8; NUMBERED_PREFIX_BYTES],
    ) -> Option<u64> {
        let name = space_name(body);
        let key = self.record_key(&name);
        if let Some(space) = self.get(key) {
            return space?.first_chunk().copied().map(u64::from_le_bytes);
        }
        let mut space = None;
        self.fill(generation, key, size_of::<u64>(), || {
            Some(Bytes::copy_from_slice(&space.insert(self.node.new_space()).to_le_bytes()))
        });
        space
    }

    /// The result must live until RocksDB has the write.
    pub fn begin_write(&self) -> CacheWrite<'_> {
        self.begun.fetch_add(1, SeqCst);
        CacheWrite { cache: self, last_body: None }
    }
}

pub struct CacheWrite<'a> {
    cache: &'a ReplicaCache,
    last_body: Option<[u8; NUMBERED_PREFIX_BYTES]>,
}

impl CacheWrite<'_> {
    /// Only a leader adds entries, as only there is a write likely to be read back soon. Chunks of long
    /// strings are not worth a copy until they are read.
    pub fn set(&mut self, name: &[u8], value: Option<&[u8]>) {
        let cache = self.cache;
        let body = body_of(name);
        let entries = &cache.node.entries;
        let key = cache.record_key(name);
        if let Some(body) = body.filter(|&&body| self.last_body.replace(body) != Some(body)) {
            entries.remove(cache.record_key(&space_name(body)));
        }
        let bytes = size_bytes(key, value.map_or(0, <[u8]>::len));
        let copy = || Record::new(value, Bytes::copy_from_slice);
        // A deleted key is often asked for again; a deleted element seldom.
        if cache.is_bypassed() || (value.is_none() && body.is_some()) {
            entries.remove(key);
        } else if cache.is_leading.load(Relaxed) && bytes < LARGE_RECORD_BYTES {
            entries.write(cache.tenant.0, key, bytes, copy);
        } else {
            entries.refresh(key, bytes, copy);
        }
    }

    pub fn forget_all(&mut self) {
        self.cache.stamp.store(self.cache.node.new_space(), SeqCst);
    }
}

impl Drop for CacheWrite<'_> {
    fn drop(&mut self) {
        self.cache.ended.fetch_add(1, SeqCst);
    }
}

/// In an area that no record has.
fn space_name(body: &[u8; NUMBERED_PREFIX_BYTES]) -> [u8; NUMBERED_PREFIX_BYTES] {
    let mut name = *body;
    name[AREA_OFFSET] = 0;
    name
}

fn size_bytes(key: Key, value_bytes: usize) -> usize {
    let header_bytes = if value_bytes > MAX_COPIED_BYTES { SHARED_HEADER_BYTES } else { 0 };
    key.heap_bytes() + allocated_bytes(value_bytes) + header_bytes
}
