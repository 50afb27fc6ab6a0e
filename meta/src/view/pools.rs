//! Pools and their headroom.

use std::collections::BTreeSet;

use roost_api::{PoolStatus, PoolSupply};
use roost_proto::cluster::{Pool, Role};

use super::ClusterView;
use crate::scaling::supply::{RESOURCES, supplies};

impl ClusterView<'_> {
    pub fn pools(&self) -> Vec<PoolStatus> {
        self.map.pools.iter().map(|pool| self.pool(pool)).collect()
    }

    fn pool(&self, pool: &Pool) -> PoolStatus {
        let nodes: Vec<_> =
            self.map.members_in(Role::Node).filter(|it| it.pool == pool.name).collect();
        let zones: BTreeSet<_> = nodes.iter().map(|node| node.zone.clone()).collect();

        let supplies = supplies(self.map, self.control, self.usage, self.health, pool);
        let [ru, storage] = [0, 1].map(|rank| {
            let supply = supplies?[rank];
            let shortage = self.headroom.shortage(RESOURCES[rank], &supply);
            let (nodes_needed, shortage) =
                shortage.map_or((0, None), |it| (it.nodes_to_add, Some(it.reason)));
            Some(PoolSupply {
                used: supply.used as u64,
                capacity: supply.capacity as u64,
                nodes_needed,
                shortage,
            })
        });
        PoolStatus {
            name: pool.name.clone(),
            replicas: pool.replicas,
            nodes: nodes.iter().map(|node| node.name.clone()).collect(),
            zones: zones.into_iter().collect(),
            tenants: self.map.tenants.iter().filter(|it| it.pool == pool.name).count() as u64,
            rebalance: !self.control.manual_pools.contains(&pool.name),
            ru,
            storage,
        }
    }
}
