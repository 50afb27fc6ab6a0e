//! The log that all of a process's groups share.
//!
//! One thread writes it. What gathers during one fsync goes into the next write, so any number of
//! groups cost one fsync. Invariant: every write is fsynced before the next begins, which lets
//! [`recovery`] tell a torn last write from damage.

mod end;
mod files;
mod fsync_delay;
mod group;
mod queue;
mod recovery;
mod storage;
mod tail;
#[cfg(test)]
mod tests;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use end::{END_FILE, End, Queue};
pub use group::GroupLog;
use prost::Message;
use protobuf::well_known_types::BytesValue;
use queue::{Fill, Write, WriteQueue};
use raft_engine::{Error, MessageExt, ReadableSize, RecoveryMode};
use roost_member::dir::DataDir;
use roost_proto::{GroupId, raft as wire};
use roost_runtime::task::blocking;
use roost_runtime::{failpoint, fatal, thread};
use roost_telemetry::Histogram;
use tokio::sync::oneshot;
use writer::write_until_closed;

use crate::cycle::{self, Cycle};
use crate::promise::Promises;
use crate::types::{Entry, WireForm};

type Engine = raft_engine::Engine<files::Files>;

const LOG_DIR: &str = "log";

const FILE_BYTES: u64 = 32 << 20;

/// With the failpoint `turn-log-over`, files come and go all the time.
const SMALL_FILE_BYTES: u64 = 32 << 10;

/// With more files than this, groups that hold on to the oldest must purge all that they have applied.
const MIN_FILE_LIMIT: u64 = 8;

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error("the Raft log file {} is damaged at byte {offset}", path.display())]
    Damaged { path: PathBuf, offset: usize },
    #[error("the Raft log file {} is missing", .0.display())]
    Missing(PathBuf),
    #[error("cannot use the Raft log at {}: {cause}", path.display())]
    Unusable { path: PathBuf, cause: String },
}

impl LogError {
    fn unusable(path: &Path, cause: impl ToString) -> Self {
        Self::Unusable { path: path.into(), cause: cause.to_string() }
    }
}

pub struct SharedLog {
    pub(crate) dir: Arc<DataDir>,
    end: Arc<End>,
    pub(crate) retention_bytes: u64,
    path: PathBuf,
    engine: Arc<Engine>,
    pub(crate) file_limit: u64,
    queue: Arc<WriteQueue>,
    /// Each vote is checked against these before it is stored.
    pub(crate) promises: Arc<Promises>,
    /// The size of all groups' entries that are in memory.
    tail_bytes: Arc<AtomicUsize>,
    writes_queued: AtomicU64,
    pub(crate) fsyncs: Arc<Histogram>,
    pub(crate) commits: Histogram,
}

impl SharedLog {
    /// Verifies the directory's log and begins a run, or gives the directory up. Each group keeps its
    /// newest `retention_bytes` of log, for followers that fall behind.
    pub async fn open(dir: Arc<DataDir>, retention_bytes: u64) -> Result<Self, LogError> {
        let is_small = failpoint::is_planted("turn-log-over");
        let file_bytes = if is_small { SMALL_FILE_BYTES } else { FILE_BYTES };
        blocking(move || match Self::open_with(dir.clone(), retention_bytes, file_bytes) {
            Err(damage @ (LogError::Damaged { .. } | LogError::Missing(_))) => dir.give_up(damage),
            opened => opened,
        })
        .await
    }

    /// Deletes the log of a directory that is not in use, with all that refers to it. Blocks.
    pub fn discard(dir: &DataDir) -> std::io::Result<()> {
        let unless_absent = |result: std::io::Result<()>| match result {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            result => result,
        };
        let [log, aside] = [LOG_DIR, "log.tmp"].map(|name| dir.path().join(name));
        dir.disown_runs().map_err(std::io::Error::other)?;
        unless_absent(std::fs::remove_file(dir.path().join(END_FILE)))?;
        // The rename makes the removal atomic.
        unless_absent(std::fs::remove_dir_all(&aside))?;
        unless_absent(std::fs::rename(&log, &aside))?;
        roost_member::dir::sync_parent(&log)?;
        unless_absent(std::fs::remove_dir_all(aside))
    }

    /// Blocks.
    fn open_with(
        dir: Arc<DataDir>,
        retention_bytes: u64,
        file_bytes: u64,
    ) -> Result<Self, LogError> {
        let path = &dir.path().join(LOG_DIR);
        let spans = recovery::prepare(&dir)?;
        let position = spans[Queue::Append as usize].position();
        dir.begin_run(position).map_err(|error| LogError::unusable(path, error))?;
        let end =
            End::create(dir.clone(), spans).map_err(|error| LogError::unusable(path, error))?;
        let limit_bytes = (MIN_FILE_LIMIT * file_bytes).max(retention_bytes.saturating_mul(8));
        let name =
            path.to_str().ok_or_else(|| LogError::unusable(path, "its name is not UTF-8"))?;
        let config = raft_engine::Config {
            dir: name.into(),
            recovery_mode: RecoveryMode::AbsoluteConsistency,
            recovery_threads: 1,
            target_file_size: ReadableSize(file_bytes),
            // It frees files whenever it is asked, since a full disk cannot wait for the log to grow.
            purge_threshold: ReadableSize(file_bytes),
            purge_rewrite_threshold: Some(ReadableSize(file_bytes.max(limit_bytes / 10))),
            // A recycled file ends in old records, which recovery could not tell from damage.
            enable_log_recycle: false,
            // Compression would run on the one thread that every group's writes wait for.
            batch_compression_threshold: ReadableSize(0),
            ..Default::default()
        };
        let engine = Engine::open_with_file_system(config, Arc::new(files::Files(end.clone())));
        let engine = Arc::new(engine.map_err(|error| LogError::unusable(path, error))?);
        let queue = Arc::<WriteQueue>::default();
        let fsyncs = Arc::<Histogram>::default();
        let writer = {
            let engine = engine.clone();
            let dir = dir.clone();
            let fsyncs = fsyncs.clone();
            let queue = queue.clone();
            move || write_until_closed(&engine, &dir, &fsyncs, &queue)
        };
        thread::spawn("raft-log", writer).map_err(|error| LogError::unusable(path, error))?;
        Ok(Self {
            dir,
            end,
            retention_bytes,
            path: path.into(),
            engine,
            file_limit: limit_bytes / file_bytes,
            queue,
            promises: Arc::default(),
            tail_bytes: Arc::default(),
            writes_queued: 1.into(),
            fsyncs,
            commits: Histogram::default(),
        })
    }

