//! Hourly usage: 30 days for each tenant, and 7 for the replicas of its partitions.

use roost_forecast::{HISTORY_HOURS, History};
use roost_planner::HOURS_PER_WEEK;
use roost_planner::autoscale::Resource;
use roost_planner::reschedule::daily_load;
use roost_proto::TenantId;
use roost_proto::cluster::{ClusterMap, Partition};
use roost_proto::meta::{TenantHistory, UsageHistory, UsageHour, UsagePoint};

const TENANT_HOURS: i64 = HISTORY_HOURS as i64;
const REPLICA_HOURS: i64 = HOURS_PER_WEEK as i64;

/// Whether `hour` is new to the history. One from before all that it could hold starts it afresh:
/// the clock was wrong, or an hour has another length now.
pub fn lacks(history: &UsageHistory, hour: i64) -> bool {
    history.hours.last().is_none_or(|last| hour > last.hour || hour < last.hour - TENANT_HOURS)
}

pub fn append(history: &mut UsageHistory, mut new: UsageHour, map: &ClusterMap) {
    let hour = new.hour;
    if !lacks(history, hour) {
        return;
    }
    if history.hours.last().is_some_and(|last| hour < last.hour) {
        *history = UsageHistory::default();
    }
    for addition in std::mem::take(&mut new.tenants) {
        match history.tenants.binary_search_by_key(&addition.tenant, |known| known.tenant) {
            Ok(at) => {
                history.tenants[at].points.extend(addition.points);
                history.tenants[at].loads.extend(addition.loads);
            }
            Err(at) => history.tenants.insert(at, addition),
        }
    }
    history.hours.retain(|old| old.hour > hour - TENANT_HOURS);
    history.hours.push(new);
    history.tenants.retain_mut(|tenant| {
        // The last point from before the window still holds within it.
        let outdated = tenant.points.partition_point(|point| point.hour <= hour - TENANT_HOURS + 1);
        tenant.points.drain(..outdated.saturating_sub(1));
        tenant.loads.retain(|load| load.hour > hour - REPLICA_HOURS);
        map.tenant(tenant.tenant).is_some()
    });
}

pub fn of(history: &UsageHistory, tenant: TenantId) -> Option<&TenantHistory> {
    let at = history.tenants.binary_search_by_key(&tenant, |known| known.tenant).ok()?;
    Some(&history.tenants[at])
}

/// From the tenant's first hour on, with gaps where the meta group measured nothing.
pub fn series(history: &UsageHistory, tenant: TenantId, resource: Resource) -> History {
    let points = of(history, tenant).map_or(&[][..], |tenant| &tenant.points);
    let figures = |point: &UsagePoint| match resource {
        Resource::Ru => (f64::from(point.ru), point.quota_ru),
        Resource::Storage => (point.bytes as f64, point.quota_bytes),
    };
    let mut series = History::default();
    for hour in history.hours.iter().map(|measured| measured.hour) {
        let Some(point) = points[..points.partition_point(|point| point.hour <= hour)].last()
        else {
            continue;
        };
        if series.usage.is_empty() {
            series.first_hour = hour;
        }
        let (usage, quota) = figures(point);
        let earlier = (hour - series.first_hour) as usize;
        series.usage.resize(earlier, None);
        series.quota.resize(earlier, None);
        series.usage.push(Some(usage));
        series.quota.push((quota > 0).then_some(quota as f64));
    }
    series
}

/// The load vectors of the partition's leader, and of each follower. Load that was measured over
/// more slots, before a split, counts in proportion.
pub fn daily_loads(
    history: &UsageHistory,
    tenant: TenantId,
    partition: &Partition,
) -> [Vec<f64>; 2] {
    let first_hour = history.hours.last().map_or(0, |last| last.hour) - REPLICA_HOURS + 1;
    let mut weeks = [Vec::new(), Vec::new()];
    for load in of(history, tenant).into_iter().flat_map(|tenant| &tenant.loads) {
        let start = load.start_slot.max(partition.start_slot);
        let shared = load.end_slot.min(partition.end_slot).saturating_sub(start);
        if shared > 0 {
            let part = f64::from(shared) / f64::from(load.end_slot - load.start_slot);
            for (week, ru) in weeks.iter_mut().zip([load.leader_ru, load.follower_ru]) {
                week.resize(HOURS_PER_WEEK, None);
                *week[(load.hour - first_hour) as usize].get_or_insert(0.0) += f64::from(ru) * part;
            }
        }
    }
    weeks.map(|week| daily_load(first_hour, &week))
}

/// The pool's busiest hour of the last week.
pub fn pool_peak(history: &UsageHistory, pool: &str) -> f64 {
    let last = history.hours.last().map_or(0, |last| last.hour);
    let week = history.hours.iter().filter(|hour| hour.hour > last - REPLICA_HOURS);
    let loads = week.flat_map(|hour| &hour.pools).filter(|load| load.pool == pool);
    loads.map(|load| f64::from(load.ru)).fold(0.0, f64::max)
}
