//! Turns the quota that a tenant should have into the one that it may have, and says why.

use super::{Mode, Policy, PoolCapacity, Quota, Resource, Shortage};

#[derive(Clone, Debug, PartialEq)]
pub struct Decision {
    pub resource: Resource,
    /// The usage that the quota is sized for.
    pub peak: f64,
    pub from: u64,
    /// Equal to `from` if a limit forbids a raise. Each call returns such a decision again.
    pub to: u64,
    /// What the quota would be without `limit`.
    pub wanted: u64,
    pub limit: Option<Limit>,
    /// The number of partitions to split into.
    pub split_into: Option<u32>,
    /// To be recorded, but not carried out.
    pub is_advice: bool,
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Minimum,
    Maximum,
    /// The tenant is single, or has as many partitions as there can be.
    LargestPartition,
    SmallestPartition,
    Stored,
    Pool,
}

impl Decision {
    /// Whether there is anything to carry out.
    pub fn takes_effect(&self) -> bool {
        !self.is_advice && (self.to != self.from || self.split_into.is_some())
    }
}

/// The quota that usage calls for, before any limit applies.
pub(super) struct DesiredQuota {
    pub peak: f64,
    pub wanted: f64,
    pub why: String,
}

impl DesiredQuota {
    /// A limit holds a raise back, but never lowers the quota.
    pub fn raise(self, policy: &Policy, quota: &Quota, supply: &PoolCapacity) -> Option<Decision> {
        let largest = policy.partition(quota.resource).largest.max(1);
        let most_partitions = policy.most_partitions(quota);
        let wanted = self.wanted().max(quota.min);
        let ceilings = [
            (wanted, None),
            (quota.max.unwrap_or(u64::MAX), Some(Limit::Maximum)),
            (largest.saturating_mul(most_partitions.into()), Some(Limit::LargestPartition)),
        ];
        let (allowed, own_limit) = ceilings.into_iter().min_by_key(|&(amount, _)| amount)?;
        let allowed = allowed.max(quota.current);
        let room = policy.headroom.highest_quota(supply, quota.current as f64) as u64;
        let to = allowed.min(room.max(quota.current));
        let mut limit = if to < wanted { own_limit } else { None };
        let mut shortage = None;
        if to < allowed {
            let mut grown = *supply;
            grown.grant(quota.current, allowed);
            limit = Some(Limit::Pool);
            shortage = policy.headroom.shortage(quota.resource, &grown);
        }
        let mut partitions = quota.partitions.max(1);
        while partitions < most_partitions && to > largest.saturating_mul(partitions.into()) {
            partitions = partitions.saturating_mul(2).min(most_partitions);
        }
        let split_into = (partitions > quota.partitions.max(1)).then_some(partitions);
        self.decide(quota, to, limit, split_into, shortage)
    }

    /// `stored` is what a storage quota must still hold.
    pub fn lower(self, policy: &Policy, quota: &Quota, stored: f64) -> Option<Decision> {
        let smallest = policy.partition(quota.resource).smallest;
        let max = quota.max.unwrap_or(u64::MAX);
        let for_partitions = smallest.saturating_mul(quota.partitions.into());
        let floors = [
            (for_partitions.min(max), Some(Limit::SmallestPartition)),
            (quota.min.min(max), Some(Limit::Minimum)),
            (stored.ceil() as u64, Some(Limit::Stored)),
            (self.wanted().max(1), None),
        ];
        let (to, limit) = floors.into_iter().max_by_key(|&(amount, _)| amount)?;
        (to < quota.current).then(|| self.decide(quota, to, limit, None, None))?
    }

    fn wanted(&self) -> u64 {
        // A quotient that is whole but for rounding must not be rounded up.
        (self.wanted - 1e-6).ceil() as u64
    }

    fn decide(
        self,
        quota: &Quota,
        to: u64,
        limit: Option<Limit>,
        split_into: Option<u32>,
        shortage: Option<Shortage>,
    ) -> Option<Decision> {
        let resource = quota.resource;
        let from = quota.current;
        let is_advice = quota.mode == Mode::Advise;
        if quota.mode == Mode::Off || to == from && limit.is_none() && split_into.is_none() {
            return None;
        }
        let [old, new] = [from, to].map(|amount| resource.show(amount as f64));
        let verb = if is_advice { "should go" } else { "goes" };
        let mut reason = match to == from {
            true => format!("{}: the quota stays at {old}", self.why),
            false => format!("{}: the quota {verb} from {old} to {new}", self.why),
        };
        if let Some(partitions) = split_into {
            reason += &format!(", split from {} into {partitions} partitions", quota.partitions);
        }
        reason += match limit {
            None => "",
            Some(Limit::Minimum) => ", held by the tenant's minimum",
            Some(Limit::Maximum) => ", held by the tenant's maximum",
            Some(Limit::LargestPartition) if quota.is_sharded => ", as it can split no further",
            Some(Limit::LargestPartition) => ", as a single tenant cannot split; make it sharded",
            Some(Limit::SmallestPartition) => ", the least for its number of partitions",
            Some(Limit::Stored) => ", which is what it stores",
            Some(Limit::Pool) => ", held by the pool's headroom",
        };
        if let Some(shortage) = &shortage {
            reason += &format!(" (with the whole raise, {})", shortage.reason);
        }
        let peak = self.peak;
        let wanted = self.wanted();
        Some(Decision { resource, peak, from, to, wanted, limit, split_into, is_advice, reason })
    }
}
