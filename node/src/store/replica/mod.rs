//! One replica's share of the store.

mod checkpointer;
mod children;
mod dirty;
#[cfg(test)]
mod dirty_tests;
mod frozen;
mod read_ahead;
pub mod snapshot;
#[cfg(test)]
mod tests;
mod writer;

use std::sync::Arc;

use bytes::Bytes;
use dirty::{Dirty, Layer};
use frozen::Frozen;
use prost::Message;
use rocksdb::{DB, PerfContext, PerfMetric, ReadOptions, ReadTier};
use roost_cache::WARMED_KEYS;
use roost_engine::layout::{Keyspace, RecordKey};
use roost_engine::{Catalog, Direction, KeyRange, Records, View};
use roost_proto::node::ReplicaState;
use roost_proto::{GroupId, TenantId};
use roost_redis::slot::SlotRange;
use roost_runtime::failpoint;

pub use self::checkpointer::Checkpointer;
pub use self::children::Child;
use super::Store;
use super::cache::ReplicaCache;
use super::options::MIN_BLOB_BYTES;
use super::scope::Scope;
use super::view::{Cursor, ScopedView};
use crate::meter;

/// The state key of the [`ReplicaState`]. Proposals write the others.
const PROGRESS: &[u8] = b"applied";
pub const CATALOG: &[u8] = b"catalog";

pub fn slots_of(state: &ReplicaState) -> SlotRange {
    SlotRange { start: state.start_slot as u16, end: state.end_slot as u16 }
}

/// Its methods block, unless they say otherwise. Clones share what is cached or dirty, but a new one
/// starts with nothing. So a replica must be read and written only through one and its clones.
#[derive(Clone)]
pub struct ReplicaStore {
    store: Arc<Store>,
    cache: Arc<ReplicaCache>,
    dirty: Arc<Dirty>,
    pub tenant: TenantId,
    pub partition: GroupId,
}

impl ReplicaStore {
    pub fn new(store: Arc<Store>, tenant: TenantId, partition: GroupId) -> Self {
        let cache = Arc::new(ReplicaCache::new(store.cache.clone(), tenant));
        Self { store, cache, dirty: Arc::default(), tenant, partition }
    }

    /// With `bypass`, reads fill neither the node's cache nor RocksDB's. Does not block, and may be
    /// called at any time.
    pub fn set_cache_use(&self, bypass: bool, is_leading: bool) {
        self.cache.set_use(bypass, is_leading);
    }

