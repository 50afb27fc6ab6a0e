//! Notices damage to RocksDB's files. A read that meets damage unwinds, so its replica stops and serves
//! nothing wrong.

use std::cell::RefCell;
use std::collections::BTreeMap;

use parking_lot::Mutex;
use roost_runtime::fatal;
use tokio::sync::Notify;

use super::{Store, StoreError};

thread_local! {
    /// The damage that this thread is unwinding from.
    static MET: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub fn has_met_damage() -> bool {
    MET.with_borrow(Option::is_some)
}

pub fn take_met_damage() -> Option<String> {
    MET.take()
}

/// As opposed to a disk that is full, or a process that is out of file descriptors.
pub(super) fn is_damage(error: &str) -> bool {
    ["Corruption", "No such file", "Input/output error"].iter().any(|sign| error.contains(sign))
}

/// Stands for a blob file that a compaction cannot get past. RocksDB does not say which.
pub const UNNAMED: &str = "";

/// The files that are known to be damaged.
#[derive(Default)]
pub struct Findings {
    /// RocksDB's name of each, and what was wrong with it.
    pub(super) files: Mutex<BTreeMap<String, String>>,
    pub changed: Notify,
}

impl Findings {
    /// Takes any error or log line of RocksDB's.
    pub(super) fn note(&self, text: &str) {
        let name = match text.split_once(".sst") {
            _ if !is_damage(text) => return,
            Some((before, _)) => {
                let number =
                    before.rsplit(|it: char| !it.is_ascii_digit()).next().unwrap_or_default();
                format!("/{number}.sst")
            }
            None if text.contains("compaction error") => UNNAMED.into(),
            // The replica that read it stops, and the blob goes with that.
            None => return,
        };
        self.files.lock().entry(name).or_insert_with(|| {
            self.changed.notify_one();
            text.into()
        });
    }
}

impl Store {
    /// For the result of a read. Where nothing can catch the unwinding, the node cannot tell what it
    /// has lost, and gives its directory up.
    pub(super) fn expect_read<T>(&self, result: Result<T, rocksdb::Error>) -> T {
        match result {
            Err(error) if is_damage(error.as_ref()) => {
                self.findings.note(error.as_ref());
                let error = StoreError::new(self.db.path(), error);
                if !fatal::is_contained() {
                    self.dir.give_up(error);
                }
                MET.set(Some(error.to_string()));
                panic!("{error}")
            }
            result => self.expect(result),
        }
    }

    /// Notes the table files that are missing or cut short. RocksDB has them open, and may not notice.
    /// Blocks.
    pub fn check_files(&self) {
        for file in self.db.live_files().unwrap_or_default() {
            let path = self.db.path().join(file.name.trim_start_matches('/'));
            if !path.metadata().is_ok_and(|metadata| metadata.len() == file.size as u64) {
                self.findings
                    .note(&format!("Corruption: {} is missing or cut short", path.display()));
            }
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn only_damage_to_a_table_file_or_that_stops_a_compaction_is_noted() {
        let findings = Findings::default();
        findings
            .note("IO error: No space left on device: While appending to file: /data/000007.sst");
        findings.note("Corruption: Blob CRC mismatch");
        findings.note(
            "Compaction error: Corruption: block checksum mismatch in /d/000012.sst offset 0",
        );
        assert_eq!(Vec::from_iter(findings.files.lock().keys()), ["/000012.sst"]);
        findings.note("Waiting after background compaction error: Corruption: Blob CRC mismatch");
        assert!(findings.files.lock().contains_key(UNNAMED));
    }
}
