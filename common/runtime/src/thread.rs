//! Threads of the operating system, and how the kernel shares the cores between them.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::io;
use std::thread::JoinHandle;
pub use std::thread::{Thread, current, park, park_timeout};
use std::time::Duration;

use nix::time::ClockId;

use crate::fatal;
use crate::time::Instant;

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name(name.into()).spawn(work)
}

pub fn sleep(time: Duration) {
    std::thread::sleep(time);
}

/// How long the calling thread has run. Reading it is a system call.
pub fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from)
}

/// A thread's [`cpu_time`], in a form that other threads can read.
#[derive(Clone, Copy)]
pub struct CpuClock(ClockId);

impl CpuClock {
    pub fn of_this_thread() -> Self {
        thread_local!(static CLOCK: ClockId = {
            let mut clock = 0;
            // SAFETY: the thread is the caller, so it is alive, and `clock` is valid to write to.
            let status = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &raw mut clock) };
            assert_eq!(status, 0, "every thread has a CPU clock");
            ClockId::from_raw(clock)
        });
        Self(CLOCK.with(|&clock| clock))
    }

    /// `None` once the thread has ended.
    pub fn read(self) -> Option<Duration> {
        self.0.now().ok().map(Duration::from)
    }
}

/// Long work calls this often, while it holds no lock that others need. A thread that wakes on a busy
/// core may otherwise wait for the kernel's next tick, which is often 4 ms away.
pub fn yield_if_due(now: Instant) {
    const INTERVAL: Duration = Duration::from_micros(600);
    thread_local!(static DUE: Cell<Option<Instant>> = const { Cell::new(None) });
    match DUE.get() {
        Some(due) if now < due => {}
        Some(due) if now < due + INTERVAL => {
            std::thread::yield_now();
            DUE.set(Some(Instant::now() + INTERVAL));
        }
        // New work has begun since the last call.
        _ => DUE.set(Some(now + INTERVAL)),
    }
}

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
pub fn lower_priority() {
    const NICENESS: libc::c_int = 10;
    // SAFETY: it takes and returns only an integer. On Linux it affects only this thread.
    let _ = unsafe { libc::nice(NICENESS) };
}

/// [`blocking`](crate::task::blocking), at low priority. That cannot be raised again, so the thread is new.
pub async fn in_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (done, result) = tokio::sync::oneshot::channel();
    let thread = spawn("background", move || {
        lower_priority();
        let _ = done.send(work());
    });
    thread.unwrap_or_else(|error| fatal::stop(format_args!("cannot start a thread: {error}")));
    result.await.expect("background work does not panic")
}
