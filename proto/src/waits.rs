//! Where a batch's time went.

use std::ops::AddAssign;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::node::Waits;

const STAGES: usize = 6;

impl Waits {
    pub fn parts(&self) -> [(&'static str, u64); STAGES] {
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

    fn from_parts(parts: [u64; STAGES]) -> Self {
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

/// Summed over commands: each has waited as long as its batch.
#[derive(Default)]
pub struct WaitTotals([AtomicU64; STAGES]);

impl WaitTotals {
    pub fn add(&self, waits: &Waits, commands: u64) {
        for (total, (_, time_us)) in self.0.iter().zip(waits.parts()) {
            if time_us > 0 {
                total.fetch_add(time_us.wrapping_mul(commands), Relaxed);
            }
        }
    }

    pub fn get(&self) -> Waits {
        Waits::from_parts(self.0.each_ref().map(|total| total.load(Relaxed)))
    }
}
