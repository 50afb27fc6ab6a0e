//! Decides how much of a group's log to keep.
//!
//! A follower that is behind by less than the retention catches up from the log; any further and it
//! gets a snapshot.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

/// The log is purged in steps of this fraction of the retention.
const STEPS: u64 = 8;

pub struct Retention {
    kept_bytes: u64,
    /// Indexes that were applied, each with the bytes that had been appended by then.
    marks: Mutex<VecDeque<(u64, u64)>>,
    holds: Arc<()>,
}

impl Retention {
    pub fn new(kept_bytes: u64) -> Self {
        Self { kept_bytes, marks: Mutex::default(), holds: Arc::default() }
    }

    /// Keeps the log while a snapshot is sent, or its receiver would at once need another.
    pub fn hold(&self) -> impl Sized + use<> {
        self.holds.clone()
    }

    /// Notes the log's progress, and returns a new index to purge up to, if there is one.
    pub fn advance(&self, applied_index: u64, appended_bytes: u64) -> Option<u64> {
        let mut marks = self.marks.lock();
        if marks.back().is_none_or(|last| appended_bytes - last.1 > self.kept_bytes / STEPS) {
            marks.push_back((applied_index, appended_bytes));
        }
        if Arc::strong_count(&self.holds) > 1 {
            return None;
        }
        let is_old = |mark: &mut (u64, u64)| appended_bytes - mark.1 > self.kept_bytes;
        std::iter::from_fn(|| marks.pop_front_if(is_old)).last().map(|mark| mark.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_at_least_the_retention_and_everything_during_a_hold() {
        let retention = Retention::new(800);
        assert_eq!(retention.advance(10, 0), None);
        assert_eq!(retention.advance(20, 500), None);
        assert_eq!(retention.advance(30, 1000), Some(10));
        let hold = retention.hold();
        assert_eq!(retention.advance(40, 5000), None);
        drop(hold);
        assert_eq!(retention.advance(40, 5000), Some(30));
    }
}
