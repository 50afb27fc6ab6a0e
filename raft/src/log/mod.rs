//! The log that all of a process's groups share.
//!
//! One thread writes it. What gathers during one fsync goes into the next write, so any number of
//! groups cost one fsync. Invariant: every write is fsynced before the next begins, which lets
//! [`recovery`] tell a torn last write from damage.

mod files;
mod group;
mod recovery;
mod storage;
mod tail;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

pub use group::GroupLog;
use prost::Message;
use protobuf::well_known_types::BytesValue;
use raft_engine::{LogBatch, MessageExt, ReadableSize, RecoveryMode};
use roost_proto::telemetry::Histogram;
use roost_proto::{GroupId, blocking, fatal, raft as wire};
use tokio::sync::{mpsc, oneshot};
use writer::{Fill, QUEUED_WRITES, Write, write_until_closed};

use crate::types::{Entry, Wired};

type Engine = raft_engine::Engine<files::Files>;

const FILE_BYTES: u64 = 32 << 20;

/// Past this size, groups that hold on to the oldest files must purge all that they have applied.
const MIN_CROWDED_BYTES: u64 = 256 << 20;

/// A place for the seal that no group has.
const SEAL_GROUP: GroupId = GroupId(u64::MAX);

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error(
        "the Raft log file {} is damaged at byte {offset}; \
         start with an empty --dir to rejoin as a new member", path.display()
    )]
    Damaged { path: PathBuf, offset: usize },
    #[error("cannot use the Raft log at {}: {cause}", path.display())]
    Unusable { path: PathBuf, cause: String },
}

impl LogError {
    fn unusable(path: &Path, cause: impl ToString) -> Self {
        Self::Unusable { path: path.into(), cause: cause.to_string() }
    }
}

pub struct SharedLog {
    path: PathBuf,
    engine: Arc<Engine>,
    pub crowded_files: u64,
    writes: mpsc::Sender<Write>,
    /// What all groups hold in memory.
    tail_bytes: Arc<AtomicUsize>,
    writes_queued: AtomicU64,
    /// The count just after the last seal, had nothing else been queued.
    writes_sealed: AtomicU64,
    pub fsyncs: Arc<Histogram>,
    pub commits: Histogram,
}

impl SharedLog {
    /// Blocks.
    pub fn open(path: &Path, retention_bytes: u64) -> Result<Self, LogError> {
        recovery::prepare(path)?;
        let crowded_bytes = MIN_CROWDED_BYTES.max(retention_bytes.saturating_mul(8));
        let config = raft_engine::Config {
            dir: path
                .to_str()
                .ok_or_else(|| LogError::unusable(path, "its name is not UTF-8"))?
                .into(),
            recovery_mode: RecoveryMode::AbsoluteConsistency,
            recovery_threads: 1,
            target_file_size: ReadableSize(FILE_BYTES),
            // It frees files whenever it is asked, since a full disk cannot wait for a crowded log.
            purge_threshold: ReadableSize(FILE_BYTES),
            purge_rewrite_threshold: Some(ReadableSize(FILE_BYTES.max(crowded_bytes / 10))),
            // A recycled file ends in old records, which recovery could not tell from damage.
            enable_log_recycle: false,
            // Compression would run on the one thread that every group's writes wait for.
            batch_compression_threshold: ReadableSize(0),
            ..Default::default()
        };
        let engine = Engine::open_with_file_system(config, Arc::new(files::Files));
        let engine = Arc::new(engine.map_err(|error| LogError::unusable(path, error))?);
        let (writes, queue) = mpsc::channel(QUEUED_WRITES);
        let fsyncs = Arc::<Histogram>::default();
        let (writer, writer_path, times) = (engine.clone(), path.to_owned(), fsyncs.clone());
        std::thread::Builder::new()
            .name("raft-log".into())
            .spawn(move || write_until_closed(&writer, &writer_path, &times, queue))
            .map_err(|error| LogError::unusable(path, error))?;
        Ok(Self {
            path: path.into(),
            engine,
            crowded_files: crowded_bytes / FILE_BYTES,
            writes,
            tail_bytes: Arc::default(),
            writes_queued: 1.into(),
            writes_sealed: 0.into(),
            fsyncs,
            commits: Histogram::default(),
        })
    }

    /// Queues a write. A group's writes are durable in the order that they were queued.
    async fn submit(&self, write: Write) {
        self.writes_queued.fetch_add(1, Ordering::Relaxed);
        assert!(self.writes.send(write).await.is_ok(), "the log's writer outlives the log");
    }

    async fn finish(&self, write: Write) {
        let (done, durable) = oneshot::channel();
        self.submit(write.then(move || done.send(()).unwrap_or_default())).await;
        durable.await.expect("the log's writer finishes what it takes");
    }

    async fn write(&self, group: GroupId, fill: impl Fill) {
        self.finish(Write::new(group, fill)).await;
    }

    /// Ends the log with a record that nobody needs. Damage to the last real write is then
    /// followed by something, and so is not mistaken for a torn write.
    pub async fn seal(&self) {
        let writes = self.writes_queued.load(Ordering::Relaxed);
        if self.writes_sealed.load(Ordering::Relaxed) != writes {
            let seal = |batch: &mut LogBatch| batch.put(SEAL_GROUP.0, b"seal".into(), Vec::new());
            self.finish(Write::new(SEAL_GROUP, seal).yielding(true)).await;
            self.writes_sealed.store(writes + 1, Ordering::Relaxed);
        }
    }

    pub fn writes(&self) -> u64 {
        self.writes_queued.load(Ordering::Relaxed)
    }

    /// Without those that old records were moved to.
    pub async fn count_files(&self) -> u64 {
        let path = self.path.clone();
        let count = blocking(move || {
            let paths = std::fs::read_dir(path).into_iter().flatten().flatten().map(|it| it.path());
            paths.filter(|path| path.extension().is_some_and(|it| it == "raftlog")).count()
        });
        count.await as u64
    }

    pub fn size_bytes(&self) -> usize {
        self.engine.get_used_size()
    }

    /// Deletes the files that no group needs, and names the groups that crowd the log.
    pub async fn delete_unused_files(&self) -> Vec<GroupId> {
        let engine = self.engine.clone();
        let crowding = blocking(move || engine.purge_expired_files()).await;
        crowding.unwrap_or_else(|error| self.stop(&error)).into_iter().map(GroupId).collect()
    }

    fn get<M: Message + Default>(&self, group: GroupId, key: &[u8]) -> Option<M> {
        let record = self.engine.get(group.0, key)?;
        Some(M::decode(&record[..]).unwrap_or_else(|error| self.stop(&error)))
    }

    /// Reads at least one of the entries `start..end`, unless they were just removed. Blocks.
    fn read(&self, group: GroupId, start: u64, end: u64, max_bytes: usize) -> Vec<Entry> {
        let mut records = Vec::new();
        let fetched = self.engine.fetch_entries_to::<Record>(
            group.0,
            start,
            end,
            Some(max_bytes),
            &mut records,
        );
        match fetched {
            Ok(_) => {}
            Err(raft_engine::Error::EntryCompacted | raft_engine::Error::EntryNotFound) => {}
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
        let damage = recovery::find_damage(&self.path);
        fatal::stop(damage.unwrap_or_else(|| LogError::unusable(&self.path, cause)))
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
