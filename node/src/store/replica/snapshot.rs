//! Exporting a replica, and replacing one with another's export.
//!
//! Install is: stage, mark, clear, ingest, unmark. A snapshot is staged as a directory of SST files,
//! and marked by renaming that. A restart looks for such names, which also say how many files there are.
//!
//! Invariant: before the mark exists, the old replica is whole. While it exists, clear and ingest can be
//! repeated, and both are durable before it goes.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use bytes::Bytes;
use prost::Message;
use rocksdb::{IngestExternalFileOptions, Options, SstFileWriter};
use roost_member::dir::sync_parent;
use roost_proto::node::ReplicaState;
use roost_proto::{GroupId, TenantId};
use roost_raft::SnapshotSink;
use roost_redis::slot::SlotRange;
use roost_runtime::failpoint::crash_point;
use tempfile::{NamedTempFile, TempPath};

use super::{PROGRESS, ReplicaStore, slots_of};
use crate::store::damage::is_damage;
use crate::store::{Store, options, records};

const CHUNK_BYTES: usize = 256 << 10;

/// A file's index and filter are in memory until it is finished.
const FILE_BYTES: u64 = 256 << 20;

/// A staged directory has the name of the temporary file that stands for it, with this extension.
const STAGED: &str = "staged";
const MARKED: &str = "install";

/// Deletes what was staged but never marked.
pub fn prepare_staging(staging: &Path) -> io::Result<()> {
    fs::create_dir_all(staging)?;
    sync_parent(staging)?;
    for path in list(staging)? {
        if path.is_file() {
            fs::remove_file(path)?;
        }
    }
    delete_abandoned(staging)
}

pub fn delete_abandoned(staging: &Path) -> io::Result<()> {
    for path in list(staging)? {
        if path.extension().is_some_and(|it| it == STAGED) && !path.with_extension("").exists() {
            // Another thread may be doing the same.
            let _ = fs::remove_dir_all(path);
        }
    }
    Ok(())
}

fn list(dir: &Path) -> io::Result<Vec<PathBuf>> {
    fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect()
}

/// Fails on a file system without hard links.
fn link_all(from: &Path, to: &Path) -> io::Result<Vec<PathBuf>> {
    let _ = fs::remove_dir_all(to);
    fs::create_dir(to)?;
    for (number, file) in list(from)?.into_iter().enumerate() {
        fs::hard_link(file, to.join(format!("{number}.sst")))?;
    }
    list(to)
}

impl Store {
    pub(super) fn finish_installs(self: &Arc<Self>) {
        for mark in self.expect(list(&self.staging)) {
            let name = mark.file_stem().and_then(|stem| stem.to_str()).unwrap_or_default();
            let numbers: Vec<u64> = name.split('-').flat_map(str::parse).collect();
            // Format 1 has no count.
            if let [tenant, partition, start, end, ref count @ ..] = numbers[..] {
                let replica = ReplicaStore::new(self.clone(), TenantId(tenant), GroupId(partition));
                let slots = SlotRange { start: start as u16, end: end as u16 };
                replica.finish_install(&mark, slots, count.first().copied());
            }
        }
    }
}

impl ReplicaStore {
    pub fn export(&self, sink: &mut dyn SnapshotSink) -> io::Result<()> {
        let frozen = self.freeze();
        let progress =
            frozen.progress().ok_or_else(|| io::Error::other("nothing is applied yet"))?;
        sink.begin(progress.applied)?;
        let mut chunk = Vec::new();
        frozen.walk(|key, value| {
            records::push(&mut chunk, key, Some(value));
            if chunk.len() >= CHUNK_BYTES {
                sink.chunk(std::mem::take(&mut chunk).into())?;
            }
            Ok(())
        })?;
        sink.chunk(chunk.into())
    }

    /// Refuses a snapshot that reaches beyond `slots`, which are all that this replica owns here.
    pub fn stage(
        &self,
        chunks: &mut dyn Iterator<Item = io::Result<Bytes>>,
        slots: SlotRange,
    ) -> io::Result<TempPath> {
        delete_abandoned(&self.store.staging)?;
        let token = NamedTempFile::with_prefix_in("tmp", &self.store.staging)?.into_temp_path();
        let dir = token.with_extension(STAGED);
        fs::create_dir(&dir)?;
        let written = self.write_files(&dir, chunks, slots);
        if let Err(error) = written.and_then(|count| fs::write(&token, count.to_string())) {
            let _ = fs::remove_dir_all(dir);
            return Err(error);
        }
        crash_point("snapshot-staged");
        Ok(token)
    }

