//! Compares this process's clock with other members', and has it go by the time that most agree on.

mod estimator;

use std::sync::LazyLock;
use std::time::Duration;

use estimator::{Estimator, Sample};
use parking_lot::Mutex;
use roost_proto::MemberId;
use roost_proto::common::Clocks;
use roost_runtime::clock::{self, NS_PER_MS, boot_ns, unix_time, wall_ns, wall_offset_ns};
use roost_runtime::time::Instant;

/// Clocks that differ by no more than this agree.
pub const TOLERANCE: Duration = Duration::from_millis(500);

/// Where clocks disagree for this long from the start, and none has a majority, a leader with a time
/// that is roughly right is better than none.
const DISPUTE_TIMEOUT: Duration = Duration::from_secs(10);
const ROUGH_TOLERANCE: Duration = Duration::from_secs(60);

struct Clock {
    started: Instant,
    estimator: Mutex<Estimator>,
}

static CLOCK: LazyLock<Clock> = LazyLock::new(|| Clock {
    started: Instant::now(),
    estimator: Mutex::new(Estimator::new(boot_ns(), clock::offset_ns())),
});

/// Takes the first readings, which later ones are compared with.
pub fn start() {
    LazyLock::force(&CLOCK);
    clock::is_unbroken_since(Instant::now());
}

pub fn set_zone(name: &str) {
    CLOCK.estimator.lock().zone = crc32fast::hash(name.as_bytes());
}

/// Whether the time is good enough to lead others by: most zones agree with it, or else this voter does.
pub fn may_lead(voter: Option<Clocks>) -> bool {
    let is_strict = CLOCK.started.elapsed() < DISPUTE_TIMEOUT;
    let tolerance = if is_strict { TOLERANCE } else { ROUGH_TOLERANCE };
    let agrees = |voter: Clocks| {
        u128::from(voter.wall_ms.abs_diff(unix_time().as_millis() as i64)) <= tolerance.as_millis()
    };
    CLOCK.estimator.lock().is_checked() || voter.is_some_and(agrees)
}

/// Whether clocks have differed since the start, with no majority for any.
pub fn is_disputed() -> bool {
    CLOCK.started.elapsed() >= DISPUTE_TIMEOUT && CLOCK.estimator.lock().is_disputed(boot_ns())
}

/// Must be called every second or so.
pub fn tick() {
    let mut estimator = CLOCK.estimator.lock();
    clock::set_offset_ns(estimator.decide(boot_ns(), wall_offset_ns()));
}

/// The start of a call whose answer may tell the time.
#[derive(Clone, Copy)]
pub struct Stopwatch(i64);

impl Stopwatch {
    pub fn start() -> Self {
        Self(boot_ns())
    }

    /// The clock readings that go into the answer.
    pub fn readings(self) -> Clocks {
        let estimator = CLOCK.estimator.lock();
        Clocks {
            zone: estimator.zone,
            wall_ms: wall_ns() / NS_PER_MS,
            trusted_ms: estimator.is_checked().then(|| unix_time().as_millis() as i64),
            held_ms: ((boot_ns() - self.0) / NS_PER_MS) as u64,
        }
    }

    /// Takes the readings in an answer, unless its round trip was too long for them to be of use.
    pub fn record(self, member: MemberId, clocks: Clocks) {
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
        let is_urgent = CLOCK.estimator.lock().note(member, sample);
        if is_urgent {
            tick();
        }
    }
}
