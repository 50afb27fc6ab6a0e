//! A replica as it was at one moment. Its reads go past every cache and fair queue.

use std::io;

use bytes::Bytes;
use rocksdb::{ReadOptions, Snapshot};
use roost_engine::layout::Keyspace;
use roost_engine::{Catalog, Direction, KeyRange, Records, View};
use roost_proto::node::ReplicaState;
use roost_redis::slot::SlotRange;

use super::{CATALOG, ReplicaStore, slots_of};
use crate::store::scope::{SCOPE_BYTES, Scope, bounded};

pub struct Frozen<'a> {
    pub(super) replica: &'a ReplicaStore,
    pub(super) snapshot: Snapshot<'a>,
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

    pub(super) fn walk_from<E>(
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

    pub fn catalog(&self) -> Catalog {
        self.read(self.replica.state().scope, CATALOG).map(Catalog::decode).unwrap_or_default()
    }

    fn read(&self, scope: Scope, key: &[u8]) -> Option<Bytes> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        let value = self.snapshot.get_opt(scope.key(key), options);
        self.replica.store.expect_read(value).map(Bytes::from)
    }
}

impl View for Frozen<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.read(self.replica.scope_of(key), key)
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        if range.start >= range.end {
            return Records::none();
        }
        let mut options = bounded(self.replica.scope_of(&range.start).range(range));
        options.fill_cache(false);
        let mut cursor = self.snapshot.raw_iterator_opt(options);
        let mut has_begun = false;
        let records = std::iter::from_fn(move || {
            match (std::mem::replace(&mut has_begun, true), direction) {
                (false, Direction::Forward) => cursor.seek_to_first(),
                (false, Direction::Backward) => cursor.seek_to_last(),
                (true, Direction::Forward) => cursor.next(),
                (true, Direction::Backward) => cursor.prev(),
            }
            let Some((key, value)) = cursor.item() else {
                self.replica.store.expect_read(cursor.status());
                return None;
            };
            let mut record = Bytes::from([&key[SCOPE_BYTES..], value].concat());
            Some((record.split_to(key.len() - SCOPE_BYTES), record))
        });
        Records::of(records)
    }
}
