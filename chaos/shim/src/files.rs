//! Files whose writes fail, hang, or are not durable yet.

use std::collections::BTreeMap;
use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{fs, mem};

use libc::off_t;

use crate::real::fail;
use crate::{SHARED, directories, setting};

/// The link that marks the file, if it is a regular file other than the process's output.
fn mark_of(fd: c_int) -> Option<(PathBuf, libc::stat)> {
    let shared = SHARED.get().filter(|_| fd > libc::STDERR_FILENO)?;
    // SAFETY: all zeros are a valid `stat`, which `fstat` only writes.
    let (result, stat) = unsafe {
        let mut stat = mem::zeroed();
        (libc::fstat(fd, &mut stat), stat)
    };
    let is_regular = result == 0 && stat.st_mode & libc::S_IFMT == libc::S_IFREG;
    is_regular.then(|| (shared.unsynced.join(stat.st_ino.to_string()), stat))
}

/// For each file that is being fsynced, the lowest offset written since that began.
fn syncs() -> MutexGuard<'static, BTreeMap<PathBuf, Option<off_t>>> {
    static SYNCS: Mutex<BTreeMap<PathBuf, Option<off_t>>> = Mutex::new(BTreeMap::new());
    SYNCS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn set_mark(mark: &PathBuf, offset: Option<off_t>) {
    let _ = fs::remove_file(mark);
    if let Some(offset) = offset {
        let _ = std::os::unix::fs::symlink(offset.to_string(), mark);
    }
}

/// Marks the file before it is written. `offset` is `None` for the file's own position.
fn on_write(fd: c_int, offset: Option<off_t>, write: impl FnOnce() -> isize) -> isize {
    let Some((mark, stat)) = mark_of(fd) else { return write() };
    if setting(|control| &control.disk_is_full) != 0 {
        return fail(libc::ENOSPC);
    }
    // SAFETY: these calls only ask about the descriptor.
    let offset = offset.unwrap_or_else(|| unsafe {
        let appends = libc::fcntl(fd, libc::F_GETFL) & libc::O_APPEND != 0;
        if appends { stat.st_size } else { libc::lseek(fd, 0, libc::SEEK_CUR) }
    });
    let mut syncs = syncs();
    if let Some(since_sync) = syncs.get_mut(&mark) {
        *since_sync = Some(since_sync.map_or(offset, |lowest| lowest.min(offset)));
    }
    let marked = fs::read_link(&mark).ok().and_then(|text| text.to_str()?.parse::<off_t>().ok());
    if marked.is_none_or(|marked| marked > offset) {
        set_mark(&mark, Some(offset));
    }
    write()
}

fn wait_while_hung() {
    while setting(|control| &control.disk_hangs) != 0 {
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn on_sync(fd: c_int, sync: impl FnOnce() -> c_int) -> c_int {
    crate::FSYNC_DELAY.get().inspect(|&&delay| std::thread::sleep(delay));
    wait_while_hung();
    let Some((mark, _)) = mark_of(fd) else {
        directories::note_sync(fd);
        return sync();
    };
    if setting(|control| &control.fsync_fails) != 0 {
        return fail(libc::EIO);
    }
    syncs().insert(mark.clone(), None);
    let result = sync();
    let mut syncs = syncs();
    if let (Some(since_sync), 0) = (syncs.remove(&mark), result) {
        set_mark(&mark, since_sync);
    }
    result
}

fn bytes_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_under(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |metadata| metadata.len()),
    }
}

// SAFETY, for all that follow: each passes its caller's arguments to the function that it replaces.

#[unsafe(no_mangle)]
pub unsafe extern "C" fn write(fd: c_int, bytes: *const c_void, length: usize) -> isize {
    on_write(fd, None, || unsafe { real!(write(fd, bytes, length)) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pwrite(
    fd: c_int,
    bytes: *const c_void,
    length: usize,
    offset: off_t,
) -> isize {
    on_write(fd, Some(offset), || unsafe { real!(pwrite(fd, bytes, length, offset)) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pwrite64(
    fd: c_int,
    bytes: *const c_void,
    length: usize,
    offset: off_t,
) -> isize {
    unsafe { pwrite(fd, bytes, length, offset) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pread(
    fd: c_int,
    bytes: *mut c_void,
    length: usize,
    offset: off_t,
) -> isize {
    wait_while_hung();
    unsafe { real!(pread(fd, bytes, length, offset)) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pread64(
    fd: c_int,
    bytes: *mut c_void,
    length: usize,
    offset: off_t,
) -> isize {
    unsafe { pread(fd, bytes, length, offset) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fsync(fd: c_int) -> c_int {
    on_sync(fd, || unsafe { real!(fsync(fd)) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fdatasync(fd: c_int) -> c_int {
    on_sync(fd, || unsafe { real!(fdatasync(fd)) })
}

/// A disk with a size holds only the directory that is asked about.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn statvfs(path: *const c_char, stats: *mut libc::statvfs) -> c_int {
    let result = unsafe { real!(statvfs(path, stats)) };
    let size_bytes = setting(|control| &control.disk_bytes) as u64;
    if result == 0 && size_bytes > 0 {
        let (path, stats) = unsafe { (CStr::from_ptr(path), &mut *stats) };
        let used_bytes = bytes_under(OsStr::from_bytes(path.to_bytes()).as_ref());
        stats.f_frsize = 1;
        stats.f_blocks = size_bytes;
        stats.f_bavail = size_bytes.saturating_sub(used_bytes);
        stats.f_bfree = stats.f_bavail;
    }
    result
}