    pub fn engine_view(&self) -> EngineView<'_> {
        EngineView { data: self.data(), state: self.state(), dirty: self.dirty.layers() }
    }

    /// Of a key as the engine names it.
    fn scope_of(&self, key: &[u8]) -> Scope {
        let is_state = Keyspace::of(key) == Keyspace::PARTITION;
        if is_state { self.state().scope } else { self.data().scope }
    }

    /// A record of the tenant's data, if it is dirty or cached. Does not block.
    pub fn in_memory(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let cached = || self.cache.get(self.cache.record_key(key));
        let dirty = self.dirty.find(key, |layer| layer.part_of(key));
        dirty.or_else(|| self.data().uses_cache(key).then(cached)?)
    }

    /// As of the last apply. It may be read at any time.
    pub fn catalog(&self) -> Catalog {
        let dirty = self.dirty.find(CATALOG, |layer| &layer.state);
        dirty.unwrap_or_else(|| self.state().get(CATALOG)).map(Catalog::decode).unwrap_or_default()
    }

    pub fn state_records(&self, range: &KeyRange) -> Records<'_> {
        self.checkpoint();
        Records::new(Cursor::new(self.state(), range.clone(), Direction::Forward))
    }

    /// Has the CPU fetch these records from memory all at once. Does not block.
    pub fn warm(&self, keys: &[RecordKey]) {
        let mut is_dirty = [false; WARMED_KEYS];
        self.dirty.layers().iter().flatten().for_each(|layer| layer.data.warm(keys, &mut is_dirty));
        let others = keys.iter().zip(is_dirty).filter(|(_, is_dirty)| !is_dirty);
        self.cache.warm(others.map(|(key, _)| &key[..]));
    }

    fn data(&self) -> ScopedView<'_> {
        ScopedView { store: &self.store, scope: Scope::data(self.tenant), cache: &self.cache }
    }

    fn state(&self) -> ScopedView<'_> {
        ScopedView { store: &self.store, scope: Scope::state(self.partition), cache: &self.cache }
    }

    pub fn progress(&self) -> Option<ReplicaState> {
        self.checkpoint();
        self.read_progress(&ReadOptions::default())
    }

    fn read_progress(&self, options: &ReadOptions) -> Option<ReplicaState> {
        let record = self.store.db.get_pinned_opt(self.state().scope.key(PROGRESS), options);
        Some(self.store.expect(ReplicaState::decode(&self.store.expect_read(record)?[..])))
    }

    /// Flushes, unless the files on disk already hold the entry at `index`.
    pub fn persist(&self, index: u64) {
        let mut on_disk = ReadOptions::default();
        on_disk.set_read_tier(ReadTier::Persisted);
        let durable = self.read_progress(&on_disk).and_then(|progress| progress.applied.position);
        if durable.is_none_or(|durable| durable.index < index) {
            self.checkpoint_and_flush();
        }
    }

    /// Deletes the replica for good, if it is stored.
    pub fn erase(&self) {
        self.progress().inspect(|state| self.clear(slots_of(state)));
    }

    /// Deletes its state and all that is in `slots`, atomically and durably.
    pub(super) fn clear(&self, slots: SlotRange) {
        let mut writer = self.writer(0);
        self.freeze().ranges(slots).into_iter().for_each(|range| writer.drop_range(range));
        writer.commit();
        self.store.flush();
    }

    /// Reads about `bytes` of records from the key `start` on, which verifies their checksums. Returns
    /// where to go on, if anywhere, and how much came from files.
    pub fn verify(&self, start: &[u8], bytes: usize) -> (Option<Vec<u8>>, u64) {
        let mut counters = PerfContext::default();
        counters.reset();
        let (mut seen_bytes, mut blob_bytes) = (0, 0);
        let rest = self.freeze().walk_from(start, |key, value| {
            if seen_bytes >= bytes {
                return Err(key.to_vec());
            }
            seen_bytes += key.len() + value.len();
            blob_bytes += Some(value.len() as u64).filter(|&it| it >= MIN_BLOB_BYTES).unwrap_or(0);
            Ok(())
        });
        (rest.err(), counters.metric(PerfMetric::BlockReadByte) + blob_bytes)
    }

    pub fn freeze(&self) -> Frozen<'_> {
        self.checkpoint();
        Frozen { replica: self, snapshot: DB::snapshot(&self.store.db) }
    }
}

/// A partition's records as the engine sees them: its tenant's data, and its own keyspace.
pub struct EngineView<'a> {
    data: ScopedView<'a>,
    state: ScopedView<'a>,
    /// The newer first. They stay right even if a checkpoint writes them meanwhile.
    dirty: [Option<Arc<Layer>>; 2],
}

impl<'a> EngineView<'a> {
    fn home_of(&self, key: &[u8]) -> &ScopedView<'a> {
        if Keyspace::of(key) == Keyspace::PARTITION { &self.state } else { &self.data }
    }
}

impl View for EngineView<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        failpoint::panic_point("panic-in-read", key);
        match self.dirty.iter().flatten().find_map(|layer| layer.part_of(key).get(key)) {
            Some(value) => {
                match self.data.cache.is_bypassed() {
                    true => meter::cache_miss(value.as_ref().map_or(0, Bytes::len)),
                    false => meter::cache_hit(),
                }
                value
            }
            None => self.home_of(key).get(key),
        }
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        let stored = self.home_of(&range.start).range(range, direction);
        let layers = self.dirty.iter().rev().flatten();
        layers.fold(stored, |below, layer| layer.lay_over(below, range, direction))
    }
}
