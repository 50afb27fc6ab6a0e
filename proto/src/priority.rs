//! How the kernel shares the cores between a process's threads.

#![allow(unsafe_code)]

use std::time::Duration;

use crate::fatal;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, std::num::NonZero::get)
}

/// For a thread that runs briefly, and that many wait for. Its share of the cores stays the same.
///
/// From Linux 6.12 on, a thread that wakes with a shorter time slice than the running one takes its
/// place at once. Older kernels ignore this.
pub fn ask_for_short_slices() {
    const SLICE: Duration = Duration::from_micros(200);
    // SAFETY: all zeros are a valid `sched_attr`, and both calls stay within the size given.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        let size = size_of_val(&attributes);
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0 {
            attributes.sched_runtime = SLICE.as_nanos() as u64;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}

/// Makes the calling thread yield the CPU to clients' work, for as long as it lives.
pub fn lower() {
    const NICENESS: libc::c_int = 10;
    // SAFETY: it takes and returns only an integer. On Linux it affects only this thread.
    let _ = unsafe { libc::nice(NICENESS) };
}

/// [`blocking`](crate::blocking), at low priority. That cannot be raised again, so the thread is new.
pub async fn in_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (done, result) = tokio::sync::oneshot::channel();
    let thread = std::thread::Builder::new().name("background".into()).spawn(move || {
        lower();
        let _ = done.send(work());
    });
    thread.unwrap_or_else(|error| fatal::stop(format_args!("cannot start a thread: {error}")));
    result.await.expect("background work does not panic")
}
