//! Notices when the monotonic clock may have missed time.
//!
//! Leases and bounds on staleness are measured on that clock, which stops while the machine is
//! suspended. The boot clock does not, and after a pause of a virtual machine the wall clock is often
//! set. So what was measured across a jump of either is not trusted.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use super::{NS_PER_MS, boot_ns, wall_ns};
use crate::time::Instant;

/// Well within the part of a lease that is not relied on. A thread that loses its core between two
/// readings shows as a gap too, which only costs a round to the followers.
const SMALLEST_GAP_NS: i64 = 25 * NS_PER_MS;

struct Gaps {
    origin: Instant,
    /// The boot clock and the wall clock, each less the monotonic one.
    leads_ns: [AtomicI64; 2],
    /// When the last gap was noticed, since the origin. 0 is never.
    noticed_ns: AtomicU64,
}

static GAPS: LazyLock<Gaps> = LazyLock::new(|| {
    let origin = Instant::now();
    Gaps { origin, leads_ns: [boot_ns(), wall_ns()].map(AtomicI64::new), noticed_ns: 0.into() }
});

/// Whether `then.elapsed()` is all the time that has passed.
pub fn is_unbroken_since(then: Instant) -> bool {
    let gaps = &*GAPS;
    let monotonic_ns = gaps.origin.elapsed().as_nanos() as i64;
    for (known, reading_ns) in gaps.leads_ns.iter().zip([boot_ns(), wall_ns()]) {
        let lead_ns = reading_ns - monotonic_ns;
        if (lead_ns - known.load(Ordering::Acquire)).abs() > SMALLEST_GAP_NS {
            // In this order, so that whoever finds the lead unchanged also finds the gap.
            gaps.noticed_ns.fetch_max(gaps.origin.elapsed().as_nanos() as u64, Ordering::Relaxed);
            known.store(lead_ns, Ordering::Release);
        }
    }
    let then_ns = then.saturating_duration_since(gaps.origin).as_nanos() as u64;
    then_ns >= gaps.noticed_ns.load(Ordering::Relaxed)
}
