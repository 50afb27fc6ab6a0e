//! Pools' headroom, tenants' histories and forecasts, and rebalancing on request.

use std::collections::BTreeSet;

use roost_api::{
    AdminError, Autoscale, PoolStatus, PoolSupply, RebalanceReport, Rebalancing, Series,
    TenantHistory, TenantScaling,
};
use roost_proto::cluster::scaling::Mode;
use roost_proto::cluster::{Pool, Role, Tenant};
use roost_runtime::thread::in_background;

use super::record::Action;
use super::status::Picture;
use crate::Meta;
use crate::observed::Sight;
use crate::plan::pools;
use crate::scaling::history;
use crate::scaling::supply::{RESOURCES, supplies};
use crate::state::Stored;

pub fn describe(tenant: &Tenant) -> TenantScaling {
    let scaling = tenant.scaling.unwrap_or_default();
    TenantScaling {
        autoscale: match scaling.mode() {
            Mode::Off => Autoscale::Off,
            Mode::Advise => Autoscale::Advise,
            Mode::On => Autoscale::On,
        },
        min_quota: scaling.ru.min,
        max_quota: scaling.ru.max,
        min_storage_bytes: scaling.storage.min,
        max_storage_bytes: scaling.storage.max,
    }
}

impl Picture<'_> {
    pub fn pools(&self) -> Vec<PoolStatus> {
        self.map.pools.iter().map(|pool| self.pool(pool)).collect()
    }

    fn pool(&self, pool: &Pool) -> PoolStatus {
        let nodes: Vec<_> =
            self.map.members_in(Role::Node).filter(|it| it.pool == pool.name).collect();
        let zones: BTreeSet<_> = nodes.iter().map(|node| node.zone.clone()).collect();
        let sight = Sight { observed: self.observed, now: self.now };
        let supplies = supplies(self.map, self.ledger, self.usage, sight, pool);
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
            rebalance: !self.ledger.resting_pools.contains(&pool.name),
            ru,
            storage,
        }
    }
}

impl Meta {
    pub(super) async fn history(&self, stored: &Stored, tenant: &Tenant) -> TenantHistory {
        let usage = stored.usage.clone();
        let id = tenant.id;
        let describe = move |resource| {
            let past = history::series(&usage, id, resource);
            let forecast = roost_forecast::forecast(&past);
            Series {
                first_hour: past.first_hour,
                usage: past.usage,
                quota: past.quota,
                findings: forecast.as_ref().map(|forecast| forecast.explanation()),
                forecast: forecast.map(|forecast| forecast.usage).unwrap_or_default(),
            }
        };
        let [ru, storage] = in_background(move || RESOURCES.map(describe)).await;
        TenantHistory { tenant: tenant.name.clone(), hour_ms: self.tuning.hour_ms(), ru, storage }
    }

    pub(super) async fn rebalance_on_request(
        &self,
        stored: &Stored,
        request: &Rebalancing,
    ) -> Result<RebalanceReport, AdminError> {
        let pools = match &request.pool {
            Some(name) => vec![pools::find(&stored.map, name)?],
            None => stored.map.pools.clone(),
        };
        let pools = pools.into_iter().map(|pool| (pool.name, request.resume)).collect();
        let subject = request.pool.as_ref().map_or("every pool".into(), |it| format!("pool {it}"));
        self.rebalance(pools, request, Some(Action::new(format!("rebalance {subject}")))).await
    }
}
