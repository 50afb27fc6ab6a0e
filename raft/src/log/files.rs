//! The log's files, with zeros written ahead of their end.
//!
//! An fsync that reaches a block for the first time must also commit the file system's journal. That
//! takes about twice as long, and waits behind other files' writes.
//!
//! raft-engine rewrites old entries in many writes and one fsync. A power loss could then leave a hole,
//! which looks like damage, so those files are fsynced after every write.
//!
//! Every fsync and every deletion is noted in the record of the log's [`End`].

use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use raft_engine::env::{DefaultFileSystem as Plain, FileSystem, Handle as _, Permission, WriteExt};
use roost_member::dir::sync_parent;

use super::end::{End, Queue};

static ZEROS: [u8; 256 << 10] = [0; _];

/// Zeros go a page at a time. The kernel caches a longer write whole, and each fsync then walks it.
const PAGE_BYTES: usize = 4096;

/// Zeros would cost a larger write more than they save it.
const MAX_SMALL_WRITE_BYTES: usize = ZEROS.len() / 8;

pub struct Handle {
    file: Arc<<Plain as FileSystem>::Handle>,
    end: Arc<End>,
    queue: Queue,
    number: u64,
    /// Where the last whole write of this run ended.
    written_bytes: AtomicU64,
}

impl raft_engine::env::Handle for Handle {
    fn truncate(&self, offset: usize) -> io::Result<()> {
        self.file.truncate(offset)
    }

    fn file_size(&self) -> io::Result<usize> {
        self.file.file_size()
    }

    fn sync(&self) -> io::Result<()> {
        let written_bytes = self.written_bytes.load(Ordering::Relaxed);
        self.file.sync()?;
        self.end.advance(self.queue, self.number, written_bytes)
    }
}

pub struct Files(pub Arc<End>);

impl Files {
    fn handle(&self, file: <Plain as FileSystem>::Handle, path: &Path) -> io::Result<Handle> {
        let (queue, number) = Queue::of(path).ok_or(io::ErrorKind::InvalidFilename)?;
        let end = self.0.clone();
        Ok(Handle { file: file.into(), end, queue, number, written_bytes: 0.into() })
    }
}

impl FileSystem for Files {
    type Handle = Handle;
    type Reader = <Plain as FileSystem>::Reader;
    type Writer = Writer;

    fn create<P: AsRef<Path>>(&self, path: P) -> io::Result<Handle> {
        let file = Plain.create(&path)?;
        // raft-engine does so only when it rotates, and not for its first files.
        sync_parent(path.as_ref())?;
        self.handle(file, path.as_ref())
    }

    fn open<P: AsRef<Path>>(&self, path: P, permission: Permission) -> io::Result<Handle> {
        self.handle(Plain.open(&path, permission)?, path.as_ref())
    }

    fn delete<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        if let Some((queue, number)) = Queue::of(path.as_ref()) {
            self.0.drop_file(queue, number)?;
        }
        Plain.delete(path)
    }

    fn rename<P: AsRef<Path>>(&self, from: P, to: P) -> io::Result<()> {
        Plain.rename(from, to)
    }

    fn new_reader(&self, handle: Arc<Handle>) -> io::Result<Self::Reader> {
        Plain.new_reader(handle.file.clone())
    }

    fn new_writer(&self, handle: Arc<Handle>) -> io::Result<Writer> {
        let file = Plain.new_writer(handle.file.clone())?;
        Ok(Writer { file, handle, touched_end: 0, allocated_end: 0, small_bytes: 0 })
    }
}

/// Invariant: zeros stay within what raft-engine has allocated, which it cuts off a finished file.
pub struct Writer {
    file: <Plain as FileSystem>::Writer,
    handle: Arc<Handle>,
    touched_end: u64,
    allocated_end: u64,
    /// Bytes written since the last large write. Zeros go only a few times as far ahead, or large
    /// writes among small ones would all be written twice.
    small_bytes: usize,
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        let end = self.file.stream_position()?;
        if written == bytes.len() {
            self.handle.written_bytes.store(end, Ordering::Relaxed);
        }
        if self.handle.queue == Queue::Rewrite {
            return self.handle.sync().map(|()| written);
        }
        self.small_bytes =
            if written > MAX_SMALL_WRITE_BYTES { 0 } else { self.small_bytes + written };
        if end > self.touched_end {
            let room = self.allocated_end.saturating_sub(end) as usize;
            let zeros = &ZEROS[..ZEROS.len().min(room).min(self.small_bytes * 4)];
            zeros.chunks(PAGE_BYTES).try_for_each(|page| self.file.write_all(page))?;
            self.file.seek(SeekFrom::Start(end))?;
            self.touched_end = end + zeros.len() as u64;
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Seek for Writer {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}

impl WriteExt for Writer {
    fn truncate(&mut self, offset: usize) -> io::Result<()> {
        self.touched_end = offset as u64;
        self.allocated_end = offset as u64;
        self.handle.written_bytes.fetch_min(offset as u64, Ordering::Relaxed);
        self.file.truncate(offset)
    }

    fn allocate(&mut self, offset: usize, size: usize) -> io::Result<()> {
        self.file.allocate(offset, size).inspect(|()| self.allocated_end = (offset + size) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::tests::scratch_files;

    #[test]
    fn zeros_overwrite_nothing_and_stay_within_what_was_allocated() {
        const ALLOCATED_BYTES: usize = 300_000;
        let (dir, files) = scratch_files();
        let path = dir.path().join("1.raftlog");
        let mut writer = files.new_writer(files.create(&path).unwrap().into()).unwrap();
        writer.allocate(0, ALLOCATED_BYTES).unwrap();
        let mut expected = Vec::new();
        for (fill, length) in (1..).zip([[3000; 40].as_slice(), &[100_000], &[1000; 79]].concat()) {
            let record = vec![fill; length];
            writer.write_all(&record).unwrap();
            expected.extend(record);
        }
        assert_eq!(writer.touched_end, ALLOCATED_BYTES as u64);
        expected.resize(ALLOCATED_BYTES, 0);
        assert!(std::fs::read(path).unwrap() == expected);
    }

    /// `/dev/null` takes writes and refuses fsyncs.
    #[test]
    fn only_a_rewrite_is_fsynced_as_it_is_written() {
        let (dir, files) = scratch_files();
        let is_fsynced = |name| {
            let path = dir.path().join(name);
            std::os::unix::fs::symlink("/dev/null", &path).unwrap();
            let mut writer = files.new_writer(files.create(&path).unwrap().into()).unwrap();
            writer.write_all(b"entries").is_err()
        };
        assert_eq!(["1.rewrite", "1.raftlog"].map(is_fsynced), [true, false]);
    }
}
