//! Reading a frozen replica through the engine. It goes past every cache and fair queue.

use bytes::Bytes;
use rocksdb::ReadOptions;
use roost_engine::{Direction, KeyRange, Records, View};

use super::Frozen;
use crate::store::Scope;
use crate::store::view::{SCOPE_BYTES, bounded};

impl Frozen<'_> {
    /// A record of the partition's own state.
    pub fn state(&self, key: &[u8]) -> Option<Bytes> {
        self.read(self.replica.state().scope, key)
    }

    fn read(&self, scope: Scope, key: &[u8]) -> Option<Bytes> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        self.replica
            .store
            .expect_read(self.snapshot.get_opt(scope.key(key), options))
            .map(Bytes::from)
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
