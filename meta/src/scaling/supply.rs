//! What a pool has, and what is used of it.

use std::collections::BTreeSet;

use roost_planner::autoscale::{PoolCapacity, Resource};
use roost_proto::cluster::{ClusterMap, Pool, Role};
use roost_proto::meta::{ControlState, UsageHistory};

use crate::history;
use crate::observed::Health;

/// In the order of [`supplies`].
pub const RESOURCES: [Resource; 2] = [Resource::Ru, Resource::Storage];

/// In the units of quotas, so storage counts one replica. `None` while a node's size is unknown.
pub fn supplies(
    map: &ClusterMap,
    control: &ControlState,
    usage: &UsageHistory,
    health: Health,
    pool: &Pool,
) -> Option<[PoolCapacity; 2]> {
    let nodes = map.members_in(Role::Node).filter(|node| node.pool == pool.name);
    let nodes: Vec<_> =
        nodes.filter(|it| !health.is_dead(it.id) && !control.draining.contains(&it.id)).collect();
    let zones: BTreeSet<_> = nodes.iter().map(|node| &node.zone).collect();
    let empty = PoolCapacity {
        nodes: nodes.len() as u32,
        zones: pool.replicas.max(zones.len() as u32),
        ..PoolCapacity::default()
    };
    let mut ru = PoolCapacity { used: history::pool_peak(usage, &pool.name), ..empty };
    let mut storage = empty;
    for node in nodes {
        let (units, bytes) = health.observed.capacity(node.id)?;
        ru.capacity += units;
        storage.capacity += bytes / f64::from(pool.replicas);
    }
    for tenant in map.tenants.iter().filter(|tenant| tenant.pool == pool.name) {
        storage.used +=
            tenant.partitions.iter().map(|it| health.observed.bytes(it)).sum::<u64>() as f64;
        ru.largest_quota = ru.largest_quota.max(tenant.settings.quota_ru.unwrap_or(0) as f64);
        storage.largest_quota =
            storage.largest_quota.max(tenant.settings.storage_bytes.unwrap_or(0) as f64);
    }
    Some([ru, storage])
}
