//! The operator's settings for splitting and autoscaling.

use std::time::Duration;

use roost_planner::autoscale::Policy;

#[derive(Clone, Copy)]
pub struct Tuning {
    /// A sharded tenant's partition is split once it is larger.
    pub split_bytes: u64,
    /// The most of an RU quota that the autoscaler leaves to one partition.
    pub partition_quota: u64,
    /// A pool's capacity should be this many times its largest quota.
    pub quota_multiple: u32,
    /// The length of an hour for the history and the planners. Tests shorten it.
    pub hour: Duration,
}

impl Tuning {
    pub(crate) fn policy(&self) -> Policy {
        let mut policy = Policy::default();
        policy.ru_partition.largest = self.partition_quota;
        policy.ru_partition.smallest = policy.ru_partition.smallest.min(self.partition_quota / 2);
        policy.headroom.quota_multiple = self.quota_multiple.into();
        policy
    }

    pub(crate) fn hour_ms(&self) -> u64 {
        self.hour.as_millis() as u64
    }

    pub(crate) fn hour_at(&self, unix_ms: u64) -> i64 {
        (unix_ms / self.hour_ms()) as i64
    }

    pub(crate) fn sample_interval(&self) -> Duration {
        (self.hour / 10).min(Duration::from_secs(1))
    }
}
