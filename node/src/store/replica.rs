//! One replica's share of the store.

mod frozen_view;

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use rocksdb::{DB, PerfContext, PerfMetric, ReadOptions, ReadTier, Snapshot};
use roost_cache::WARMED_KEYS;
use roost_engine::layout::{Keyspace, RecordKey};
use roost_engine::{Direction, KeyRange, Records, View};
use roost_proto::node::ReplicaState;
use roost_proto::{GroupId, TenantId};
use roost_redis::slot::SlotRange;

use super::cache::ReplicaCache;
use super::dirty::Dirty;
use super::disk::Cursor;
use super::options::MIN_BLOB_BYTES;
use super::view::{EngineView, SCOPE_BYTES, bounded};
use super::{Scope, ScopedView, Store};

/// The state key of the [`ReplicaState`]. Proposals write the others.
pub(super) const PROGRESS: &[u8] = b"applied";

pub fn slots_of(state: &ReplicaState) -> SlotRange {
    SlotRange { start: state.start_slot as u16, end: state.end_slot as u16 }
}

/// Its methods block. Clones share what is cached or dirty, and a new one starts with nothing: so while a
/// replica is read through one, it must be written only through that one and its clones.
#[derive(Clone)]
pub struct ReplicaStore {
    pub(super) store: Arc<Store>,
    pub(super) cache: Arc<ReplicaCache>,
    pub(super) dirty: Arc<Dirty>,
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
    pub(super) fn scope_of(&self, key: &[u8]) -> Scope {
        if Keyspace::of(key) == Keyspace::PARTITION {
            self.state().scope
        } else {
            self.data().scope
        }
    }

    /// A record of the tenant's data, if it is dirty or cached. Does not block.
    pub fn in_memory(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let cached = || self.cache.get(self.cache.record_key(key));
        let dirty = self.dirty.find(key, |layer| &layer.data);
        dirty.or_else(|| self.data().uses_cache(key).then(cached)?)
    }

    /// A record of the partition's own state. It may be read at any time.
    pub fn state_record(&self, key: &[u8]) -> Option<Bytes> {
        self.dirty.find(key, |layer| &layer.state).unwrap_or_else(|| self.state().get(key))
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

    pub(super) fn data(&self) -> ScopedView<'_> {
        ScopedView { store: &self.store, scope: Scope::data(self.tenant), cache: &self.cache }
    }

    pub(super) fn state(&self) -> ScopedView<'_> {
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
            self.checkpoint();
            self.store.flush();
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

/// A replica as it was at one moment.
pub struct Frozen<'a> {
    replica: &'a ReplicaStore,
    snapshot: Snapshot<'a>,
}

impl Frozen<'_> {
    pub fn progress(&self) -> Option<ReplicaState> {
        let mut options = ReadOptions::default();
        options.set_snapshot(&self.snapshot);
        self.replica.read_progress(&options)
    }

    /// Visits every record, with its whole key, in key order.
    pub fn walk(&self, visit: impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
        self.walk_from(&[], visit)
    }

    fn walk_from<E>(
        &self,
        start: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let Some(state) = self.progress() else { return Ok(()) };
        for mut range in self.ranges(slots_of(&state)).into_iter().filter(|it| *it.end > *start) {
            range.start = range.start.max(start.into());
            let mut options = bounded(range);
            options.fill_cache(false);
            let mut cursor = self.snapshot.raw_iterator_opt(options);
            cursor.seek_to_first();
            while let Some((key, value)) = cursor.item() {
                visit(key, value)?;
                cursor.next();
            }
            self.replica.store.expect_read(cursor.status());
        }
        Ok(())
    }

    /// Looks for the keyspaces that are there rather than trusting the catalog, so that it also
    /// works on a replica that is half installed.
    pub(super) fn ranges(&self, slots: SlotRange) -> Vec<KeyRange> {
        let data = self.replica.data().scope;
        let mut ranges = vec![self.replica.state().scope.everything()];
        let mut cursor = self.snapshot.raw_iterator_opt(bounded(data.everything()));
        cursor.seek_to_first();
        while let Some(keyspace) = cursor.key().map(|key| Keyspace::of(&key[SCOPE_BYTES..])) {
            let owned = keyspace.ranges(slots);
            ranges.extend(owned.iter().map(|range| data.range(range)));
            cursor.seek(data.key(&Keyspace(keyspace.0 + 1).first_key()));
        }
        self.replica.store.expect_read(cursor.status());
        // A tombstone over nothing would push a snapshot's files into RocksDB's top level.
        ranges.retain(|range| {
            let mut cursor = self.snapshot.raw_iterator_opt(bounded(range.clone()));
            cursor.seek_to_first();
            self.replica.store.expect_read(cursor.status());
            cursor.valid()
        });
        ranges
    }
}
