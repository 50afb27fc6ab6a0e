//! Copies what every process writes to its standard error into `trace.txt`, with the time and its name.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};

use crate::world::{MICROSECOND, SECOND, variable, world};

static FD: AtomicI32 = AtomicI32::new(-1);
static IS_WITHIN_LINE: AtomicBool = AtomicBool::new(false);

pub fn copy(text: &[u8]) {
    let mut prefix = std::io::Cursor::new([0; 64]);
    if !IS_WITHIN_LINE.swap(!text.ends_with(b"\n"), Relaxed) {
        let now_ns = world().now_ns.get();
        let name = variable(c"ROOST_SIM_NAME").unwrap_or_default();
        let _ =
            write!(prefix, "{:4}.{:06} {name:7} ", now_ns / SECOND, now_ns % SECOND / MICROSECOND);
    }
    let parts = [&prefix.get_ref()[..prefix.position() as usize], text]
        .map(|part| libc::iovec { iov_base: part.as_ptr().cast_mut().cast(), iov_len: part.len() });
    // SAFETY: the calls get a valid name, and two valid parts.
    unsafe {
        if FD.load(Relaxed) < 0 {
            let flags = libc::O_WRONLY | libc::O_APPEND | libc::O_CLOEXEC;
            FD.store(libc::open(c"trace.txt".as_ptr(), flags), Relaxed);
        }
        real!(writev(FD.load(Relaxed), parts.as_ptr(), 2));
    }
}
