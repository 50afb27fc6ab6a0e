//! Deleting backups.
//!
//! Invariant: a schedule deletes only folders that bear its id, and in them only the files that a
//! backup has. The manifest goes first, so a backup that is half deleted shows as incomplete.

use crate::manifest::{MANIFEST, is_part_file};
use crate::store::UNFINISHED;
use crate::{Listed, Location, Result, State};

impl Location {
    /// Deletes the schedule's incomplete backups. It must not be taking one.
    pub fn delete_abandoned(&self, schedule: u64) -> Result<()> {
        let abandoned = |listed: &Listed| matches!(listed.state, State::Incomplete);
        self.list_of(schedule)?
            .into_iter()
            .filter(abandoned)
            .try_for_each(|it| self.delete(&it.name))
    }

    /// Keeps `good`, whatever its time, and the newest of the schedule's other complete backups:
    /// `keep` in all. Those `in_use` stay besides. Returns the names of those that it deleted.
    pub fn prune(
        &self,
        schedule: u64,
        good: &str,
        keep: u32,
        in_use: &[String],
    ) -> Result<Vec<String>> {
        let (mut others, mut has_good) = (Vec::new(), false);
        for Listed { name, state } in self.list_of(schedule)? {
            match state {
                State::Complete(_) if name == good => has_good = true,
                // Otherwise somebody has copied or renamed it.
                State::Complete(backup) if backup.manifest.name == name => others.push(name),
                _ => {}
            }
        }
        let kept = if has_good { keep.saturating_sub(1) as usize } else { usize::MAX };
        others.truncate(others.len().saturating_sub(kept));
        others.retain(|name| !in_use.contains(name));
        others.iter().try_for_each(|name| self.delete(name))?;
        Ok(others)
    }

    pub(crate) fn delete(&self, folder: &str) -> Result<()> {
        let is_ours = |file: &String| {
            let file = file.strip_suffix(UNFINISHED).unwrap_or(file);
            file == MANIFEST || is_part_file(file)
        };
        let mut files: Vec<_> = self.files(folder)?.into_keys().filter(is_ours).collect();
        files.sort_by_key(|file| file != MANIFEST);
        for file in files {
            self.store.delete(folder, &file).map_err(self.failed(folder, &file))?;
        }
        self.store.remove_folder_if_empty(folder);
        Ok(())
    }

    fn list_of(&self, schedule: u64) -> Result<Vec<Listed<'_>>> {
        let ours = self.names()?.into_iter().filter(|name| name.is_of(schedule));
        Ok(ours.map(|name| self.look_at(&name.to_string())).collect())
    }
}