    /// Returns how many.
    fn write_files(
        &self,
        dir: &Path,
        chunks: &mut dyn Iterator<Item = io::Result<Bytes>>,
        slots: SlotRange,
    ) -> io::Result<usize> {
        let data = self.data().scope;
        let state = self.state().scope;
        let options = options::for_files();
        let mut files = Files { dir, options: &options, open: None, count: 0 };
        let progress_key = state.key(PROGRESS);
        let mut was_state = true;
        for chunk in chunks {
            for record in records::decode(&chunk?) {
                let (key, value) = record?;
                let value = match value {
                    Some(value) if data.holds(key) || state.holds(key) => value,
                    _ => return Err(io::Error::other("a stray record")),
                };
                if key == &progress_key[..] {
                    let theirs = slots_of(&ReplicaState::decode(value)?);
                    if theirs.start < slots.start || theirs.end > slots.end {
                        return Err(io::Error::other("it is from before a split"));
                    }
                }
                // One file across both would overlap every tenant that sorts between them.
                if std::mem::replace(&mut was_state, state.holds(key)) != state.holds(key) {
                    files.finish()?;
                }
                files.put(key, value).map_err(io::Error::other)?;
            }
        }
        files.finish()?;
        sync_parent(&dir.join("files")).map(|()| files.count)
    }

    /// Replaces the replica, which owns `slots`, and returns its new state.
    pub fn install(&self, staged: TempPath, slots: SlotRange) -> ReplicaState {
        let count = fs::read_to_string(&staged).ok().and_then(|it| it.parse().ok()).unwrap_or(0);
        let SlotRange { start, end } = slots;
        let name = format!("{}-{}-{start}-{end}-{count}.{MARKED}", self.tenant, self.partition);
        let mark = self.store.staging.join(name);
        self.checkpoint();
        self.store.expect(fs::rename(staged.with_extension(STAGED), &mark));
        self.store.expect(sync_parent(&mark));
        crash_point("snapshot-marked");
        self.finish_install(&mark, slots, Some(count));
        self.progress().expect("a snapshot holds its progress")
    }

    /// If the snapshot is damaged, the node gives up: its log may have been purged up to it.
    fn finish_install(&self, mark: &Path, slots: SlotRange, count: Option<u64>) {
        let found = self.store.expect(list(mark)).len() as u64;
        if found == 0 || count.is_some_and(|count| count != found) {
            self.store.dir.give_up(format_args!("a file is missing from {}", mark.display()));
        }
        self.clear(slots);
        crash_point("snapshot-cleared");
        // RocksDB gets hard links: a repeat needs the files, and a copy might not fit on the disk.
        let links = mark.with_file_name(format!("links{}", self.partition));
        let linked = link_all(mark, &links);
        let mut options = IngestExternalFileOptions::default();
        options.set_move_files(linked.is_ok());
        let files = self.store.expect(linked.or_else(|_| list(mark)));
        match self.store.db.ingest_external_file_opts(&options, files) {
            Err(error) if is_damage(error.as_ref()) => {
                self.store.dir.give_up(format_args!("cannot install {}: {error}", mark.display()))
            }
            ingested => self.store.expect(ingested),
        }
        let _ = fs::remove_dir_all(links);
        // No `Writer` has seen these records.
        self.cache.begin_write().forget_all();
        crash_point("snapshot-ingested");
        // Renamed first, so that no restart finds a mark with only some of its files.
        let unmarked = mark.with_file_name(format!("done{}.{STAGED}", self.partition));
        self.store.expect(fs::rename(mark, &unmarked).and_then(|()| sync_parent(mark)));
        let _ = fs::remove_dir_all(unmarked);
        crash_point("snapshot-installed");
    }
}

struct Files<'a> {
    dir: &'a Path,
    options: &'a Options,
    open: Option<SstFileWriter<'a>>,
    count: usize,
}

impl Files<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), rocksdb::Error> {
        if let Some(mut full) = self.open.take_if(|file| file.file_size() >= FILE_BYTES) {
            full.finish()?;
        }
        let file = match &mut self.open {
            Some(file) => file,
            none => {
                self.count += 1;
                let file = SstFileWriter::create(self.options);
                file.open(self.dir.join(format!("{}.sst", self.count)))?;
                none.insert(file)
            }
        };
        file.put(key, value)
    }

    /// This also fsyncs.
    fn finish(&mut self) -> io::Result<()> {
        self.open.take().map_or(Ok(()), |mut file| file.finish().map_err(io::Error::other))
    }
}
