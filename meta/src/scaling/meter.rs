//! Turns heartbeats into hours of usage. Every meta member keeps a meter, so a new leader has the
//! hour that is under way. Between the ends of hours it looks only at tenants that are busy.

use std::collections::{BTreeMap, HashMap, VecDeque};

use roost_planner::autoscale::{BURST_WINDOW, TrafficSample};
use roost_proto::cluster::{ClusterMap, Partition, Role, Tenant};
use roost_proto::meta::{
    PoolLoad, ReplicaLoad, TenantHistory, UsageHistory, UsageHour, UsagePoint,
};
use roost_proto::{GroupId, MemberId, SATURATED_DEMAND, TenantId};

use crate::history;
use crate::observed::Health;

/// Use and demand are averages, and may differ by this much with nothing held back.
const NOISE: f64 = 1.02;

/// Less than this, in RU per second, is a replica's background work.
const NEGLIGIBLE_LOAD: f64 = 0.05;

const MINUTES: u64 = 60;

type Work = HashMap<MemberId, HashMap<GroupId, u64>>;

pub struct Meter {
    hour_ms: u64,
    /// Of the last sample.
    sampled_ms: u64,
    /// The samples in this minute, and each tenant's sum over them.
    samples: u32,
    sums: HashMap<TenantId, f64>,
    /// Each tenant's busiest minute in this hour.
    peaks: HashMap<TenantId, f64>,
    /// The replicas' counters when this hour began, and when that was.
    work: Work,
    began_ms: u64,
    /// The latest samples of busy tenants that are scaled, oldest first.
    pub recent: HashMap<TenantId, VecDeque<TrafficSample>>,
}

fn work(map: &ClusterMap, health: Health) -> Work {
    let live = map.members_in(Role::Node).filter(|node| health.is_live(node.id));
    let counters =
        |node| health.observed.replicas(node).map(|it| (it.partition, it.work)).collect();
    live.map(|node| (node.id, counters(node.id))).collect()
}

/// Of each busy tenant, over all proxies.
fn traffic(map: &ClusterMap, health: Health) -> HashMap<TenantId, TrafficSample> {
    let mut rates: HashMap<TenantId, (f64, f64)> = HashMap::new();
    let live = map.members_in(Role::Proxy).filter(|proxy| health.is_live(proxy.id));
    let usages = live.filter_map(|proxy| health.observed.usage(proxy.id));
    let reports = usages.flat_map(|usage| usage.busy.values());
    for report in reports.filter(|it| it.demand_rate + it.used_rate > 0) {
        let (used, demand) = rates.entry(report.tenant).or_default();
        *used += report.used_rate as f64 / 1000.0;
        *demand += report.demand_rate as f64 / 1000.0;
    }
    let second = |(tenant, (used, demand)): (TenantId, (f64, f64))| {
        let quota = map.tenant(tenant)?.settings.quota_ru;
        let throttled = (demand - used * NOISE).max(0.0);
        let demand =
            quota.map_or(demand, |quota| demand.min(quota as f64 * SATURATED_DEMAND)).max(used);
        let throttled = throttled.min(demand);
        Some((tenant, TrafficSample { demand, throttled, quota: quota.unwrap_or(0) }))
    };
    rates.into_iter().filter_map(second).collect()
}

impl Meter {
    pub fn new(hour_ms: u64, map: &ClusterMap, health: Health, now_ms: u64) -> Self {
        Self {
            hour_ms,
            sampled_ms: now_ms,
            samples: 0,
            sums: HashMap::new(),
            peaks: HashMap::new(),
            work: work(map, health),
            began_ms: now_ms,
            recent: HashMap::new(),
        }
    }

