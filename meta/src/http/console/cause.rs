//! Decides what limits a tenant now. `meta/console/tenant/causes.js` has the words for it.

use roost_api::{Limit, TenantStatus, Throttling};
use serde::Serialize;

use crate::observed::recent::PRESENT;
use crate::observed::{Reading, Wait};

/// From this mean latency on, a tenant is slow. It is also the threshold of `SLOWLOG`.
const SLOW_MS: f32 = 10.0;

/// A tenant that is not slow is still held back if its quota takes this share of its time, and it
/// uses this share of its quota.
const HELD_SHARE: f32 = 0.25;
const USED_SHARE: f32 = 0.8;

/// The most severe is first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    NoLeader,
    NoProxy,
    Failing,
    FullDisk,
    Storage,
    Connections,
    Buffers,
    PartitionQuota,
    Quota,
    Queue,
    Disk,
    Evaluate,
    Fsync,
    Replication,
    Other,
    Degraded,
    Nothing,
    Idle,
}

pub fn find(tenant: &TenantStatus, now: &Reading, is_on_full_disk: bool) -> Cause {
    let settings = &tenant.settings;
    let is_full = settings.storage_bytes.is_some_and(|limit| tenant.bytes >= limit);
    let conditions = [
        (tenant.partitions.iter().any(|it| it.leader.is_none()), Cause::NoLeader),
        (tenant.endpoints.is_empty(), Cause::NoProxy),
        (now.failed > 0.0, Cause::Failing),
        (is_on_full_disk, Cause::FullDisk),
        (is_full && settings.eviction.is_none(), Cause::Storage),
        (tenant.partitions.iter().any(|it| !it.healthy), Cause::Degraded),
        (now.commands > 0.0, Cause::Nothing),
    ];
    let met = conditions.into_iter().filter_map(|(is_met, cause)| is_met.then_some(cause));
    let refusals = tenant.usage.throttled.iter().filter_map(refusal);
    met.chain(bottleneck(now, settings.quota, refusals)).min().unwrap_or(Cause::Idle)
}

/// The most severe of the refusals and the waits.
fn bottleneck(
    now: &Reading,
    quota: Option<u64>,
    refusals: impl Iterator<Item = Cause>,
) -> Option<Cause> {
    let is_at_quota = quota.is_some_and(|quota| now.ru >= quota as f32 * USED_SHARE);
    let delay = delay(now, is_at_quota);
    // A pipeline runs in slices that share one `--max-wait`, so slow nodes get it throttled far
    // below its quota. They are the cause then.
    let is_symptom = |cause: &Cause| *cause == Cause::Quota && !is_at_quota && delay.is_some();
    refusals.filter(|cause| !is_symptom(cause)).chain(delay).min()
}

fn refusal(throttling: &Throttling) -> Option<Cause> {
    (u128::from(throttling.latest_ms_ago) < PRESENT.as_millis()).then_some(match throttling.limit {
        Limit::Quota => Cause::Quota,
        Limit::PartitionQuota => Cause::PartitionQuota,
        Limit::Storage => Cause::Storage,
        Limit::Connections => Cause::Connections,
        Limit::Buffers => Cause::Buffers,
        Limit::Overload => Cause::Queue,
    })
}

/// Without commands the waits are NaN, and no comparison holds.
fn delay(now: &Reading, is_at_quota: bool) -> Option<Cause> {
    let mean_ms: f32 = now.waits_ms.iter().sum();
    if is_at_quota && now.wait_ms(Wait::Quota) > mean_ms * HELD_SHARE {
        return Some(Cause::Quota);
    }
    let longest = Wait::ALL.into_iter().max_by(|a, b| now.wait_ms(*a).total_cmp(&now.wait_ms(*b)));
    (mean_ms >= SLOW_MS).then_some(match longest? {
        Wait::Quota => Cause::Quota,
        Wait::Queue => Cause::Queue,
        Wait::Disk => Cause::Disk,
        Wait::Evaluate => Cause::Evaluate,
        Wait::Fsync => Cause::Fsync,
        Wait::Replication => Cause::Replication,
        Wait::Other => Cause::Other,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(ru: f32, waits: &[(Wait, f32)]) -> Reading {
        let mut waits_ms = [0.0; Wait::ALL.len()];
        waits.iter().for_each(|&(wait, time_ms)| waits_ms[wait as usize] = time_ms);
        Reading { ru, waits_ms, ..Reading::idle() }
    }

    #[test]
    fn the_longest_wait_is_blamed_only_if_the_tenant_is_slow_or_at_its_quota() {
        let blame =
            |ru, waits: &[_]| bottleneck(&reading(ru, waits), Some(1000), std::iter::empty());
        assert_eq!(delay(&Reading::idle(), false), None);
        assert_eq!(blame(100.0, &[(Wait::Fsync, 3.0), (Wait::Quota, 2.0)]), None);
        assert_eq!(blame(990.0, &[(Wait::Fsync, 3.0), (Wait::Quota, 2.0)]), Some(Cause::Quota));
        assert_eq!(blame(990.0, &[(Wait::Disk, 30.0), (Wait::Quota, 2.0)]), Some(Cause::Disk));
        assert_eq!(blame(100.0, &[(Wait::Queue, 7.0), (Wait::Other, 4.0)]), Some(Cause::Queue));
        assert_eq!(blame(100.0, &[(Wait::Quota, 50.0)]), Some(Cause::Quota), "in bursts");
    }

    #[test]
    fn throttling_far_below_the_quota_is_blamed_on_slow_nodes() {
        let blame = |ru, replication_ms| {
            let now = reading(ru, &[(Wait::Replication, replication_ms), (Wait::Quota, 1.0)]);
            bottleneck(&now, Some(400), [Cause::Quota].into_iter())
        };
        assert_eq!(blame(93.0, 900.0), Some(Cause::Replication));
        assert_eq!(blame(390.0, 900.0), Some(Cause::Quota));
        assert_eq!(blame(93.0, 2.0), Some(Cause::Quota), "a burst");
    }

    #[test]
    fn an_old_refusal_is_no_cause() {
        let ago = |latest_ms_ago| Throttling { limit: Limit::Storage, count: 1, latest_ms_ago };
        assert_eq!([1000, 60_000].map(|ms| refusal(&ago(ms))), [Some(Cause::Storage), None]);
    }
}
