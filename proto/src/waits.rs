//! Where a batch's time went.

use std::ops::AddAssign;

use crate::node::Waits;

impl Waits {
    pub const STAGES: usize = 6;

    pub fn parts(&self) -> [(&'static str, u64); Self::STAGES] {
        [
            ("quota", self.quota_us),
            ("queue", self.queue_us),
            ("disk", self.disk_us),
            ("evaluate", self.evaluate_us),
            ("fsync", self.fsync_us),
            ("replication", self.replication_us),
        ]
    }

    pub fn total_us(&self) -> u64 {
        self.parts().iter().fold(0, |total, (_, time_us)| total.saturating_add(*time_us))
    }

    pub fn from_parts(parts: [u64; Self::STAGES]) -> Self {
        let [quota_us, queue_us, disk_us, evaluate_us, fsync_us, replication_us] = parts;
        Self { quota_us, queue_us, disk_us, evaluate_us, fsync_us, replication_us }
    }
}

impl AddAssign for Waits {
    fn add_assign(&mut self, other: Self) {
        let (own, other) = (self.parts(), other.parts());
        *self = Self::from_parts(std::array::from_fn(|i| own[i].1.saturating_add(other[i].1)));
    }
}
