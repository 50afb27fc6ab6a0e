//! The one RocksDB that holds all of a node's replicas.
//!
//! Its own write-ahead log is off. A replica's applied position is written in the same batch as
//! the entries' effects, so after a crash it is simply behind, and the Raft log brings it forward.
//!
//! A partition uses it through [`replica`], which lays dirty records over a [`view`]. That reads
//! through the node's [`cache`].
//!
//! A read that meets [`damage`] stops its replica. Any other failure stops the process.

mod cache;
mod compaction;
mod damage;
pub mod edits;
mod metrics;
mod options;
pub mod records;
mod repair;
mod replica;
mod scope;
#[cfg(test)]
pub mod testing;
mod view;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use compaction::Compactor;
pub use damage::{Findings, has_met_damage, take_met_damage};
pub use repair::{DamagedFile, Extent};
pub use replica::{CATALOG, Child, ReplicaStore, slots_of};
use replica::{Checkpointer, snapshot};
use rocksdb::{CStrLike, DB, WriteBatch, WriteOptions};
use roost_member::dir::{DataDir, sync_parent};
use roost_runtime::time::Instant;
use roost_runtime::{fatal, thread};
pub use view::ReadAhead;

const DATA_DIR: &str = "data";
const DISCARDED_DIR: &str = "data.tmp";

/// Far longer than a stopped replica's last calls and copies take to end.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
#[error("cannot use the data in {}: {cause}", path.display())]
pub struct StoreError {
    path: PathBuf,
    cause: String,
}

impl StoreError {
    fn new(path: &Path, cause: impl ToString) -> Self {
        Self { path: path.into(), cause: cause.to_string() }
    }
}

pub struct Store {
    dir: Arc<DataDir>,
    findings: Arc<Findings>,
    db: Arc<DB>,
    cache: Arc<cache::NodeCache>,
    without_wal: WriteOptions,
    /// Where snapshots wait to be installed.
    staging: PathBuf,
    compactor: Compactor,
    checkpointer: Checkpointer,
}

impl Store {
    /// `cache_bytes` is for the node's cache, and RocksDB's blocks and memtables. Blocks.
    pub fn open(
        dir: Arc<DataDir>,
        cache_bytes: usize,
        findings: Arc<Findings>,
    ) -> Result<Self, StoreError> {
        let _ = fs::remove_dir_all(dir.path().join(DISCARDED_DIR));
        let path = dir.path().join(DATA_DIR);
        let budget = options::Budget::divide(cache_bytes);
        let cache = Arc::new(cache::NodeCache::new(budget.node_cache_bytes));
        let open = || DB::open(&options::for_database(&budget, findings.clone())?, &path);
        let db = Arc::new(match open().map_err(|error| StoreError::new(&path, error)) {
            Err(error) if damage::is_damage(&error.cause) => dir.give_up(error),
            opened => opened?,
        });
        let staging = dir.path().join("snapshots");
        snapshot::prepare_staging(&staging).map_err(|error| StoreError::new(&staging, error))?;
        let failed = |error| StoreError::new(&path, error);
        let compactor = Compactor::start(&db, &cache, staging.clone()).map_err(failed)?;
        let checkpointer = Checkpointer::start(budget.dirty_bytes).map_err(failed)?;
        let mut without_wal = WriteOptions::default();
        without_wal.disable_wal(true);
        Ok(Self { dir, findings, db, cache, without_wal, staging, compactor, checkpointer })
    }

    /// Waits until nothing uses it, then deletes all of it, atomically. Blocks.
    pub fn discard(self: Arc<Self>) -> io::Result<()> {
        let Self { dir, findings, db, .. } = once_unshared(self)?;
        db.cancel_all_background_work(false);
        drop(once_unshared(db)?);
        // A new store numbers its files from the start.
        findings.files.lock().clear();
        let aside = dir.path().join(DISCARDED_DIR);
        fs::rename(dir.path().join(DATA_DIR), &aside)?;
        sync_parent(&aside)
    }

    /// In its files.
    pub fn size_bytes(&self) -> u64 {
        let read = |name| property(&self.db, name);
        read("rocksdb.live-sst-files-size") + read("rocksdb.live-blob-file-size")
    }

    /// Makes all that checkpoints have written durable. Blocks.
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

fn property(db: &DB, name: impl CStrLike) -> u64 {
    db.property_int_value(name).ok().flatten().unwrap_or(0)
}

fn once_unshared<T>(mut shared: Arc<T>) -> io::Result<T> {
    let deadline = Instant::now() + CLOSE_TIMEOUT;
    while Instant::now() < deadline {
        shared = match Arc::try_unwrap(shared) {
            Ok(own) => return Ok(own),
            Err(shared) => shared,
        };
        thread::sleep(Duration::from_millis(10));
    }
    Err(io::Error::other("it is still in use"))
}
