//! Raises an RU quota that is being throttled now, without waiting for the hourly forecast.

use super::decision::DesiredQuota;
use super::{Decision, Policy, PoolCapacity, Quota, Resource};

/// How many of the latest seconds [`raise_if_throttled`] looks at.
pub const BURST_WINDOW: usize = 30;
/// At least this many of them must be throttled.
const SUSTAINED: usize = 24;
/// The burst is over if none of this many latest seconds was throttled.
const STILL_GOING: usize = 3;
/// Retries inflate demand, so one raise is at most this factor. The next can follow a window later.
const LARGEST_FACTOR: f64 = 4.0;

/// One period of a tenant's traffic over all proxies, in RU per second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TrafficSample {
    /// Including what was throttled.
    pub demand: f64,
    /// The part of the demand that was held back or refused.
    pub throttled: f64,
    /// The quota then in force. Seconds under another quota say nothing about this one.
    pub quota: u64,
}

/// `recent` is oldest first.
pub fn raise_if_throttled(
    policy: &Policy,
    quota: &Quota,
    recent: &[TrafficSample],
    supply: &PoolCapacity,
) -> Option<Decision> {
    let window = recent.last_chunk::<BURST_WINDOW>()?;
    let current = quota.current as f64;
    // Throttling far below the quota comes from a hot partition or a busy node.
    let is_starved = |second: &&TrafficSample| {
        second.quota == quota.current
            && second.throttled > 0.0
            && second.demand > policy.raise_above * current
    };
    let mut demands: Vec<_> =
        window.iter().filter(is_starved).map(|second| second.demand).collect();
    let is_going = window.iter().rev().take(STILL_GOING).any(|second| is_starved(&second));
    if quota.resource != Resource::Ru || demands.len() < SUSTAINED || !is_going {
        return None;
    }
    demands.sort_by(f64::total_cmp);
    // Clients that wait for their replies cannot show more demand than they are given.
    let peak = demands[demands.len() / 2].max(current);
    let wanted = (peak / policy.target).min(LARGEST_FACTOR * current.max(1.0));
    let why = format!(
        "throttled in {} of the last {BURST_WINDOW} seconds, with a demand of {}",
        demands.len(),
        Resource::Ru.show(peak)
    );
    DesiredQuota { peak, wanted, why }.raise(policy, quota, supply)
}
