//! Exporting a replica, and replacing one with another's export.
//!
//! Install is: stage, mark, clear, ingest, unmark. The mark is the staged file itself, under a name
//! that a restart looks for. Before it exists the old replica is whole; while it exists, clear and
//! ingest can be repeated; and both are durable before it goes.

use std::path::{Path, PathBuf};
use std::{fs, io};

use bytes::Bytes;
use rocksdb::{IngestExternalFileOptions, SstFileWriter};
use roost_proto::dir::sync_parent;
use roost_proto::failpoint::crash_point;
use roost_raft::SnapshotSink;
use tempfile::TempPath;

use super::{ReplicaStore, options, records};

const CHUNK_BYTES: usize = 1 << 20;
const MARKED: &str = "install";

/// Deletes what was staged but never marked.
pub(super) fn prepare_staging(staging: &Path) -> io::Result<()> {
    fs::create_dir_all(staging)?;
    sync_parent(staging)?;
    for entry in fs::read_dir(staging)? {
        let path = entry?.path();
        if path.extension().is_none_or(|extension| extension != MARKED) {
            fs::remove_file(path)?;
        }
    }
    Ok(())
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

    pub fn stage(
        &self,
        chunks: &mut dyn Iterator<Item = io::Result<Bytes>>,
    ) -> io::Result<TempPath> {
        let path = tempfile::NamedTempFile::new_in(&self.store.staging)?.into_temp_path();
        let options = options::for_files();
        let mut file = SstFileWriter::create(&options);
        file.open(&path).map_err(io::Error::other)?;
        for chunk in chunks {
            for record in records::decode(&chunk?) {
                let (key, value) = record?;
                let is_ours = self.data().scope.holds(key) || self.state().scope.holds(key);
                let value =
                    value.filter(|_| is_ours).ok_or_else(|| io::Error::other("a stray record"))?;
                file.put(key, value).map_err(io::Error::other)?;
            }
        }
        // This also fsyncs.
        file.finish().map_err(io::Error::other)?;
        crash_point("snapshot-staged");
        Ok(path)
    }

    pub fn install(&self, staged: TempPath) {
        let mark = self.mark();
        self.store.expect(staged.persist(&mark));
        self.store.expect(sync_parent(&mark));
        crash_point("snapshot-marked");
        self.finish_install();
    }

    /// Completes a marked install, if there is one. Must run before the replica is read.
    pub fn finish_install(&self) {
        let mark = self.mark();
        if !self.store.expect(mark.try_exists()) {
            return;
        }
        self.clear();
        crash_point("snapshot-cleared");
        // A copy, since moving the file would also remove the mark, and not durably.
        let mut options = IngestExternalFileOptions::default();
        options.set_move_files(false);
        self.store.expect(self.store.db.ingest_external_file_opts(&options, vec![&mark]));
        self.forget();
        crash_point("snapshot-ingested");
        self.unmark();
        crash_point("snapshot-installed");
    }

    /// Deletes the replica for good. Safe to repeat.
    pub fn erase(&self) {
        self.unmark();
        self.clear();
    }

    fn unmark(&self) {
        match fs::remove_file(self.mark()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            removed => self.store.expect(removed.and_then(|()| sync_parent(&self.mark()))),
        }
    }

    fn mark(&self) -> PathBuf {
        self.store.staging.join(format!("{}.{MARKED}", self.footprint.partition))
    }
}
