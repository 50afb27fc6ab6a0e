//! Records which files the log has and how far they are durable, in a file beside them.
//!
//! Without it, a log that has lost its end would look like a torn write, and one that has lost its
//! first file would look purged.
//!
//! Invariant: it claims only what is fsynced, and drops a file before that is deleted. So a record
//! that is old or lost only proves less. It is written after every fsync of the log, which is enough
//! to outlive the process, and is fsynced itself by [`watch`].

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Buf;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use parking_lot::Mutex;
use roost_member::dir::{DataDir, add_checksum, strip_checksum, write_atomically};
use roost_runtime::{fatal, thread};

pub const END_FILE: &str = "log-end";

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// A position is a file's number above this many bits of an offset.
const OFFSET_BITS: u32 = 36;

/// raft-engine appends to one series of files, and moves old records to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    Append,
    Rewrite,
}

impl Queue {
    pub const ALL: [Self; 2] = [Self::Append, Self::Rewrite];

    fn extension(self) -> &'static str {
        ["raftlog", "rewrite"][self as usize]
    }

    pub fn path(self, log: &Path, number: u64) -> PathBuf {
        log.join(format!("{number:016}.{}", self.extension()))
    }

    /// The queue and the number of a log file.
    pub fn of(path: &Path) -> Option<(Self, u64)> {
        let queue =
            Self::ALL.into_iter().find(|it| path.extension() == Some(it.extension().as_ref()))?;
        Some((queue, path.file_stem()?.to_str()?.parse().ok()?))
    }
}

/// The durable part of one queue. Files are numbered from 1, so the default claims nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub first_file: u64,
    pub last_file: u64,
    pub last_file_bytes: u64,
}

impl Span {
    pub fn position(self) -> u64 {
        self.last_file << OFFSET_BITS | self.last_file_bytes
    }
}

/// Indexed by [`Queue`].
pub type Spans = [Span; 2];

fn encode(spans: &Spans) -> Vec<u8> {
    let numbers = spans.iter().flat_map(|it| [it.first_file, it.last_file, it.last_file_bytes]);
    add_checksum(numbers.flat_map(u64::to_be_bytes).collect())
}

/// Blocks.
pub fn recorded(dir: &Path) -> Spans {
    let bytes = std::fs::read(dir.join(END_FILE)).unwrap_or_default();
    let Some(mut numbers) = strip_checksum(&bytes).filter(|it| it.len() == size_of::<Spans>())
    else {
        return Spans::default();
    };
    Queue::ALL.map(|_| Span {
        first_file: numbers.get_u64(),
        last_file: numbers.get_u64(),
        last_file_bytes: numbers.get_u64(),
    })
}

pub struct End {
    dir: Arc<DataDir>,
    file: File,
    spans: Mutex<Spans>,
}

impl End {
    /// Blocks.
    pub fn create(dir: Arc<DataDir>, spans: Spans) -> io::Result<Arc<Self>> {
        let path = dir.path().join(END_FILE);
        write_atomically(&path, &encode(&spans)).map_err(io::Error::other)?;
        let file = File::options().read(true).write(true).open(path)?;
        let end = Arc::new(Self { dir, file, spans: Mutex::new(spans) });
        let watched = Arc::downgrade(&end);
        thread::spawn("disk-probe", move || watch(&watched))?;
        Ok(end)
    }

    pub fn spans(&self) -> Spans {
        *self.spans.lock()
    }

    /// The file has been fsynced up to `bytes`. Blocks.
    pub fn advance(&self, queue: Queue, number: u64, bytes: u64) -> io::Result<()> {
        let mut spans = self.spans.lock();
        let before = spans[queue as usize];
        let first_file = if before.first_file == 0 { number } else { before.first_file };
        let span = Span { first_file, last_file: number, last_file_bytes: bytes };
        if span.position() <= before.position() {
            return Ok(());
        }
        spans[queue as usize] = span;
        if queue == Queue::Append {
            self.dir.runs.advance(span.position());
        }
        self.file.write_all_at(&encode(&spans), 0)
    }

    /// Stops claiming a file that is about to be deleted. Blocks.
    pub fn drop_file(&self, queue: Queue, number: u64) -> io::Result<()> {
        {
            let mut spans = self.spans.lock();
            let first_file = &mut spans[queue as usize].first_file;
            *first_file = (number + 1).max(*first_file);
            self.file.write_all_at(&encode(&spans), 0)?;
        }
        self.sync()
    }

    /// Blocks.
    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// Reads from the disk too, so that one that hangs is noticed while nothing is written.
    fn probe(&self) -> io::Result<()> {
        self.sync()?;
        let _ = posix_fadvise(&self.file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        self.file.read_at(&mut [0], 0).map(drop)
    }
}

fn watch(end: &Weak<End>) {
    loop {
        thread::sleep(WATCH_INTERVAL);
        let Some(end) = end.upgrade() else { return };
        if let Err(error) = end.dir.watchdog.time_probe(|| end.probe()) {
            let dir = end.dir.path().display();
            fatal::stop(format_args!("cannot fsync the Raft log at {dir}: {error}"));
        }
        // Sightings only help to detect old copies. A bad disk fails the log's next write anyway.
        let _ = end.dir.save_sightings(false);
    }
}
