//! What the benchmarks need from Linux.

use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use nix::sys::time::TimeSpec;
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

/// For this process and the servers that it starts.
pub fn allow_many_files() -> Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, most, most)?)
}

/// With a timeout in nanoseconds. A runtime's timer would round it to milliseconds, which would
/// then count as latency.
#[allow(unsafe_code)]
pub fn poll(sockets: &mut [libc::pollfd], timeout: Duration) -> io::Result<()> {
    let timeout = TimeSpec::from(timeout);
    let count = sockets.len() as libc::nfds_t;
    // SAFETY: both pointers are valid during the call, and `count` is the slice's length.
    let ready =
        unsafe { libc::ppoll(sockets.as_mut_ptr(), count, timeout.as_ref(), std::ptr::null()) };
    let error = (ready < 0).then(io::Error::last_os_error);
    error.filter(|error| error.kind() != io::ErrorKind::Interrupted).map_or(Ok(()), Err)
}

/// Raises the calling thread's niceness, and no other's.
#[allow(unsafe_code)]
pub fn be_nicer(by: i32) {
    // SAFETY: it touches no memory, and raising niceness needs no privilege.
    unsafe { libc::nice(by) };
}

/// The kernel kills the child when the thread that spawns it ends, however that happens.
#[allow(unsafe_code)]
pub fn tie_to_this_thread(command: &mut Command) {
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)) };
}

/// Of all its threads, including those that have ended.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let clock = clock_getcpuclockid(Pid::from_raw(pid as i32)).context("a server has stopped")?;
    Ok(clock_gettime(clock)?.into())
}

/// What it has sent toward the disk, in whole pages.
pub fn written_bytes(pid: u32) -> Result<u64> {
    let counts = fs::read_to_string(format!("/proc/{pid}/io")).unwrap_or_default();
    let bytes = counts.lines().find_map(|line| line.strip_prefix("write_bytes: "));
    Ok(bytes.context("a server has stopped")?.parse()?)
}

/// `field` is `VmRSS` for now, or `VmHWM` for the peak.
pub fn memory_mib(pid: u32, field: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let kib = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
    Ok(kib.context("a server has stopped")?.parse::<f64>()? / 1024.0)
}

/// Puts RocksDB's data files under `dir` in the kernel's page cache, or drops them from it.
pub fn set_cached(dir: &Path, is_cached: bool) -> Result<()> {
    for path in fs::read_dir(dir)?.flatten().map(|entry| entry.path()) {
        if path.is_dir() {
            set_cached(&path, is_cached)?;
        } else if path.extension().is_some_and(|kind| kind == "sst" || kind == "blob")
            // A compaction may have deleted it.
            && let Ok(mut file) = File::open(&path)
        {
            if is_cached {
                std::io::copy(&mut file, &mut std::io::sink())?;
            } else {
                posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
            }
        }
    }
    Ok(())
}
