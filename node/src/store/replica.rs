//! One replica's share of the store.

mod frozen_view;

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use rocksdb::{DB, PerfContext, PerfMetric, ReadOptions, ReadTier, Snapshot};
use roost_cache::WARMED_KEYS;
use roost_engine::KeyRange;
use roost_engine::layout::Keyspace;
use roost_proto::node::{ReplicaState, Round};
use roost_proto::{GroupId, TenantId, failpoint};
use roost_redis::slot::SlotRange;
use smallvec::SmallVec;

use super::cache::ReplicaCache;
use super::options::MIN_BLOB_BYTES;
use super::view::{EngineView, SCOPE_BYTES, bounded};
use super::writer::Writer;
use super::{Scope, ScopedView, Store, records};

/// The state key of the [`ReplicaState`]. Rounds write the others.
pub(super) const PROGRESS: &[u8] = b"applied";

pub fn slots_of(state: &ReplicaState) -> SlotRange {
    SlotRange { start: state.start_slot as u16, end: state.end_slot as u16 }
}

/// Every method blocks. Clones share what is cached, and a new one starts with nothing: so while a
/// replica is read through one, it must be written only through that one and its clones.
#[derive(Clone)]
pub struct ReplicaStore {
    pub(super) store: Arc<Store>,
    pub(super) cache: Arc<ReplicaCache>,
    pub tenant: TenantId,
    pub partition: GroupId,
}

impl ReplicaStore {
    pub fn new(store: Arc<Store>, tenant: TenantId, partition: GroupId) -> Self {
        let cache = Arc::new(ReplicaCache::new(store.cache.clone(), tenant));
        Self { store, cache, tenant, partition }
    }

    /// With `bypass`, reads fill neither the node's cache nor RocksDB's. Does not block, and may be
    /// called at any time.
    pub fn set_cache_use(&self, bypass: bool, is_leading: bool) {
        self.cache.set_use(bypass, is_leading);
    }

    pub fn engine_view(&self) -> EngineView<'_> {
        EngineView { data: self.data(), state: self.state() }
    }

    /// A record of the tenant's data, if the node's cache knows it. Does not block.
    pub fn cached(&self, key: &[u8]) -> Option<Option<Bytes>> {
        failpoint::panic_point("panic-in-read", key);
        self.data().uses_cache(key).then(|| self.cache.get(self.cache.record_key(key)))?
    }

    /// Has the CPU fetch these records from the node's cache all at once. Does not block.
    pub fn warm(&self, keys: &[Vec<u8>]) {
        self.cache.warm(keys);
    }

    pub(super) fn data(&self) -> ScopedView<'_> {
        ScopedView { store: &self.store, scope: Scope::data(self.tenant), cache: &self.cache }
    }

    pub fn state(&self) -> ScopedView<'_> {
        ScopedView { store: &self.store, scope: Scope::state(self.partition), cache: &self.cache }
    }

    pub fn progress(&self) -> Option<ReplicaState> {
        self.read_progress(&ReadOptions::default())
    }

    fn read_progress(&self, options: &ReadOptions) -> Option<ReplicaState> {
        let record = self.store.db.get_pinned_opt(self.state().scope.key(PROGRESS), options);
        Some(self.store.expect(ReplicaState::decode(&self.store.expect_read(record)?[..])))
    }

    /// Writes the rounds and the progress that they lead to, atomically.
    pub fn apply(&self, rounds: &[Round], progress: &ReplicaState) {
        self.write_rounds(rounds, progress).commit();
    }

    pub(super) fn write_rounds(&self, rounds: &[Round], progress: &ReplicaState) -> Writer<'_> {
        let (view, state) = (self.engine_view(), self.state().scope);
        let size: usize = rounds.iter().map(|round| round.data.len() + round.state.len()).sum();
        let (mut writer, mut cold) = (self.writer(size), SmallVec::<[&[u8]; WARMED_KEYS]>::new());
        for round in rounds {
            let state_records = records::decode(&round.state).map(|record| (record, true));
            let engine_records = records::decode(&round.data).map(|record| (record, false));
            for (record, is_state) in state_records.chain(engine_records) {
                let (key, value) = self.store.expect(record);
                failpoint::panic_point("panic-in-apply", key);
                cold.push(key);
                if cold.len() == WARMED_KEYS {
                    self.cache.warm(&std::mem::take(&mut cold));
                }
                let scope = if is_state { state } else { view.home_of(key).scope };
                match value {
                    Some(value) => writer.put(scope, key, value),
                    None if failpoint::is_planted("drop-deletes") => {}
                    None => writer.delete(scope, key),
                }
            }
            for range in &round.dropped {
                let range = KeyRange { start: range.start.to_vec(), end: range.end.to_vec() };
                writer.drop_abandoned(view.home_of(&range.start).scope.range(&range));
            }
        }
        writer.put(state, PROGRESS, &progress.encode_to_vec());
        writer
    }

    /// Flushes, unless the files on disk already hold the entry at `index`.
    pub fn persist(&self, index: u64) {
        let mut on_disk = ReadOptions::default();
        on_disk.set_read_tier(ReadTier::Persisted);
        let durable = self.read_progress(&on_disk).and_then(|progress| progress.applied.position);
        if durable.is_none_or(|durable| durable.index < index) {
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
