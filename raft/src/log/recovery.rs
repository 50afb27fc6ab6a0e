//! Tells a torn last write from damage, before raft-engine opens the log.
//!
//! raft-engine takes any damage in the newest file for a torn tail, and silently drops every
//! fsynced write after it. Here, bad bytes count as torn only if they lie beyond the recorded
//! [end](super::end), and no whole record follows them.
//!
//! ```text
//! file    header record...
//! record  length:7 compression:1 items_offset:8  [entries crc:4]  items crc:4
//! ```
//! The second checksum is XORed with the file's number.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use roost_member::dir::{DataDir, sync_parent};
use roost_runtime::clock::unix_time;
use roost_runtime::failpoint;

use super::end::{Queue, Span, Spans};
use super::{LOG_DIR, LogError, end};

/// The magic text, then version 2 and alignment 0 as 64-bit numbers.
const FILE_HEADER: &[u8] =
    b"RAFT-LOG-FILE-HEADER-9986AB3E47F320B394C8E84916EB0ED5\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0\0";
const RECORD_HEADER_BYTES: usize = 16;

struct LogFile {
    path: PathBuf,
    number: u64,
}

/// What one queue's files hold.
struct Scan {
    files: Vec<LogFile>,
    /// The records that are whole, with nothing missing between them.
    whole: Span,
    damage: Option<LogError>,
}

/// Verifies every file, cuts off a torn last write, and returns what the log then has. If an
/// operator accepts the loss, it also cuts at damage, and keeps what follows in another directory.
pub fn prepare(dir: &DataDir) -> Result<Spans, LogError> {
    let log = dir.path().join(LOG_DIR);
    let failed = |error| LogError::unusable(&log, error);
    fs::create_dir_all(&log).and_then(|()| sync_parent(&log)).map_err(failed)?;
    let mut spans = end::recorded(dir.path());
    for (queue, span) in Queue::ALL.into_iter().zip(&mut spans) {
        let mut files = list(&log, queue).map_err(failed)?;
        // Power loss can bring back any of those that were deleted.
        for leftover in files.extract_if(.., |file| file.number < span.first_file) {
            fs::remove_file(leftover.path).map_err(failed)?;
        }
        files.last().map_or(Ok(()), LogFile::forget_page_cache).map_err(failed)?;
        let mut scan = scan(&log, queue, files, *span).map_err(failed)?;
        match scan.damage.take() {
            Some(damage) if dir.accepts_loss() => {
                let aside = dir.path().join(format!("damaged-log-{}", unix_time().as_secs()));
                tracing::warn!(
                    "{damage}; going on without what follows, which is in {}",
                    aside.display()
                );
                scan.copy_rest(&aside).map_err(failed)?;
            }
            Some(damage) if !failpoint::is_planted("trust-damaged-log") => return Err(damage),
            _ => {}
        }
        scan.cut().and_then(|()| sync_parent(&queue.path(&log, 0))).map_err(failed)?;
        *span = scan.whole;
    }
    Ok(spans)
}

/// Verifies what is durable of a log that is in use. `spans` gives that as it is now.
pub fn find_damage(log: &Path, spans: impl Fn() -> Spans) -> Option<LogError> {
    let check = |queue: Queue, number: u64, span: Span| {
        let file = LogFile { path: queue.path(log, number), number };
        // An fsync of the newest would take an error from the thread that must see it.
        if number < span.last_file {
            let _ = file.forget_page_cache();
        }
        let path = file.path.clone();
        let damage = match fs::read(&path) {
            Ok(bytes) => {
                let is_last = number == span.last_file;
                let due = if is_last { span.last_file_bytes as usize } else { bytes.len().max(1) };
                let offset = file.whole_bytes(&bytes);
                (offset < due).then_some(LogError::Damaged { path, offset })?
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => LogError::Missing(path),
            Err(error) => is_unreadable(&error).then_some(LogError::Damaged { path, offset: 0 })?,
        };
        // It may have been purged meanwhile.
        (number >= spans()[queue as usize].first_file).then_some(damage)
    };
    Queue::ALL.into_iter().zip(spans()).find_map(|(queue, span)| {
        (span.first_file.max(1)..=span.last_file).find_map(|number| check(queue, number, span))
    })
}

/// A bad sector, or damage that the file system's own checksums have found.
fn is_unreadable(error: &io::Error) -> bool {
    error.raw_os_error() == Some(nix::libc::EIO)
}

fn list(log: &Path, queue: Queue) -> io::Result<Vec<LogFile>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(log)? {
        let path = entry?.path();
        if let Some((_, number)) = Queue::of(&path).filter(|(its, _)| *its == queue) {
            files.push(LogFile { path, number });
        }
    }
    files.sort_by_key(|file| file.number);
    Ok(files)
}

