//! Decides how much of a group's log to keep.
//!
//! A follower that is behind by less than the retention catches up from the log; any further and it
//! gets a snapshot. Purging waits for a snapshot that is being sent and for a follower that is
//! catching up, but only until the log has grown by an allowance.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

/// The log is purged in steps of this fraction of the retention.
const STEPS: u64 = 8;

/// The allowance is this, or eight retentions if that is more.
const MIN_ALLOWANCE_BYTES: u64 = 1 << 30;

/// A large state takes long to send, so each byte sent adds this many to the allowance.
const ALLOWANCE_PER_COPIED_BYTE: u64 = 2;

pub struct Retention {
    kept_bytes: u64,
    plan: Mutex<Plan>,
    /// The bytes sent under the present holds, each of which is a clone of this.
    copied_bytes: Arc<AtomicU64>,
}

#[derive(Default)]
struct Plan {
    /// The log's progress at intervals, oldest first.
    marks: VecDeque<Extent>,
    /// The log is purged up to here, or will be.
    index: u64,
    /// The bytes that had been appended when purging last had nothing to wait for.
    unhindered_bytes: u64,
    is_overdue: bool,
    /// The next purge must wait for a snapshot's receiver to catch up, so it has the same allowance.
    was_held: bool,
}

#[derive(Clone, Copy)]
pub struct Extent {
    pub applied_index: u64,
    pub purged_index: u64,
    pub appended_bytes: u64,
}

/// Keeps the log while a snapshot is sent, or its receiver would at once need another.
#[derive(Clone)]
pub struct Hold {
    /// The entries up to here were already due for purging when it was taken.
    pub after_index: u64,
    copied_bytes: Arc<AtomicU64>,
}

impl Hold {
    pub fn count_copied(&self, bytes: u64) {
        self.copied_bytes.fetch_add(bytes, Ordering::Relaxed);
    }
}

impl Retention {
    pub fn new(kept_bytes: u64) -> Self {
        Self { kept_bytes, plan: Mutex::default(), copied_bytes: Arc::default() }
    }

    pub fn hold(&self) -> Hold {
        let plan = self.plan.lock();
        Hold { after_index: plan.index, copied_bytes: self.copied_bytes.clone() }
    }

    /// Whether a follower that has only reached `index` has held up purging for too long.
    pub fn has_abandoned(&self, index: u64) -> bool {
        let plan = self.plan.lock();
        plan.is_overdue && index < plan.index
    }

    /// Notes the log's progress, and returns an index to purge up to, if there is one.
    pub fn advance(&self, log: Extent, is_forced: bool) -> Option<u64> {
        let Extent { applied_index, purged_index, appended_bytes } = log;
        let mut plan = self.plan.lock();
        let since = |bytes: u64| appended_bytes.saturating_sub(bytes);
        if plan.marks.back().is_none_or(|last| since(last.appended_bytes) > self.kept_bytes / STEPS)
        {
            plan.marks.push_back(log);
        }
        let is_held = Arc::strong_count(&self.copied_bytes) > 1;
        let is_waiting = is_held || purged_index < plan.index;
        plan.was_held |= is_held;
        if !is_waiting {
            plan.unhindered_bytes = appended_bytes;
            if !std::mem::take(&mut plan.was_held) {
                self.copied_bytes.store(0, Ordering::Relaxed);
            }
        }
        plan.is_overdue = since(plan.unhindered_bytes) > self.allowance_bytes();
        if !is_waiting || plan.is_overdue {
            let is_old = |mark: &mut Extent| since(mark.appended_bytes) > self.kept_bytes;
            let old = std::iter::from_fn(|| plan.marks.pop_front_if(is_old)).last();
            let due =
                if is_forced { applied_index } else { old.map_or(0, |mark| mark.applied_index) };
            // With no entry left to probe with, a new leader would send snapshots.
            plan.index = plan.index.max(due.min(applied_index.saturating_sub(1)));
        }
        (plan.index > purged_index).then_some(plan.index)
    }

    fn allowance_bytes(&self) -> u64 {
        let earned = self.copied_bytes.load(Ordering::Relaxed) * ALLOWANCE_PER_COPIED_BYTE;
        MIN_ALLOWANCE_BYTES.max(self.kept_bytes.saturating_mul(8)).saturating_add(earned)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(applied_index: u64, purged_index: u64, appended_bytes: u64) -> Extent {
        Extent { applied_index, purged_index, appended_bytes }
    }

    #[test]
    fn keeps_at_least_the_retention_and_everything_during_a_hold() {
        let retention = Retention::new(800);
        assert_eq!(retention.advance(at(10, 0, 0), false), None);
        assert_eq!(retention.advance(at(20, 0, 500), false), None);
        assert_eq!(retention.advance(at(30, 0, 1000), false), Some(10));
        let hold = retention.hold();
        assert_eq!(retention.advance(at(40, 10, 5000), true), None);
        drop(hold);
        assert_eq!(retention.advance(at(40, 10, 5000), false), Some(30));
        assert_eq!(retention.advance(at(40, 30, 5000), true), Some(39));
    }

    #[test]
    fn a_hold_lasts_only_for_its_allowance() {
        let retention = Retention::new(800);
        retention.advance(at(10, 0, 0), false);
        let hold = retention.hold();
        hold.count_copied(100);
        assert_eq!(retention.advance(at(20, 0, MIN_ALLOWANCE_BYTES + 200), false), None);
        assert_eq!(retention.advance(at(30, 0, MIN_ALLOWANCE_BYTES + 201), false), Some(10));
    }

    #[test]
    fn the_receiver_of_a_large_snapshot_has_as_long_again_to_catch_up() {
        const GIB: u64 = MIN_ALLOWANCE_BYTES;
        let retention = Retention::new(800);
        retention.advance(at(10, 0, 0), false);
        let hold = retention.hold();
        hold.count_copied(10 * GIB);
        assert_eq!(retention.advance(at(20, 0, 5 * GIB), false), None);
        drop(hold);
        assert_eq!(retention.advance(at(30, 0, 6 * GIB), false), Some(20));
        retention.advance(at(40, 0, 9 * GIB), false);
        assert!(!retention.has_abandoned(15));
        assert_eq!(retention.advance(at(50, 20, 10 * GIB), false), Some(40));
        retention.advance(at(60, 20, 12 * GIB), false);
        assert!(retention.has_abandoned(30), "the next purge has no more than usual");
    }

    #[test]
    fn a_follower_that_holds_up_purging_is_abandoned_after_the_allowance() {
        let retention = Retention::new(800);
        retention.advance(at(10, 0, 0), false);
        assert_eq!(retention.advance(at(20, 0, 1000), false), Some(10));
        assert_eq!(retention.advance(at(30, 0, 9000), false), Some(10));
        assert!(!retention.has_abandoned(5));
        assert_eq!(retention.advance(at(40, 0, MIN_ALLOWANCE_BYTES * 2), false), Some(30));
        assert!(retention.has_abandoned(29) && !retention.has_abandoned(30));
    }
}
