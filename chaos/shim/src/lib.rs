//! Preloaded into a process under test, to fault its disk and its clock beneath every library.
//!
//! `ROOST_SHIM_DIR` names a directory that the harness shares:
//!
//! - `control` holds five native-endian 64-bit numbers: the wall clock's offset in milliseconds,
//!   whether the disk is full, whether fsync fails, the IPv4 address to connect from, and the size
//!   in bytes that the disk claims to have, or 0 for its real one.
//! - `unsynced/INODE` is a symbolic link whose text is the offset of the file's first byte that is
//!   written but not fsynced. After a kill, the harness cuts files there to simulate power loss.

#![allow(unsafe_code, clippy::missing_safety_doc)]

use std::collections::BTreeMap;
use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::{fs, mem, ptr};

use libc::{clockid_t, off_t, sockaddr, sockaddr_in, socklen_t, timespec};

#[repr(C)]
struct Control {
    clock_offset_ms: AtomicI64,
    disk_is_full: AtomicI64,
    fsync_fails: AtomicI64,
    source_ip: AtomicI64,
    disk_bytes: AtomicI64,
}

struct Shared {
    control: &'static Control,
    unsynced: PathBuf,
}

static SHARED: std::sync::OnceLock<Shared> = std::sync::OnceLock::new();

/// Runs before `main`. Calls that come sooner, such as the allocator's, pass straight through.
#[used]
#[unsafe(link_section = ".init_array")]
static ATTACH: extern "C" fn() = attach;

extern "C" fn attach() {
    let Some(dir) = std::env::var_os("ROOST_SHIM_DIR").map(PathBuf::from) else { return };
    let file = fs::File::open(dir.join("control")).expect("the harness made the control file");
    // SAFETY: the file is as long as a `Control`, any bytes are a valid one, and it stays mapped.
    let control = unsafe {
        let length = size_of::<Control>();
        let mapped = libc::mmap(
            ptr::null_mut(),
            length,
            libc::PROT_READ,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            0,
        );
        assert_ne!(mapped, libc::MAP_FAILED);
        &*mapped.cast()
    };
    SHARED.get_or_init(|| Shared { control, unsynced: dir.join("unsynced") });
}

fn setting(field: impl FnOnce(&Control) -> &AtomicI64) -> i64 {
    SHARED.get().map_or(0, |shared| field(shared.control).load(Ordering::Relaxed))
}

/// The C library's own function of that name.
macro_rules! real {
    ($name:literal, $signature:ty) => {{
        static REAL: LazyLock<$signature> = LazyLock::new(|| {
            let name: &CStr = $name;
            // SAFETY: the signature is the C library's.
            unsafe {
                mem::transmute::<*mut c_void, $signature>(libc::dlsym(
                    libc::RTLD_NEXT,
                    name.as_ptr(),
                ))
            }
        });
        *REAL
    }};
}

fn fail(errno: c_int) -> c_int {
    // SAFETY: each thread has its own errno.
    unsafe { *libc::__errno_location() = errno };
    -1
}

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
        return fail(libc::ENOSPC) as isize;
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

fn on_sync(fd: c_int, sync: impl FnOnce() -> c_int) -> c_int {
    let Some((mark, _)) = mark_of(fd) else { return sync() };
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

type Write = unsafe extern "C" fn(c_int, *const c_void, usize) -> isize;
type WriteAt = unsafe extern "C" fn(c_int, *const c_void, usize, off_t) -> isize;
type Sync = unsafe extern "C" fn(c_int) -> c_int;

// SAFETY, for all that follow: each passes its caller's arguments to the function that it replaces.

#[unsafe(no_mangle)]
pub unsafe extern "C" fn write(fd: c_int, bytes: *const c_void, length: usize) -> isize {
    on_write(fd, None, || unsafe { real!(c"write", Write)(fd, bytes, length) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pwrite(
    fd: c_int,
    bytes: *const c_void,
    length: usize,
    offset: off_t,
) -> isize {
    on_write(fd, Some(offset), || unsafe { real!(c"pwrite", WriteAt)(fd, bytes, length, offset) })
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
pub unsafe extern "C" fn fsync(fd: c_int) -> c_int {
    on_sync(fd, || unsafe { real!(c"fsync", Sync)(fd) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fdatasync(fd: c_int) -> c_int {
    on_sync(fd, || unsafe { real!(c"fdatasync", Sync)(fd) })
}

/// A disk with a size holds only the directory that is asked about.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn statvfs(path: *const c_char, stats: *mut libc::statvfs) -> c_int {
    type Stat = unsafe extern "C" fn(*const c_char, *mut libc::statvfs) -> c_int;
    let result = unsafe { real!(c"statvfs", Stat)(path, stats) };
    let size_bytes = setting(|control| &control.disk_bytes) as u64;
    if result == 0 && size_bytes > 0 {
        let (path, stats) = unsafe { (CStr::from_ptr(path), &mut *stats) };
        let used_bytes = bytes_under(OsStr::from_bytes(path.to_bytes()).as_ref());
        (stats.f_frsize, stats.f_blocks) = (1, size_bytes);
        stats.f_bavail = size_bytes.saturating_sub(used_bytes);
        stats.f_bfree = stats.f_bavail;
    }
    result
}

/// Only the wall clock jumps. The monotonic clock is one of Roost's assumptions.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    type GetTime = unsafe extern "C" fn(clockid_t, *mut timespec) -> c_int;
    let result = unsafe { real!(c"clock_gettime", GetTime)(clock, time) };
    if result == 0 && clock == libc::CLOCK_REALTIME {
        let time = unsafe { &mut *time };
        let nanoseconds = time.tv_nsec + setting(|control| &control.clock_offset_ms) * 1_000_000;
        time.tv_sec += nanoseconds.div_euclid(1_000_000_000);
        time.tv_nsec = nanoseconds.rem_euclid(1_000_000_000);
    }
    result
}

/// Connects from the process's own address, so that the network can tell who is calling.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn connect(fd: c_int, to: *const sockaddr, length: socklen_t) -> c_int {
    type Connect = unsafe extern "C" fn(c_int, *const sockaddr, socklen_t) -> c_int;
    let source_ip = setting(|control| &control.source_ip) as u32;
    unsafe {
        if source_ip != 0 && c_int::from((*to).sa_family) == libc::AF_INET {
            let mut from: sockaddr_in = mem::zeroed();
            (from.sin_family, from.sin_addr.s_addr) = ((*to).sa_family, source_ip.to_be());
            libc::bind(fd, ptr::from_ref(&from).cast(), size_of::<sockaddr_in>() as socklen_t);
        }
        real!(c"connect", Connect)(fd, to, length)
    }
}
