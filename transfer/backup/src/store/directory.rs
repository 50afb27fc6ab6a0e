//! Backups in a file system. All that is made here only its owner can read.

use std::fs::{self, DirBuilder, File, Metadata, OpenOptions};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::{Files, Store, UNFINISHED, Upload};

pub struct Directory(pub PathBuf);

impl Directory {
    /// A link that leads nowhere is given as itself, since its volume may only be unmounted.
    fn entries(&self, folder: &str) -> io::Result<Vec<(String, Metadata)>> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(self.0.join(folder))? {
            let entry = entry?;
            let Ok(name) = entry.file_name().into_string() else { continue };
            let metadata = match found(fs::metadata(entry.path()))? {
                None => found(entry.metadata())?,
                metadata => metadata,
            };
            entries.extend(metadata.map(|metadata| (name, metadata)));
        }
        Ok(entries)
    }
}

fn found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Store for Directory {
    fn folders(&self) -> io::Result<Vec<String>> {
        let entries = self.entries("")?.into_iter();
        Ok(entries.filter(|it| it.1.is_dir() || it.1.is_symlink()).map(|it| it.0).collect())
    }

    fn files(&self, folder: &str) -> io::Result<Files> {
        let entries = match self.entries(folder) {
            // Retention has deleted it since it was listed.
            Err(_) if !folder.is_empty() && !self.has("", folder)? => vec![],
            entries => entries?,
        };
        Ok(entries.into_iter().filter(|it| it.1.is_file()).map(|it| (it.0, it.1.len())).collect())
    }

    fn has(&self, folder: &str, file: &str) -> io::Result<bool> {
        Ok(found(fs::symlink_metadata(self.0.join(folder).join(file)))?.is_some())
    }

    fn make_folder(&self, folder: &str) -> io::Result<()> {
        let path = std::path::absolute(self.0.join(folder))?;
        let missing: Vec<_> = path.ancestors().take_while(|path| !path.exists()).collect();
        DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        missing.into_iter().try_for_each(sync_parent)
    }

    fn remove_folder_if_empty(&self, folder: &str) {
        let _ = fs::remove_dir(self.0.join(folder));
    }

    fn create(&self, folder: &str, file: &str) -> io::Result<Box<dyn Upload + '_>> {
        let path = self.0.join(folder).join(file);
        let temporary = path.with_file_name(format!("{file}{UNFINISHED}"));
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temporary)?;
        Ok(Box::new(NewFile { file, temporary, path }))
    }

    fn open(&self, folder: &str, file: &str, _: u64) -> io::Result<Box<dyn Read + '_>> {
        Ok(Box::new(BufReader::new(File::open(self.0.join(folder).join(file))?)))
    }

    fn delete(&self, folder: &str, file: &str) -> io::Result<()> {
        let path = self.0.join(folder).join(file);
        fs::remove_file(&path).and_then(|()| sync_parent(&path))
    }
}

struct NewFile {
    file: File,
    temporary: PathBuf,
    path: PathBuf,
}

impl Upload for NewFile {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(&self.temporary, &self.path)?;
        sync_parent(&self.path)
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
    }
}

fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}
