//! The time of day that a process goes by.
//!
//! It is the boot clock, which cannot be set and counts suspends, plus an offset. That offset moves
//! only where most members' clocks point, so a member whose wall clock jumps keeps the right time.

mod gaps;

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime};

pub use gaps::is_unbroken_since;
use nix::time::ClockId;

pub const NS_PER_MS: i64 = 1_000_000;

static OFFSET_NS: LazyLock<AtomicI64> = LazyLock::new(|| wall_offset_ns().into());

fn read_ns(clock: ClockId) -> i64 {
    let time = clock.now().expect("Linux has this clock");
    time.tv_sec() * 1_000_000_000 + time.tv_nsec()
}

pub fn boot_ns() -> i64 {
    read_ns(ClockId::CLOCK_BOOTTIME)
}

pub fn wall_ns() -> i64 {
    read_ns(ClockId::CLOCK_REALTIME)
}

/// The wall clock less the boot clock. It changes only when the wall clock is set.
pub fn wall_offset_ns() -> i64 {
    loop {
        let before = boot_ns();
        let wall = wall_ns();
        // The thread may have lost its core in between.
        if boot_ns() - before < NS_PER_MS {
            return wall - before;
        }
    }
}

pub fn offset_ns() -> i64 {
    OFFSET_NS.load(Ordering::Relaxed)
}

pub fn set_offset_ns(offset_ns: i64) {
    OFFSET_NS.store(offset_ns, Ordering::Relaxed);
}

pub fn unix_time() -> Duration {
    Duration::from_nanos((boot_ns() + offset_ns()).max(0) as u64)
}

pub fn unix_ms() -> u64 {
    unix_time().as_millis() as u64
}

pub fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + unix_time()
}

/// How far the wall clock is ahead of the time that the process goes by.
pub fn skew_ms() -> i64 {
    (wall_offset_ns() - offset_ns()) / NS_PER_MS
}