fn scan(log: &Path, queue: Queue, files: Vec<LogFile>, recorded: Span) -> io::Result<Scan> {
    let missing = |number| Some(LogError::Missing(queue.path(log, number)));
    let first_file = files.first().map_or(0, |file| file.number);
    let mut whole = Span::default();
    let mut damage = None;
    for (due, file) in (first_file..).zip(&files) {
        // raft-engine would take the files before a gap for leftovers, and delete them.
        if file.number != due {
            damage = missing(due);
            break;
        }
        let bytes = match fs::read(&file.path) {
            Err(error) if is_unreadable(&error) => {
                damage = Some(LogError::Damaged { path: file.path.clone(), offset: 0 });
                break;
            }
            bytes => bytes?,
        };
        let offset = file.whole_bytes(&bytes);
        if offset > 0 {
            whole = Span { first_file, last_file: due, last_file_bytes: offset as u64 };
        }
        let is_newest = files.last().is_some_and(|newest| newest.number == due);
        let is_torn = || {
            is_newest && (offset..bytes.len()).all(|at| file.record_length(&bytes[at..]).is_none())
        };
        let is_short = due == recorded.last_file && (offset as u64) < recorded.last_file_bytes;
        if is_short || offset < bytes.len().max(1) && !is_torn() {
            damage = Some(LogError::Damaged { path: file.path.clone(), offset });
            break;
        }
    }
    if recorded.first_file > 0 && first_file > recorded.first_file {
        damage = missing(recorded.first_file);
    } else if damage.is_none() && whole.position() < recorded.position() {
        damage = missing(recorded.last_file);
    }
    Ok(Scan { files, whole, damage })
}

impl Scan {
    /// Copies the files that [`Scan::cut`] changes.
    fn copy_rest(&self, aside: &Path) -> io::Result<()> {
        fs::create_dir_all(aside)?;
        for file in self.files.iter().filter(|file| file.number >= self.whole.last_file) {
            let copy = aside.join(file.path.file_name().unwrap_or_default());
            fs::copy(&file.path, &copy)?;
            File::open(&copy)?.sync_all().and_then(|()| sync_parent(&copy))?;
        }
        sync_parent(aside)
    }

    /// Leaves only what is whole.
    fn cut(&self) -> io::Result<()> {
        for file in self.files.iter().rev() {
            if file.number > self.whole.last_file {
                fs::remove_file(&file.path)?;
            } else if file.number == self.whole.last_file {
                let handle = File::options().write(true).open(&file.path)?;
                handle.set_len(self.whole.last_file_bytes).and_then(|()| handle.sync_all())?;
            }
        }
        Ok(())
    }
}

impl LogFile {
    /// The last run may have left writes that are only in the page cache, or that a failed fsync will
    /// never write. After this, a read shows what the disk holds.
    fn forget_page_cache(&self) -> io::Result<()> {
        let handle = File::open(&self.path)?;
        handle.sync_all()?;
        let _ = posix_fadvise(&handle, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        Ok(())
    }

    /// How many of its `bytes` are a header and whole records.
    fn whole_bytes(&self, bytes: &[u8]) -> usize {
        if !bytes.starts_with(FILE_HEADER) {
            return 0;
        }
        let mut end = FILE_HEADER.len();
        while let Some(length) = self.record_length(&bytes[end..]) {
            end += length;
        }
        end
    }

    /// The length of the record that `bytes` starts with, if it is whole.
    fn record_length(&self, bytes: &[u8]) -> Option<usize> {
        let number =
            |at: usize| Some(u64::from_be_bytes(*bytes.get(at..)?.first_chunk()?) as usize);
        let length = number(0)? >> 8;
        let compression = number(0)? & 0xff;
        let items_at = number(8)?;
        let entries = bytes.get(RECORD_HEADER_BYTES..items_at)?;
        let items = bytes.get(items_at..length)?;
        let intact = |block: &[u8], signature: u32| {
            block.split_last_chunk().is_some_and(|(body, checksum)| {
                !body.is_empty()
                    && crc32fast::hash(body) ^ signature == u32::from_le_bytes(*checksum)
            })
        };
        let whole = compression <= 1
            && intact(items, self.number as u32)
            && (entries.is_empty() || intact(entries, 0));
        whole.then_some(length)
    }
}
