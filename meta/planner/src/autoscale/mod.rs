//! The autoscaler (ABase paper, 5.1, Algorithm 1): the quota that a tenant should have.
//!
//! Time is counted in hours and seconds, but the caller decides how long those really are.
//! Call [`scale`] every hour for each resource, and [`raise_if_throttled`] every few seconds. After carrying
//! out a decision, set `Quota::last_scaled_hour` and call [`PoolCapacity::grant`].

mod burst;
mod decision;
mod headroom;
#[cfg(test)]
mod tests;

pub use burst::{BURST_WINDOW, TrafficSample, raise_if_throttled};
use decision::DesiredQuota;
pub use decision::{Decision, Limit};
pub use headroom::{Headroom, PoolCapacity, Shortage};

use crate::{HOURS_PER_WEEK, percent};

/// Weeks that differ by more than this show a change in the tenant's use, not its usual variation.
const MAX_MARGIN: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Ru,
    Storage,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Off,
    Advise,
    On,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy {
    /// A peak above this share of the quota raises it.
    pub raise_above: f64,
    /// A new quota puts the peak at this share, and a peak below it lowers the quota.
    pub target: f64,
    /// A quota is not lowered for this long after any change.
    pub cooldown_hours: i64,
    /// A quota is not lowered with fewer hours of history than this.
    pub least_history_hours: usize,
    pub ru_partition: PartitionBounds,
    pub storage_partition: PartitionBounds,
    pub max_partitions: u32,
    pub headroom: Headroom,
}

/// The bounds on one partition's share of a quota: the paper's LOWER and UP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartitionBounds {
    pub smallest: u64,
    pub largest: u64,
}

/// One of a tenant's two quotas. A tenant without a cap has nothing to scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub resource: Resource,
    pub mode: Mode,
    pub current: u64,
    pub min: u64,
    pub max: Option<u64>,
    /// When it last changed, whoever changed it.
    pub last_scaled_hour: Option<i64>,
    pub is_sharded: bool,
    pub partitions: u32,
}

/// What is known of a tenant's usage, throttled demand included.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct UsageSummary {
    /// The peak of the next seven days.
    pub forecast_peak: Option<f64>,
    /// How much higher than forecast that peak may well be: 0.1 is 10%. See [`margin`].
    pub margin: f64,
    /// The usage in the last hour; for storage, what is stored now.
    pub latest: f64,
    /// The peak of the last seven days.
    pub recent_peak: f64,
    pub observed_hours: usize,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            raise_above: 0.85,
            target: 0.65,
            cooldown_hours: HOURS_PER_WEEK as i64,
            least_history_hours: 2 * HOURS_PER_WEEK,
            ru_partition: PartitionBounds { smallest: 100, largest: 50_000 },
            storage_partition: PartitionBounds { smallest: 64 << 20, largest: 32 << 30 },
            max_partitions: 1024,
            headroom: Headroom::default(),
        }
    }
}

impl Policy {
    fn most_partitions(&self, quota: &Quota) -> u32 {
        quota.partitions.max(if quota.is_sharded { self.max_partitions } else { 1 })
    }

    /// Whether a raise could bring the quota back after a cut. An operator may have set it higher.
    fn could_restore(&self, quota: &Quota, supply: &PoolCapacity) -> bool {
        let largest = self.partition(quota.resource).largest;
        quota.current <= largest.saturating_mul(self.most_partitions(quota).into())
            && quota.current as f64 * self.headroom.quota_multiple <= supply.capacity
    }

    fn partition(&self, resource: Resource) -> PartitionBounds {
        match resource {
            Resource::Ru => self.ru_partition,
            Resource::Storage => self.storage_partition,
        }
    }
}

impl Resource {
    fn show(self, amount: f64) -> String {
        match self {
            Self::Ru => format!("{amount:.0} RU/s"),
            Self::Storage => bytesize::ByteSize(amount as u64).display().iec().to_string(),
        }
    }
}

