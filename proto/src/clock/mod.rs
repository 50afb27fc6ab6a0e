//! The time that a process goes by, and whether its monotonic clock can be trusted.
//!
//! Nothing reads the wall clock directly. The time is the boot clock, which cannot be set and counts
//! suspends, plus an offset. The [`Judge`] moves that offset only where most clocks point, so a
//! member whose wall clock jumps goes on with the right time.

mod gaps;
mod judge;

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant, SystemTime};

pub use gaps::is_unbroken_since;
use judge::{Judge, Sample};
use nix::time::ClockId;
use parking_lot::Mutex;

use crate::MemberId;
use crate::common::Clocks;

/// Clocks that differ by no more than this agree.
pub const TOLERANCE: Duration = Duration::from_millis(500);

/// Where clocks disagree for this long from the start, and none has a majority, a leader with a time
/// that is roughly right is better than none.
const DISPUTE_PATIENCE: Duration = Duration::from_secs(10);
const ROUGH_TOLERANCE: Duration = Duration::from_secs(60);

const NS_PER_MS: i64 = 1_000_000;

struct Clock {
    started: Instant,
    /// The judge's, for those who only read.
    offset_ns: AtomicI64,
    judge: Mutex<Judge>,
}

static CLOCK: LazyLock<Clock> = LazyLock::new(|| {
    let (boot_ns, offset_ns) = (boot_ns(), wall_offset_ns());
    Clock {
        started: Instant::now(),
        offset_ns: offset_ns.into(),
        judge: Mutex::new(Judge::new(boot_ns, offset_ns)),
    }
});

fn read_ns(clock: ClockId) -> i64 {
    let time = clock.now().expect("Linux has this clock");
    time.tv_sec() * 1_000_000_000 + time.tv_nsec()
}

fn boot_ns() -> i64 {
    read_ns(ClockId::CLOCK_BOOTTIME)
}

fn wall_ns() -> i64 {
    read_ns(ClockId::CLOCK_REALTIME)
}

/// The wall clock less the boot clock. It changes only when the wall clock is set.
fn wall_offset_ns() -> i64 {
    loop {
        let before = boot_ns();
        let wall = wall_ns();
        // The thread may have lost its core in between.
        if boot_ns() - before < NS_PER_MS {
            return wall - before;
        }
    }
}

/// Takes the first readings, which later ones are compared with.
pub fn start() {
    LazyLock::force(&CLOCK);
    is_unbroken_since(Instant::now());
}

pub fn set_zone(name: &str) {
    CLOCK.judge.lock().zone = crc32fast::hash(name.as_bytes());
}

pub fn unix_time() -> Duration {
    let offset_ns = CLOCK.offset_ns.load(Ordering::Relaxed);
    Duration::from_nanos((boot_ns() + offset_ns).max(0) as u64)
}

pub fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + unix_time()
}

/// How far the wall clock is ahead of the time that the process goes by.
pub fn skew_ms() -> i64 {
    (wall_offset_ns() - CLOCK.offset_ns.load(Ordering::Relaxed)) / NS_PER_MS
}

/// Whether the time is good enough to lead others by: most zones agree with it, or else this voter does.
pub fn may_lead(voter: Option<Clocks>) -> bool {
    let is_patient = CLOCK.started.elapsed() < DISPUTE_PATIENCE;
    let tolerance = if is_patient { TOLERANCE } else { ROUGH_TOLERANCE };
    let agrees = |voter: Clocks| {
        u128::from(voter.wall_ms.abs_diff(unix_time().as_millis() as i64)) <= tolerance.as_millis()
    };
    CLOCK.judge.lock().is_checked() || voter.is_some_and(agrees)
}

/// Whether clocks have differed since the start, with no majority for any.
pub fn is_disputed() -> bool {
    CLOCK.started.elapsed() >= DISPUTE_PATIENCE && CLOCK.judge.lock().is_disputed(boot_ns())
}

/// Must be called every second or so.
pub fn tick() {
    let mut judge = CLOCK.judge.lock();
    let offset_ns = judge.decide(boot_ns(), wall_offset_ns());
    CLOCK.offset_ns.store(offset_ns, Ordering::Relaxed);
}

/// The start of a call whose answer may tell the time.
#[derive(Clone, Copy)]
pub struct Stopwatch(i64);

impl Stopwatch {
    pub fn start() -> Self {
        Self(boot_ns())
    }

    /// For the one who answers.
    pub fn tell(self) -> Clocks {
        let judge = CLOCK.judge.lock();
        Clocks {
            zone: judge.zone,
            wall_ms: wall_ns() / NS_PER_MS,
            trusted_ms: judge.is_checked().then(|| unix_time().as_millis() as i64),
            held_ms: ((boot_ns() - self.0) / NS_PER_MS) as u64,
        }
    }

    /// For the caller. An answer that was long on its way says too little.
    pub fn hear(self, member: MemberId, clocks: Clocks) {
        let now_ns = boot_ns();
        let round_trip_ns = (now_ns - self.0 - clocks.held_ms as i64 * NS_PER_MS).max(0);
        if round_trip_ns > TOLERANCE.as_nanos() as i64 {
            return;
        }
        let at_ns = now_ns - round_trip_ns / 2;
        let offset_ns = |ms: i64| ms.saturating_mul(NS_PER_MS).saturating_sub(at_ns);
        let sample = Sample {
            at_ns,
            zone: clocks.zone,
            wall_offset_ns: offset_ns(clocks.wall_ms),
            trusted_offset_ns: clocks.trusted_ms.map(offset_ns),
        };
        let is_urgent = CLOCK.judge.lock().note(member, sample);
        if is_urgent {
            tick();
        }
    }
}
