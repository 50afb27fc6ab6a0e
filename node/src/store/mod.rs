//! The one RocksDB that holds all of a node's replicas.
//!
//! Its own write-ahead log is off. A replica's applied position is written in the same batch as
//! the entries' effects, so after a crash it is simply behind, and the Raft log brings it forward.
//!
//! Any read or write that fails stops the process: a node with a bad disk must not serve.

mod blobs;
mod cache;
mod compaction;
mod disk;
mod lineage;
mod metrics;
mod options;
mod pages;
mod pressure;
mod read_ahead;
pub mod records;
mod replica;
mod snapshot;
#[cfg(test)]
mod tests;
mod view;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use read_ahead::ReadAhead;
pub use replica::{ReplicaStore, slots_of};
use rocksdb::{DB, WriteBatch, WriteOptions};
use roost_proto::fatal;
pub use view::{Scope, ScopedView};

#[derive(Debug, thiserror::Error)]
#[error("cannot use the data in {}: {cause}{advice}", path.display())]
pub struct StoreError {
    path: PathBuf,
    cause: String,
    advice: &'static str,
}

impl StoreError {
    fn new(path: &Path, cause: impl ToString) -> Self {
        let cause = cause.to_string();
        let damaged = cause.starts_with("Corruption");
        let advice =
            if damaged { "; start with an empty --dir to rejoin as a new member" } else { "" };
        let blob =
            (damaged && cause.to_lowercase().contains("blob")).then(|| blobs::find_damaged(path));
        Self { path: blob.flatten().unwrap_or(path.into()), cause, advice }
    }
}

pub struct Store {
    db: Arc<DB>,
    cache: Arc<cache::NodeCache>,
    without_wal: WriteOptions,
    /// Where snapshots wait to be installed.
    staging: PathBuf,
    compactor: compaction::Compactor,
}

impl Store {
    /// `cache_bytes` is for the node's cache, and RocksDB's blocks and memtables. Blocks.
    pub fn open(dir: &Path, cache_bytes: usize) -> Result<Self, StoreError> {
        let path = dir.join("data");
        let budget = options::Budget::divide(cache_bytes);
        let cache = Arc::new(cache::NodeCache::new(budget.node_cache_bytes));
        let open = || DB::open(&options::for_database(&budget)?, &path);
        let db = Arc::new(open().map_err(|error| StoreError::new(&path, error))?);
        let staging = dir.join("snapshots");
        snapshot::prepare_staging(&staging).map_err(|error| StoreError::new(&staging, error))?;
        let compactor = compaction::Compactor::start(&db, &cache, staging.clone())
            .map_err(|e| StoreError::new(&path, e))?;
        let mut without_wal = WriteOptions::default();
        without_wal.disable_wal(true);
        Ok(Self { db, cache, without_wal, staging, compactor })
    }

    /// Makes all that was written durable. Blocks.
    pub fn flush(&self) {
        self.expect(self.db.flush());
    }

    fn write(&self, batch: WriteBatch) {
        self.expect(self.db.write_opt(batch, &self.without_wal));
    }

    fn expect<T>(&self, result: Result<T, impl ToString>) -> T {
        result.unwrap_or_else(|error| fatal::stop(StoreError::new(self.db.path(), error)))
    }
}

/// An empty replica on a real RocksDB.
#[cfg(test)]
pub struct Scratch {
    pub replica: ReplicaStore,
    _dir: tempfile::TempDir,
}

#[cfg(test)]
impl Scratch {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::open(dir.path(), 1 << 20).unwrap());
        let (partition, tenant) = (roost_proto::GroupId(2), roost_proto::TenantId(1));
        Self { replica: ReplicaStore::new(store, tenant, partition), _dir: dir }
    }
}