    /// Starts a cycle that hands its tasks' writes to the log's thread together.
    pub(crate) fn start_cycle(&self, index: usize) -> Cycle {
        let queue = self.queue.clone();
        Cycle::start(index, move || queue.release())
    }

    /// Queues a write. A group's writes are durable in the order that they were queued.
    fn submit(&self, write: Write) {
        self.writes_queued.fetch_add(1, Ordering::Relaxed);
        self.queue.push(write);
        if !cycle::defer_release() {
            self.queue.release();
        }
    }

    /// Queues a write, and returns once it is durable.
    async fn write(&self, group: GroupId, fill: impl Fill) {
        let (done, durable) = oneshot::channel();
        self.submit(Write::new(group, fill).then(move || done.send(()).unwrap_or_default()));
        durable.await.expect("the log's writer finishes what it takes");
    }

    /// Makes `log-end` and the sightings of peers durable, before a clean stop.
    pub(crate) async fn sync_records(&self) {
        let end = self.end.clone();
        let dir = self.dir.clone();
        // They only help to detect damage, so a failure loses nothing.
        let _ = blocking(move || (end.sync(), dir.save_sightings(true))).await;
    }

    /// Reads all of the log, and gives the directory up if any is damaged. Blocks.
    pub(crate) fn scrub(&self) {
        if let Some(damage) = recovery::find_damage(&self.path, || self.end.spans()) {
            self.dir.give_up(damage);
        }
    }

    pub(crate) fn writes(&self) -> u64 {
        self.writes_queued.load(Ordering::Relaxed)
    }

    /// Counts the files that are appended to, but not those that old records were moved to.
    pub(crate) async fn count_files(&self) -> u64 {
        let path = self.path.clone();
        let count = blocking(move || {
            let paths = std::fs::read_dir(path).into_iter().flatten().flatten().map(|it| it.path());
            paths.filter(|path| matches!(Queue::of(path), Some((Queue::Append, _)))).count()
        });
        count.await as u64
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.engine.get_used_size()
    }

    /// Deletes the files that no group needs, and names the groups that still need old files.
    pub(crate) async fn delete_unused_files(&self) -> Vec<GroupId> {
        let engine = self.engine.clone();
        let holders = blocking(move || engine.purge_expired_files()).await;
        holders.unwrap_or_else(|error| self.stop(&error)).into_iter().map(GroupId).collect()
    }

    fn get<M: Message + Default>(&self, group: GroupId, key: &[u8]) -> Option<M> {
        let record = self.engine.get(group.0, key)?;
        Some(M::decode(&record[..]).unwrap_or_else(|error| self.stop(&error)))
    }

    /// Reads at least one of the entries `start..end`, unless they were just removed. Blocks.
    fn read(&self, group: GroupId, start: u64, end: u64, max_bytes: usize) -> Vec<Entry> {
        let mut records = Vec::new();
        let limit = Some(max_bytes);
        match self.engine.fetch_entries_to::<Record>(group.0, start, end, limit, &mut records) {
            Ok(_) | Err(Error::EntryCompacted | Error::EntryNotFound) => {}
            Err(error) => self.stop(&error),
        }
        let decode = |record: BytesValue| {
            let entry = wire::Entry::decode(bytes::Bytes::from(record.value).slice(8..));
            Entry::from_wire(entry.unwrap_or_else(|error| self.stop(&error)))
        };
        records.into_iter().map(decode).collect()
    }

    /// raft-engine does not say which file is damaged, so look for it.
    fn stop(&self, cause: &dyn std::error::Error) -> ! {
        self.scrub();
        fatal::stop(LogError::unusable(&self.path, cause))
    }
}

impl Drop for SharedLog {
    fn drop(&mut self) {
        self.queue.close();
    }
}

/// raft-engine takes only `protobuf` 2 messages, so an entry is wrapped: its index, then its bytes.
struct Record;

impl Record {
    fn wrap(entry: &Entry) -> BytesValue {
        let wire = entry.to_wire();
        let mut value = Vec::with_capacity(8 + wire.encoded_len());
        value.extend(wire.position.index.to_be_bytes());
        wire.encode(&mut value).expect("a vector grows");
        BytesValue { value, ..Default::default() }
    }
}

impl MessageExt for Record {
    type Entry = BytesValue;

    fn index(record: &BytesValue) -> u64 {
        u64::from_be_bytes(*record.value.first_chunk().expect("a record starts with its index"))
    }
}
