//! Deleting backups.
//!
//! Invariants:
//! - A schedule deletes only folders that bear its id, and in them only the files that a backup has.
//! - The manifest goes first, so a backup that is half deleted shows as incomplete.
//! - No backup is deleted for a failure to read it.

use std::ops::RangeBounds;

use crate::manifest::{MANIFEST, is_part_file};
use crate::store::{Files, UNFINISHED};
use crate::{Amount, Error, Listed, Location, Manifest, Result, State};

/// With this many that cannot be read back, another backup would only fill the store.
const MAX_UNREAD: usize = 2;

/// A complete backup that a schedule took.
#[derive(Clone, Debug)]
pub struct Scheduled {
    pub name: String,
    pub started_ms: u64,
    pub amount: Amount,
}

/// The names of the backups to delete. `keep` backups stay: `good`, however old it is, and the
/// newest of the others. Those in `spared` stay too.
pub fn surplus(backups: &[Scheduled], good: &str, keep: u32, spared: &[String]) -> Vec<String> {
    let mut others: Vec<_> = backups.iter().map(|it| &it.name).filter(|it| *it != good).collect();
    let has_good = others.len() < backups.len();
    let kept = if has_good { keep.saturating_sub(1) as usize } else { usize::MAX };
    others.truncate(others.len().saturating_sub(kept));
    others.into_iter().filter(|name| !spared.contains(name)).cloned().collect()
}

impl Location {
    /// Deletes the schedule's incomplete backups. It must not be taking one.
    pub fn delete_abandoned(&self, schedule: u64) -> Result<()> {
        for Listed { name, state } in self.list_of(schedule, ..)? {
            if matches!(state, State::Incomplete) {
                // The folder may have been out of reach a moment ago.
                let files = self.files(&name)?;
                if self.size_of(&name, MANIFEST, &files)?.is_none() {
                    self.delete_files(&name, files)?;
                }
            }
        }
        Ok(())
    }

    /// Reads back the backups of attempts that failed in `period_ms`, and returns the newest that
    /// is whole. If there is none, it fails when too many could not be read.
    pub fn read_back(
        &self,
        schedule: u64,
        period_ms: impl RangeBounds<u64>,
    ) -> Result<Option<Manifest>> {
        let mut unread = Vec::new();
        for Listed { name, state } in self.list_of(schedule, period_ms)?.into_iter().rev() {
            let verified = match state {
                State::Complete(backup) if backup.manifest.name == name => {
                    backup.verify_or_delete()
                }
                State::Unreadable(error) => Err(error),
                _ => continue,
            };
            match verified {
                Ok(manifest) => return Ok(Some(manifest)),
                Err(error @ Error::Io(..)) => unread.push(error),
                Err(_) => {}
            }
        }
        if unread.len() < MAX_UNREAD { Ok(None) } else { Err(unread.remove(0)) }
    }

    /// Oldest first. It leaves out those that it cannot read, and those that were copied or renamed.
    pub fn scheduled(&self, schedule: u64) -> Result<Vec<Scheduled>> {
        let complete = self.list_of(schedule, ..)?.into_iter().filter_map(|listed| {
            let State::Complete(backup) = listed.state else { return None };
            let amount = backup.manifest.amount();
            let Manifest { name, started_ms, .. } = backup.manifest;
            (name == listed.name).then_some(Scheduled { name, started_ms, amount })
        });
        Ok(complete.collect())
    }

    pub fn delete(&self, folder: &str) -> Result<()> {
        self.delete_files(folder, self.files(folder)?)
    }

    fn delete_files(&self, folder: &str, files: Files) -> Result<()> {
        let is_ours = |file: &String| {
            let file = file.strip_suffix(UNFINISHED).unwrap_or(file);
            file == MANIFEST || is_part_file(file)
        };
        let mut files: Vec<_> = files.into_keys().filter(is_ours).collect();
        files.sort_by_key(|file| file != MANIFEST);
        for file in files {
            self.store.delete(folder, &file).map_err(self.failed(folder, &file))?;
        }
        self.store.remove_folder_if_empty(folder);
        Ok(())
    }

    fn list_of(&self, schedule: u64, period_ms: impl RangeBounds<u64>) -> Result<Vec<Listed<'_>>> {
        self.list_where(|name| name.is_of(schedule) && period_ms.contains(&name.started_ms()))
    }
}