impl UsageSummary {
    /// `usage` is hourly, oldest first. Forecasting is slow, so a peak may be reused for hours.
    pub fn new(usage: &[Option<f64>], forecast_peak: Option<f64>) -> Self {
        let last_week = usage.iter().rev().take(HOURS_PER_WEEK).flatten();
        Self {
            forecast_peak: forecast_peak.filter(|peak| peak.is_finite()),
            margin: margin(usage),
            latest: last_week.clone().next().copied().unwrap_or(0.0),
            recent_peak: last_week.copied().fold(0.0, f64::max),
            observed_hours: usage.iter().flatten().count(),
        }
    }
}

/// One standard deviation of the weekly peaks, as a ratio. A forecast is of the likeliest peak, and
/// the fixed thresholds leave an erratic tenant no more room than a steady one.
pub fn margin(usage: &[Option<f64>]) -> f64 {
    let peak = |week: &[Option<f64>]| week.iter().flatten().copied().fold(0.0, f64::max);
    let peaks = usage.rchunks_exact(HOURS_PER_WEEK).map(peak).filter(|&peak| peak > 0.0);
    let logs: Vec<_> = peaks.map(f64::ln).collect();
    let count = logs.len() as f64;
    if count < 2.0 {
        return 0.0;
    }
    let mean = logs.iter().sum::<f64>() / count;
    let variance = logs.iter().map(|log| (log - mean).powi(2)).sum::<f64>() / (count - 1.0);
    variance.sqrt().exp_m1().min(MAX_MARGIN)
}

/// Returns nothing when the quota is as it should be.
pub fn scale(
    policy: &Policy,
    quota: &Quota,
    outlook: &UsageSummary,
    supply: &PoolCapacity,
    now_hour: i64,
) -> Option<Decision> {
    let current = quota.current as f64;
    let stored = if quota.resource == Resource::Storage { outlook.latest } else { 0.0 };
    // Stored bytes change by a trend, which the forecast has already.
    let margin = if quota.resource == Resource::Ru { outlook.margin } else { 0.0 };
    let forecast = match margin {
        ..0.005 => "the forecast peak".into(),
        _ => format!("with a margin of {}, the forecast peak", percent(margin)),
    };
    let (peak, what) = match outlook.forecast_peak.map(|peak| peak * (1.0 + margin)) {
        Some(peak) if peak >= outlook.latest => (peak, forecast.as_str()),
        _ => (outlook.latest, "the latest usage"),
    };
    let sized_for = |peak: f64, what: &str| {
        let amount = quota.resource.show(peak);
        let share = percent(peak / current.max(1.0));
        let why = format!("{what} of {amount} is {share} of the quota");
        DesiredQuota { peak, wanted: peak / policy.target, why }
    };
    let set_to =
        |wanted: u64, why: &str| DesiredQuota { peak, wanted: wanted as f64, why: why.into() };

    if let Some(max) = quota.max.filter(|&max| quota.current > max) {
        return set_to(max, "above the tenant's maximum").lower(policy, quota, stored);
    }
    if peak > policy.raise_above * current {
        return sized_for(peak, what).raise(policy, quota, supply);
    }
    if quota.current < quota.min {
        return set_to(quota.min, "below the tenant's minimum").raise(policy, quota, supply);
    }
    // The forecast leaves out one-off peaks, but a quota is not cut below one from the last week.
    let highest = peak.max(outlook.recent_peak);
    let is_settled = quota
        .last_scaled_hour
        .is_none_or(|hour| now_hour.saturating_sub(hour) >= policy.cooldown_hours);
    let is_known =
        outlook.forecast_peak.is_some() && outlook.observed_hours >= policy.least_history_hours;
    let may_cut = is_settled && is_known && policy.could_restore(quota, supply);
    if highest < policy.target * current && may_cut {
        let desired = sized_for(highest, "the last and next week's peak");
        return desired.lower(policy, quota, stored);
    }
    let why = "a partition's share of the quota is above its bound";
    set_to(quota.current, why).raise(policy, quota, supply)
}
