//! The room that a pool keeps free for bursts and growth (ABase paper, 7).

use super::Resource;
use crate::percent;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Headroom {
    /// At least this share of the pool is idle, and never less than its largest quota.
    pub idle_share: f64,
    /// The pool is at least this many times its largest quota.
    pub quota_multiple: f64,
}

/// One resource of a pool, in the units of its quotas: storage is divided by the replica count.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PoolCapacity {
    pub capacity: f64,
    /// At the pool's peak hour.
    pub used: f64,
    pub largest_quota: f64,
    /// Further nodes are taken to be of the mean size, and to be added to all zones alike.
    pub nodes: u32,
    pub zones: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Shortage {
    pub capacity: f64,
    pub capacity_needed: f64,
    pub nodes_to_add: u32,
    pub reason: String,
}

impl Default for Headroom {
    fn default() -> Self {
        Self { idle_share: 0.2, quota_multiple: 10.0 }
    }
}

impl PoolCapacity {
    /// Counts a raise as used in full, so that two tenants are not given the same room.
    pub fn grant(&mut self, from: u64, to: u64) {
        self.used += to.saturating_sub(from) as f64;
        self.largest_quota = self.largest_quota.max(to as f64);
    }
}

impl Headroom {
    pub fn is_kept(&self, supply: &PoolCapacity) -> bool {
        self.needs(supply).iter().all(|&needed| needed <= supply.capacity)
    }

    /// How many nodes the pool lacks, if any.
    pub fn shortage(&self, resource: Resource, supply: &PoolCapacity) -> Option<Shortage> {
        let needs = self.needs(supply);
        let capacity_needed = needs.into_iter().fold(0.0, f64::max);
        if capacity_needed <= supply.capacity {
            return None;
        }
        let largest = resource.show(supply.largest_quota);
        let rule = if capacity_needed == needs[0] {
            format!("keep {} idle", percent(self.idle_share))
        } else if capacity_needed == needs[1] {
            format!("keep more idle than its largest quota of {largest}")
        } else {
            format!("be {} times its largest quota of {largest}", self.quota_multiple)
        };
        let zones = supply.zones.max(1);
        let growth =
            if supply.capacity > 0.0 { capacity_needed / supply.capacity - 1.0 } else { 0.0 };
        let per_zone = (growth * f64::from(supply.nodes) / f64::from(zones) - 1e-9).ceil() as u32;
        let nodes_to_add = per_zone.max(1).saturating_mul(zones);
        let [capacity, used, needed] =
            [supply.capacity, supply.used, capacity_needed].map(|amount| resource.show(amount));
        let nodes = if nodes_to_add == 1 { "node" } else { "nodes" };
        let reason = format!(
            "the pool uses {used} of {capacity} and needs {needed} to {rule}; add {nodes_to_add} {nodes}"
        );
        Some(Shortage { capacity: supply.capacity, capacity_needed, nodes_to_add, reason })
    }

    /// The most that a quota may become, if all of the raise is used.
    pub(super) fn highest_quota(&self, supply: &PoolCapacity, quota: f64) -> f64 {
        let idle = supply.capacity - supply.used;
        let largest_allowed = supply.capacity / self.quota_multiple;
        // One tenant that an operator made too large must not stop all the others from growing.
        let reserved = supply.largest_quota.min(largest_allowed);
        let raise = idle - reserved.max(self.idle_share * supply.capacity);
        (quota + raise).min((idle + quota) / 2.0).min(largest_allowed)
    }

    /// The capacity that each rule asks for.
    fn needs(&self, supply: &PoolCapacity) -> [f64; 3] {
        [
            supply.used / (1.0 - self.idle_share),
            supply.used + supply.largest_quota,
            supply.largest_quota * self.quota_multiple,
        ]
    }
}