    /// Returns the hour that has just ended, if one has.
    pub fn sample(
        &mut self,
        map: &ClusterMap,
        history: &UsageHistory,
        health: Health,
        now_ms: u64,
    ) -> Option<UsageHour> {
        // The clock was set back, so how long the work took is unknown.
        if now_ms / self.hour_ms < self.sampled_ms / self.hour_ms {
            *self = Self::new(self.hour_ms, map, health, now_ms);
        }
        let traffic = traffic(map, health);
        self.samples += 1;
        for (&tenant, second) in &traffic {
            *self.sums.entry(tenant).or_default() += second.demand;
            if map.tenant(tenant).is_some_and(|tenant| tenant.scaling.is_some()) {
                self.recent.entry(tenant).or_default();
            }
        }
        self.recent.retain(|tenant, seconds| {
            seconds.drain(..seconds.len().saturating_sub(BURST_WINDOW - 1));
            let idle = TrafficSample { demand: 0.0, throttled: 0.0, quota: 0 };
            seconds.push_back(traffic.get(tenant).copied().unwrap_or(idle));
            seconds.iter().any(|second| second.demand > 0.0)
        });

        let minute = |ms: u64| ms * MINUTES / self.hour_ms;
        let last = minute(self.sampled_ms);
        let this = minute(now_ms);
        self.sampled_ms = now_ms;
        if last != this {
            let samples = f64::from(std::mem::take(&mut self.samples));
            for (tenant, sum) in self.sums.drain() {
                let peak = self.peaks.entry(tenant).or_default();
                *peak = peak.max(sum / samples);
            }
        }
        (last / MINUTES != this / MINUTES)
            .then(|| self.end_hour((last / MINUTES) as i64, map, history, health))
    }

    fn end_hour(
        &mut self,
        hour: i64,
        map: &ClusterMap,
        history: &UsageHistory,
        health: Health,
    ) -> UsageHour {
        let mut pools = BTreeMap::<&str, f32>::new();
        let mut tenants = Vec::new();
        for tenant in &map.tenants {
            let known = history::of(history, tenant.id).and_then(|known| known.points.last());
            let point = self.point(hour, tenant, known, health);
            *pools.entry(&tenant.pool).or_default() += point.ru;
            let is_changed = known
                .is_none_or(|known| known.hour >= hour || UsagePoint { hour, ..*known } != point);
            let points = Vec::from_iter(is_changed.then_some(point));
            let loads: Vec<_> =
                tenant.partitions.iter().filter_map(|it| self.load(hour, it, health)).collect();
            if is_changed || !loads.is_empty() {
                tenants.push(TenantHistory { tenant: tenant.id, points, loads });
            }
        }
        self.work = work(map, health);
        self.began_ms = self.sampled_ms;
        self.peaks.clear();
        let pools =
            pools.into_iter().map(|(pool, ru)| PoolLoad { pool: pool.into(), ru }).collect();
        UsageHour { hour, pools, tenants }
    }

    fn point(
        &self,
        hour: i64,
        tenant: &Tenant,
        last: Option<&UsagePoint>,
        health: Health,
    ) -> UsagePoint {
        UsagePoint {
            hour,
            ru: self.peaks.get(&tenant.id).map_or(0.0, |&peak| peak as f32),
            bytes: health
                .observed
                .tenant_bytes(tenant)
                .or(last.map(|last| last.bytes))
                .unwrap_or(0),
            quota_ru: tenant.settings.quota_ru.unwrap_or(0),
            quota_bytes: tenant.settings.storage_bytes.unwrap_or(0),
        }
    }

    /// The least loaded replica shows what following costs, and all the rest is the leader's, even
    /// if the leader changed during the hour.
    fn load(&self, hour: i64, partition: &Partition, health: Health) -> Option<ReplicaLoad> {
        let seconds = self.sampled_ms.saturating_sub(self.began_ms).max(1) as f64 / 1000.0;
        let rate = |&node: &MemberId| {
            let before = self.work.get(&node)?.get(&partition.id).copied().unwrap_or(0);
            let now = health.observed.replica(node, partition.id)?.work;
            // A counter starts again when its node does.
            Some(now.checked_sub(before).unwrap_or(now) as f64 / 1000.0 / seconds)
        };
        let live = partition.replicas.iter().filter(|&&node| health.is_live(node));
        let rates: Vec<_> = live.filter_map(rate).collect();
        let follower = rates.iter().copied().reduce(f64::min)?;
        let leader = rates.iter().sum::<f64>() - follower * (rates.len() - 1) as f64;
        let Partition { start_slot, end_slot, .. } = *partition;
        let load = ReplicaLoad {
            hour,
            start_slot,
            end_slot,
            leader_ru: leader as f32,
            follower_ru: follower as f32,
        };
        (leader >= NEGLIGIBLE_LOAD).then_some(load)
    }
}
