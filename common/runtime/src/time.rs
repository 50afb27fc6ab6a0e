//! The monotonic clock, and timers on it. The time of day is in [`clock`](crate::clock).

use std::sync::LazyLock;
use std::time::Duration;

pub use tokio::time::{Sleep, Timeout};

/// Follows the async runtime's clock.
pub type Instant = tokio::time::Instant;

pub fn sleep(time: Duration) -> Sleep {
    tokio::time::sleep(time)
}

pub fn sleep_until(deadline: Instant) -> Sleep {
    tokio::time::sleep_until(deadline)
}

pub fn timeout<F: IntoFuture>(limit: Duration, work: F) -> Timeout<F::IntoFuture> {
    tokio::time::timeout(limit, work)
}

pub fn timeout_at<F: IntoFuture>(deadline: Instant, work: F) -> Timeout<F::IntoFuture> {
    tokio::time::timeout_at(deadline, work)
}

/// Sleeps until the next multiple of `period` on a clock that the whole process shares. Periodic
/// tasks then wake together, and waking is most of what an idle process spends.
pub fn next_tick(period: Duration) -> Sleep {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    let ticks = ORIGIN.elapsed().as_nanos() / period.as_nanos() + 1;
    sleep_until(*ORIGIN + Duration::from_nanos((ticks * period.as_nanos()) as u64))
}
