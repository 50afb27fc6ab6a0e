//! A tenant's use of its limits, and its hot and big keys, merged over the members.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use roost_api::{BigKey, HotKey, HotKeys, Limit, TenantUsage, Throttling};
use roost_proto::cluster::Tenant;
use roost_proto::common;
use roost_proto::meta::{RankedKey, TenantReport};

use super::ClusterView;
use crate::observed::Usage;

const LISTED_KEYS: usize = 20;

impl ClusterView<'_> {
    fn live_usage(&self) -> impl Iterator<Item = &Usage> {
        let live = self.map.members.iter().filter(|member| self.health.is_live(member.id));
        live.filter_map(|member| self.observed.usage(member.id))
    }

    fn reports(&self, tenant: &Tenant) -> Vec<&TenantReport> {
        self.live_usage().filter_map(|usage| usage.busy.get(&tenant.id)).collect()
    }

    pub fn usage(&self, tenant: &Tenant) -> TenantUsage {
        let reports = self.reports(tenant);
        let mut throttled = BTreeMap::new();
        let usages = self.map.members.iter().filter_map(|member| self.observed.usage(member.id));
        let refusals = usages.filter_map(|usage| usage.refusals.get(&tenant.id)).flatten();
        for (&limit, refused) in refusals.filter(|(_, refused)| refused.count > 0) {
            let fresh = Throttling { limit: name(limit), count: 0, latest_ms_ago: u64::MAX };
            let merged = throttled.entry(limit).or_insert(fresh);
            merged.count += refused.count;
            let ago = refused.latest_ago(self.health.now).as_millis() as u64;
            merged.latest_ms_ago = merged.latest_ms_ago.min(ago);
        }
        let units = |rate: fn(&TenantReport) -> u64| {
            reports.iter().map(|report| rate(report)).sum::<u64>() as f64 / 1000.0
        };
        let connections = reports.iter().map(|report| report.connections);
        TenantUsage {
            ru_used: units(|report| report.used_rate),
            ru_demanded: units(|report| report.demand_rate),
            connections: connections.clone().map(u64::from).sum(),
            most_connections: connections.max().unwrap_or(0),
            most_buffered_bytes: reports.iter().map(|it| it.buffered_bytes).max().unwrap_or(0),
            throttled: throttled.into_values().collect(),
        }
    }

    pub fn hot_keys(&self, tenant: &Tenant) -> HotKeys {
        let hot = self.reports(tenant).into_iter().flat_map(|report| &report.hot_keys);
        let big = self.reports(tenant).into_iter().flat_map(|report| &report.big_keys);
        let hot = rank(hot, u64::saturating_add).map(|(table, key, requests_per_second)| HotKey {
            table,
            key,
            requests_per_second,
        });
        // Several replicas may report the same key.
        let big = rank(big, u64::max).map(|(table, key, bytes)| BigKey { table, key, bytes });
        HotKeys { tenant: tenant.name.clone(), hot: hot.collect(), big: big.collect() }
    }
}

/// The highest scores, each with its table and its name. A name may hold any bytes, so it is escaped.
fn rank<'a>(
    keys: impl Iterator<Item = &'a RankedKey>,
    merge: fn(u64, u64) -> u64,
) -> impl Iterator<Item = (u32, String, u64)> {
    let mut scores = BTreeMap::new();
    for key in keys {
        let score = scores.entry((key.table, &key.name)).or_insert(0);
        *score = merge(*score, key.score);
    }
    let mut ranked: Vec<_> = scores.into_iter().collect();
    ranked.sort_by_key(|&(_, score)| Reverse(score));
    ranked.truncate(LISTED_KEYS);
    ranked.into_iter().map(|((table, name), score)| (table, name.escape_ascii().to_string(), score))
}

fn name(limit: common::Limit) -> Limit {
    match limit {
        common::Limit::Quota => Limit::Quota,
        common::Limit::PartitionQuota => Limit::PartitionQuota,
        common::Limit::Storage => Limit::Storage,
        common::Limit::Connections => Limit::Connections,
        common::Limit::Buffers => Limit::Buffers,
        common::Limit::Overload => Limit::Overload,
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use roost_proto::MemberId;
    use roost_proto::cluster::{ClusterMap, Member};
    use roost_proto::meta::{Refusals, Report};
    use roost_runtime::time::Instant;

    use super::*;
    use crate::observed::Observed;

    #[test]
    fn figures_are_merged_and_refusals_outlast_the_traffic() {
        let members = [1, 2].map(|id| Member { id: MemberId(id), ..Member::default() });
        let tenant = Tenant::default();
        let now = Instant::now();
        let map = ClusterMap { members: members.to_vec(), ..ClusterMap::default() };
        let mut observed = Observed::new(Duration::MAX, now);
        for member in &members {
            let count = member.id.0;
            let keys = vec![RankedKey { table: 1, name: b"a\x1b\n".to_vec().into(), score: count }];
            let limit = common::Limit::Quota.into();
            let tenants = vec![TenantReport {
                used_rate: 1500,
                connections: count as u32,
                refusals: vec![Refusals { limit, count, latest_ms_ago: count * 10 }],
                hot_keys: keys.clone(),
                big_keys: keys,
                ..TenantReport::default()
            }];
            observed
                .record(Report { member: member.clone(), tenants, ..Report::default() }, now)
                .unwrap();
        }
        let control = &Default::default();
        let steps = &Default::default();
        let show = |observed: &Observed, now| {
            let view = ClusterView {
                map: &map,
                control,
                usage: &Default::default(),
                headroom: Default::default(),
                observed,
                steps,
                health: observed.at(now),
            };
            (view.usage(&tenant), view.hot_keys(&tenant))
        };
        let (usage, keys) = show(&observed, now);
        assert_eq!((usage.ru_used, usage.connections, usage.most_connections), (3.0, 3, 2));
        assert_eq!((&*keys.hot[0].key, keys.hot[0].requests_per_second), (r"a\x1b\n", 3));
        assert_eq!(keys.big[0].bytes, 2);

        let now = now + Duration::from_secs(1);
        for member in members {
            observed.record(Report { member, ..Report::default() }, now).unwrap();
        }
        let (usage, _) = show(&observed, now);
        let Throttling { limit, count, latest_ms_ago } = usage.throttled[0];
        assert_eq!((usage.ru_used, limit, count, latest_ms_ago), (0.0, Limit::Quota, 3, 1010));
    }
}
