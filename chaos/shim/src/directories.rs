//! What each directory held when it was last fsynced.
//!
//! A file is listed by a hard link, which keeps its bytes if it is deleted. A directory is listed by
//! a symbolic link that leads nowhere. A kill in the middle leaves some of the changes durable, as
//! power loss during a real fsync may.

use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::{fs, io};

use crate::SHARED;

fn listing_of(dir: &Path) -> Option<PathBuf> {
    let metadata = dir.metadata().ok().filter(fs::Metadata::is_dir)?;
    Some(SHARED.get()?.listed.join(metadata.ino().to_string()))
}

pub fn note_sync(fd: c_int) {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let dir = PathBuf::from(format!("/proc/self/fd/{fd}"));
    if let Some(listing) = listing_of(&dir) {
        let _listing = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        let _ = list(&dir, &listing);
    }
}

fn list(dir: &Path, listing: &Path) -> io::Result<()> {
    // One that is listed for the first time counts only once the listing is whole.
    let target = if listing.exists() { listing.into() } else { listing.with_extension("new") };
    let _ = fs::create_dir(&target);
    let link = listing.with_extension("link");
    let names: Vec<_> = fs::read_dir(dir)?.flatten().map(|entry| entry.file_name()).collect();
    for name in &names {
        let (entry, listed) = (dir.join(name), target.join(name));
        let inode = |path: &Path| path.symlink_metadata().ok().map(|it| it.ino());
        if inode(&entry) != inode(&listed) {
            let _ = fs::remove_file(&link);
            let linked =
                if entry.is_dir() { symlink("-", &link) } else { fs::hard_link(&entry, &link) };
            // Another thread may just have deleted it.
            let _ = linked.and_then(|()| fs::rename(&link, listed));
        }
    }
    for listed in fs::read_dir(&target)?.flatten().filter(|it| !names.contains(&it.file_name())) {
        fs::remove_file(listed.path())?;
    }
    fs::rename(target, listing)
}

/// A new directory is listed as empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn mkdir(path: *const c_char, mode: libc::mode_t) -> c_int {
    // SAFETY: these are the caller's arguments to the function that this replaces.
    let (result, path) = unsafe { (real!(mkdir(path, mode)), CStr::from_ptr(path)) };
    let path = Path::new(OsStr::from_bytes(path.to_bytes()));
    if result == 0
        && SHARED.get().is_some_and(|shared| !path.starts_with(&shared.listed))
        && let Some(listing) = listing_of(path)
    {
        let _ = fs::remove_dir_all(&listing);
        let _ = fs::create_dir(listing);
    }
    result
}
