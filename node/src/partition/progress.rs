//! Tells a proxy that its requests wait for work that is getting on, and not for a leader that hangs.
//!
//! The question is answered without a turn, since a long command holds that.

use std::sync::atomic::Ordering;
use std::time::Duration;

use roost_proto::node::Working;
use roost_runtime::thread::CpuClock;
use roost_runtime::time::Instant;

use super::Partition;

/// Short turns with no queue behind them explain no long wait. Its cause is elsewhere, such as the log.
pub const LONG: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Turn {
    started: Instant,
    cpu_clock: CpuClock,
}

impl Turn {
    pub fn on_this_thread(started: Instant) -> Self {
        Self { started, cpu_clock: CpuClock::of_this_thread() }
    }
}

impl Partition {
    /// Present while a turn is under way that is long, or has a long queue behind it, and while a
    /// request waits for memory.
    pub fn long_work(&self) -> Option<Working> {
        if self.starved.load(Ordering::Relaxed) > 0 {
            return Some(Working {
                cpu_time_ns: roost_runtime::clock::unix_time().as_nanos() as u64,
            });
        }
        let inbox = self.inbox.lock();
        let turn = inbox.turn?;
        let since = inbox.oldest_arrival().map_or(turn.started, |it| it.min(turn.started));
        let cpu_time = turn.cpu_clock.read()?;
        (since.elapsed() >= LONG).then_some(Working { cpu_time_ns: cpu_time.as_nanos() as u64 })
    }
}
