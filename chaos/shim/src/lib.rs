//! Preloaded into a process under test, to fault its disk and its clocks beneath every library.
//!
//! `ROOST_SHIM_DIR` names a directory that the harness shares:
//!
//! - `control` holds the fields of [`Control`], as native-endian 64-bit numbers.
//! - `unsynced/INODE` is a symbolic link whose text is the offset of the file's first byte that is
//!   written but not fsynced. After a kill, the harness cuts files there to simulate power loss.
//! - `listed/INODE/` has a link to each entry that the directory had when it was last fsynced. After
//!   a kill, the harness may take the directory back to that.
//!
//! Benchmarks set only `ROOST_SHIM_FSYNC_DELAY_US`, which makes every fsync that much slower.

#![allow(unsafe_code, clippy::missing_safety_doc)]

use std::ffi::c_int;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, Ordering};
use std::{fs, mem, ptr};

use libc::{sockaddr, sockaddr_in, socklen_t};

#[macro_use]
mod real;

mod clocks;
mod directories;
mod files;

#[repr(C)]
struct Control {
    wall_clock_offset_ms: AtomicI64,
    disk_is_full: AtomicI64,
    fsync_fails: AtomicI64,
    /// The IPv4 address to connect from.
    source_ip: AtomicI64,
    /// The size that the disk claims to have, or 0 for its real one.
    disk_bytes: AtomicI64,
    disk_hangs: AtomicI64,
    /// How long the machine has been suspended in all, which the monotonic clock leaves out.
    suspended_ms: AtomicI64,
}

struct Shared {
    control: &'static Control,
    unsynced: PathBuf,
    listed: PathBuf,
}

static SHARED: std::sync::OnceLock<Shared> = std::sync::OnceLock::new();

/// Runs before `main`. Calls that come sooner, such as the allocator's, pass straight through.
#[used]
#[unsafe(link_section = ".init_array")]
static ATTACH: extern "C" fn() = attach;

static FSYNC_DELAY: std::sync::OnceLock<std::time::Duration> = std::sync::OnceLock::new();

extern "C" fn attach() {
    if let Ok(micros) = std::env::var("ROOST_SHIM_FSYNC_DELAY_US") {
        let micros = micros.parse().expect("the delay is a number");
        FSYNC_DELAY.get_or_init(|| std::time::Duration::from_micros(micros));
    }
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
    SHARED.get_or_init(|| Shared {
        control,
        unsynced: dir.join("unsynced"),
        listed: dir.join("listed"),
    });
}

fn setting(field: impl FnOnce(&Control) -> &AtomicI64) -> i64 {
    SHARED.get().map_or(0, |shared| field(shared.control).load(Ordering::SeqCst))
}

/// Connects from the process's own address, so that the network can tell who is calling.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn connect(fd: c_int, to: *const sockaddr, length: socklen_t) -> c_int {
    let source_ip = setting(|control| &control.source_ip) as u32;
    unsafe {
        if source_ip != 0 && c_int::from((*to).sa_family) == libc::AF_INET {
            let mut from: sockaddr_in = mem::zeroed();
            from.sin_family = (*to).sa_family;
            from.sin_addr.s_addr = source_ip.to_be();
            libc::bind(fd, ptr::from_ref(&from).cast(), size_of::<sockaddr_in>() as socklen_t);
        }
        real!(connect(fd, to, length))
    }
}
