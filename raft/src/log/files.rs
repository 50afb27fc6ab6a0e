//! The log's files, with zeros written ahead of their end.
//!
//! An fsync that reaches a block for the first time must also commit the file system's journal. That
//! takes about twice as long, and waits behind other files' writes.
//!
//! raft-engine rewrites old entries in many writes and one fsync. A power loss could then leave a hole,
//! which looks like damage, so those files are fsynced after every write.

use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;

use raft_engine::env::{DefaultFileSystem as Plain, FileSystem, Handle as _, Permission, WriteExt};

static ZEROS: [u8; 256 << 10] = [0; _];

/// The kernel caches a longer write in one piece, all of which every later fsync then goes through.
const PAGE_BYTES: usize = 4096;

/// Zeros would cost a larger write more than they save it.
const MAX_SMALL_WRITE_BYTES: usize = ZEROS.len() / 8;

pub struct Handle {
    file: Arc<<Plain as FileSystem>::Handle>,
    is_rewrite: bool,
}

impl Handle {
    fn new(file: <Plain as FileSystem>::Handle, path: &Path) -> Self {
        Self { file: file.into(), is_rewrite: path.extension().is_some_and(|it| it == "rewrite") }
    }
}

impl raft_engine::env::Handle for Handle {
    fn truncate(&self, offset: usize) -> io::Result<()> {
        self.file.truncate(offset)
    }

    fn file_size(&self) -> io::Result<usize> {
        self.file.file_size()
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }
}

pub struct Files;

impl FileSystem for Files {
    type Handle = Handle;
    type Reader = <Plain as FileSystem>::Reader;
    type Writer = Writer;

    fn create<P: AsRef<Path>>(&self, path: P) -> io::Result<Handle> {
        Ok(Handle::new(Plain.create(&path)?, path.as_ref()))
    }

    fn open<P: AsRef<Path>>(&self, path: P, permission: Permission) -> io::Result<Handle> {
        Ok(Handle::new(Plain.open(&path, permission)?, path.as_ref()))
    }

    fn delete<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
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
    /// Of small writes since the last large one. Zeros go only a few times as far ahead, or large
    /// writes among small ones would all be written twice.
    small_bytes: usize,
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        if self.handle.is_rewrite {
            return self.handle.sync().map(|()| written);
        }
        let end = self.file.stream_position()?;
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
        (self.touched_end, self.allocated_end) = (offset as u64, offset as u64);
        self.file.truncate(offset)
    }

    fn allocate(&mut self, offset: usize, size: usize) -> io::Result<()> {
        self.file.allocate(offset, size).inspect(|()| self.allocated_end = (offset + size) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_overwrite_nothing_and_stay_within_what_was_allocated() {
        const ALLOCATED_BYTES: usize = 300_000;
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("log");
        let mut writer = Files.new_writer(Files.create(&path).unwrap().into()).unwrap();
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
        let dir = tempfile::tempdir().unwrap();
        let is_fsynced = |name| {
            let path = dir.path().join(name);
            std::os::unix::fs::symlink("/dev/null", &path).unwrap();
            let mut writer = Files.new_writer(Files.create(&path).unwrap().into()).unwrap();
            writer.write_all(b"entries").is_err()
        };
        assert_eq!(["1.rewrite", "1.raftlog"].map(is_fsynced), [true, false]);
    }
}
