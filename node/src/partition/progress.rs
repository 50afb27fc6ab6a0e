//! Tells a proxy that its requests wait for work that is getting on, and not for a leader that hangs.
//!
//! The question is answered without a turn, since a long command holds that.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use nix::libc;
use nix::time::ClockId;
use roost_proto::node::Working;

use super::Partition;

/// Short turns with no queue behind them explain no long wait. Its cause is elsewhere, such as the log.
pub const LONG: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Turn {
    started: Instant,
    cpu_clock: ClockId,
}

impl Turn {
    pub fn on_this_thread(started: Instant) -> Self {
        thread_local! {
            static CPU_CLOCK: ClockId = cpu_clock();
        }
        Self { started, cpu_clock: CPU_CLOCK.with(|&clock| clock) }
    }
}

/// This thread's, in a form that other threads can read.
#[allow(unsafe_code)]
fn cpu_clock() -> ClockId {
    let mut clock = 0;
    // SAFETY: the thread is the caller, so it is alive, and `clock` is valid to write to.
    let status = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &raw mut clock) };
    assert_eq!(status, 0, "every thread has a CPU clock");
    ClockId::from_raw(clock)
}

impl Partition {
    /// Present while a turn is under way that is long, or has a long queue behind it, and while a
    /// request waits for memory.
    pub fn long_work(&self) -> Option<Working> {
        if self.starved.load(Ordering::Relaxed) > 0 {
            return Some(Working { cpu_time_ns: roost_proto::unix_time().as_nanos() as u64 });
        }
        let inbox = self.inbox.lock();
        let turn = inbox.turn?;
        let since = inbox.oldest_arrival().map_or(turn.started, |it| it.min(turn.started));
        let cpu_time = Duration::from(turn.cpu_clock.now().ok()?);
        (since.elapsed() >= LONG).then_some(Working { cpu_time_ns: cpu_time.as_nanos() as u64 })
    }
}
