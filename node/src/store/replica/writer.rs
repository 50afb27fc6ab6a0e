//! The one way to write a replica's records, so that the cache stays current.

use rocksdb::{WriteBatch, WriteBatchIterator};
use roost_engine::KeyRange;
use roost_runtime::fatal::uncontained;

use super::ReplicaStore;
use crate::store::cache::CacheWrite;
use crate::store::scope::{SCOPE_BYTES, Scope};

/// Writes that take effect together, at [`Writer::commit`].
#[must_use]
pub struct Writer<'a> {
    replica: &'a ReplicaStore,
    batch: WriteBatch,
    /// Of whole keys. Deleted after the records are written.
    dropped: Vec<KeyRange>,
    forgets: bool,
}

impl ReplicaStore {
    /// It goes past the dirty records, so there must be none that it would overwrite. `size_bytes` is a
    /// guess at the keys and values together.
    pub(super) fn writer(&self, size_bytes: usize) -> Writer<'_> {
        let batch = WriteBatch::with_capacity_bytes(size_bytes + size_bytes / 4 + 256);
        Writer { replica: self, batch, dropped: Vec::new(), forgets: false }
    }
}

impl Writer<'_> {
    pub fn put(&mut self, scope: Scope, key: &[u8], value: &[u8]) {
        self.batch.put(scope.key(key), value);
    }

    pub fn delete(&mut self, scope: Scope, key: &[u8]) {
        self.batch.delete(scope.key(key));
    }

    /// Deletes a range of whole keys. It costs the replica all that it has cached.
    pub fn drop_range(&mut self, range: KeyRange) {
        self.forgets = true;
        self.dropped.push(range);
    }

    /// [`Writer::drop_range`] for keys that this replica will never read again. Those may stay cached.
    pub fn drop_abandoned(&mut self, range: KeyRange) {
        self.dropped.push(range);
    }

    /// Blocks.
    pub fn commit(self) {
        let Self { replica, mut batch, dropped, forgets } = self;
        let scopes = [replica.data().scope, replica.state().scope];
        let mut update = Update { scopes, write: replica.cache.begin_write() };
        if forgets {
            update.write.forget_all();
        } else {
            uncontained(|| batch.iterate(&mut update));
        }
        for range in &dropped {
            batch.delete_range(&range.start, &range.end);
        }
        replica.store.write(batch);
        drop(update);
        dropped.into_iter().for_each(|range| replica.store.compactor.range_was_dropped(range));
    }
}

struct Update<'a> {
    scopes: [Scope; 2],
    write: CacheWrite<'a>,
}

impl Update<'_> {
    fn set(&mut self, whole_key: &[u8], value: Option<&[u8]>) {
        let key = &whole_key[SCOPE_BYTES..];
        if self.scopes.iter().any(|scope| scope.holds(whole_key) && scope.caches(key)) {
            self.write.set(key, value);
        }
    }
}

impl WriteBatchIterator for Update<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.set(key, Some(value));
    }

    fn delete(&mut self, key: &[u8]) {
        self.set(key, None);
    }
}
