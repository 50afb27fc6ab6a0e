//! Tells a torn last write from damage, before raft-engine opens the log.
//!
//! raft-engine takes any damage in the newest file for a torn tail, and silently drops every
//! fsynced write after it. Here, bad bytes count as torn only if no whole record follows them.
//!
//! ```text
//! file    header record...
//! record  length:7 compression:1 items_offset:8  [entries crc:4]  items crc:4
//! ```
//! The second checksum is XORed with the file's number.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::LogError;

/// The magic text, then version 2 and alignment 0 as 64-bit numbers.
const FILE_HEADER: &[u8] =
    b"RAFT-LOG-FILE-HEADER-9986AB3E47F320B394C8E84916EB0ED5\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0\0";
const RECORD_HEADER_BYTES: usize = 16;

struct LogFile {
    path: PathBuf,
    number: u64,
    is_newest: bool,
}

enum Ending {
    Whole,
    TornAt(usize),
}

/// Verifies every file and cuts off a torn last write.
pub fn prepare(dir: &Path) -> Result<(), LogError> {
    for file in list(dir).map_err(|error| LogError::unusable(dir, error))? {
        let failed = |error| LogError::unusable(&file.path, error);
        let handle = File::options().write(true).open(&file.path).map_err(failed)?;
        if file.is_newest {
            // The last run may have left writes that are only in the page cache, or that a failed
            // fsync will never write. Count on nothing but what the disk holds.
            handle.sync_all().map_err(failed)?;
            let _ = posix_fadvise(&handle, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
        match file.verify()? {
            Ending::Whole => {}
            Ending::TornAt(0) => fs::remove_file(&file.path).map_err(failed)?,
            Ending::TornAt(end) => {
                handle.set_len(end as u64).and_then(|()| handle.sync_all()).map_err(failed)?;
            }
        }
    }
    Ok(())
}

pub fn find_damage(dir: &Path) -> Option<LogError> {
    let mut errors = list(dir).ok()?.into_iter().filter_map(|file| file.verify().err());
    errors.find(|error| matches!(error, LogError::Damaged { .. }))
}

fn list(dir: &Path) -> io::Result<Vec<LogFile>> {
    fs::create_dir_all(dir)?;
    roost_proto::dir::sync_parent(dir)?;
    let paths =
        fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    let mut files = Vec::new();
    for queue in ["raftlog", "rewrite"] {
        let numbered = |path: &PathBuf| {
            let number = path.file_stem()?.to_str()?.parse().ok()?;
            (path.extension()? == queue).then(|| LogFile {
                path: path.clone(),
                number,
                is_newest: false,
            })
        };
        let mut queue: Vec<_> = paths.iter().filter_map(numbered).collect();
        queue.sort_by_key(|file| file.number);
        if let Some(newest) = queue.last_mut() {
            newest.is_newest = true;
        }
        // raft-engine would take the files before a gap for leftovers, and delete them.
        if let Some([before, _]) = queue.array_windows().find(|[a, b]| a.number + 1 != b.number) {
            return Err(io::Error::other(format!(
                "the file after {} is missing",
                before.path.display()
            )));
        }
        files.extend(queue);
    }
    Ok(files)
}

impl LogFile {
    fn verify(&self) -> Result<Ending, LogError> {
        let mut bytes = Vec::new();
        let read = File::open(&self.path).and_then(|mut file| file.read_to_end(&mut bytes));
        read.map_err(|error| LogError::unusable(&self.path, error))?;

        let mut end = 0;
        if bytes.starts_with(FILE_HEADER) {
            end = FILE_HEADER.len();
            while let Some(length) = self.record_length(&bytes[end..]) {
                end += length;
            }
            if end == bytes.len() {
                return Ok(Ending::Whole);
            }
        }
        let record_follows =
            (end..bytes.len()).any(|at| self.record_length(&bytes[at..]).is_some());
        if self.is_newest && !record_follows {
            Ok(Ending::TornAt(end))
        } else {
            Err(LogError::Damaged { path: self.path.clone(), offset: end })
        }
    }

    /// The length of the record that `bytes` starts with, if it is whole.
    fn record_length(&self, bytes: &[u8]) -> Option<usize> {
        let number =
            |at: usize| Some(u64::from_be_bytes(*bytes.get(at..)?.first_chunk()?) as usize);
        let (length, compression, items_at) = (number(0)? >> 8, number(0)? & 0xff, number(8)?);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::SharedLog;

    const RECORDS: u64 = 50;

    /// Writes a log and returns its one file.
    async fn written(dir: &Path, sealed: bool) -> PathBuf {
        let log = SharedLog::open(dir, 0).unwrap();
        for record in 0..RECORDS {
            let group = roost_proto::GroupId(record);
            log.write(group, move |batch| batch.put(record, b"key".into(), vec![7; 100])).await;
        }
        if sealed {
            log.seal().await;
        }
        // A copy, because the writer thread holds the lock until it notices that the log is gone.
        let copy = dir.join("copy");
        fs::create_dir(&copy).unwrap();
        let file = list(dir).unwrap().remove(0);
        let Ok(Ending::TornAt(end)) = file.verify() else { panic!("space is allocated ahead") };
        let path = copy.join(file.path.file_name().unwrap());
        fs::write(&path, &fs::read(&file.path).unwrap()[..end]).unwrap();
        path
    }

    fn reopen(file: &Path, bytes: &[u8]) -> Result<usize, LogError> {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(file.file_name().unwrap()), bytes).unwrap();
        let log = SharedLog::open(dir.path(), 0)?;
        Ok((0..RECORDS).filter(|&record| log.engine.get(record, b"key").is_some()).count())
    }

    #[tokio::test]
    async fn a_torn_last_write_is_dropped() {
        let dir = tempfile::tempdir().unwrap();
        let file = written(dir.path(), false).await;
        let bytes = fs::read(&file).unwrap();
        assert_eq!(reopen(&file, &bytes).unwrap(), RECORDS as usize);
        for lost in [1, 50, 120] {
            let mut torn = bytes[..bytes.len() - lost].to_vec();
            assert_eq!(reopen(&file, &torn).unwrap(), RECORDS as usize - 1);
            torn.extend([0; 4096]);
            assert_eq!(reopen(&file, &torn).unwrap(), RECORDS as usize - 1);
        }
        assert_eq!(reopen(&file, &bytes[..10]).unwrap(), 0);
    }

    #[tokio::test]
    async fn damage_anywhere_before_the_seal_is_refused_and_names_the_file() {
        let dir = tempfile::tempdir().unwrap();
        let file = written(dir.path(), true).await;
        let bytes = fs::read(&file).unwrap();
        for at in (0..bytes.len() - 50).step_by(7) {
            let mut damaged = bytes.clone();
            damaged[at] ^= 0x40;
            let message = reopen(&file, &damaged).unwrap_err().to_string();
            assert!(message.contains("0000000000000001.raftlog is damaged"), "{at}: {message}");
        }
    }
}
