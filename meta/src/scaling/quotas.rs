//! Puts the autoscaler's decisions into effect, and records them.

use std::collections::HashMap;

use roost_planner::HOURS_PER_DAY;
use roost_planner::autoscale::{
    self, Decision, Limit, Mode, PoolCapacity, Quota, Resource, TrafficSample, UsageSummary,
};
use roost_proto::TenantId;
use roost_proto::cluster::{Tenant, scaling};
use roost_proto::meta::UsageHistory;

use super::supply::{RESOURCES, supplies};
use crate::edit::{Editor, Reason};
use crate::history;
use crate::operations::repartition;
use crate::tuning::Tuning;

/// Advice that has changed by less than this part is not given again within a day.
const SAME_ADVICE: f64 = 0.1;

/// Why a quota is looked at.
pub enum Trigger {
    /// An hour has ended.
    Hourly(UsageSummary),
    /// These are its latest seconds.
    Throttled(Vec<TrafficSample>),
    /// Its storage is nearly full, and the hour's end may be too late.
    Filling,
}

pub type Case = (TenantId, Resource, Trigger);

/// The tenant's quota, if it has one that is scaled.
pub fn scaled_quota(tenant: &Tenant, resource: Resource, tuning: &Tuning) -> Option<Quota> {
    let scaling = tenant.scaling?;
    let mode = match scaling.mode() {
        scaling::Mode::Off => return None,
        scaling::Mode::Advise => Mode::Advise,
        scaling::Mode::On => Mode::On,
    };
    let evicts = tenant.settings.eviction.as_ref().is_some_and(|policy| policy != "noeviction");
    let (current, bounds) = match resource {
        Resource::Ru => (tenant.settings.quota_ru?, scaling.ru),
        // A cache fills any quota.
        Resource::Storage if evicts && scaling.storage.max.is_none() => return None,
        Resource::Storage => (tenant.settings.storage_bytes?, scaling.storage),
    };
    Some(Quota {
        resource,
        mode,
        current,
        min: bounds.min.unwrap_or(0),
        max: bounds.max,
        last_scaled_hour: Some(tuning.hour_at(bounds.changed_ms)),
        is_sharded: tenant.sharded,
        partitions: tenant.partitions.len() as u32,
    })
}

/// Forecasts every quota that is scaled. It takes milliseconds for each, so it blocks.
pub fn hourly_cases(tenants: &[Tenant], usage: &UsageHistory, tuning: &Tuning) -> Vec<Case> {
    let quotas = tenants.iter().flat_map(|tenant| RESOURCES.map(|resource| (tenant, resource)));
    let case = |(tenant, resource): (&Tenant, Resource)| {
        scaled_quota(tenant, resource, tuning)?;
        let series = history::series(usage, tenant.id, resource);
        let is_idle = series.usage.iter().flatten().all(|&usage| usage == 0.0);
        let peak =
            if is_idle { Some(0.0) } else { roost_forecast::forecast(&series).map(|it| it.peak()) };
        Some((tenant.id, resource, Trigger::Hourly(UsageSummary::new(&series.usage, peak))))
    };
    quotas.filter_map(case).collect()
}

/// What a leader remembers between decisions. A new one may repeat a piece of advice.
#[derive(Clone, Default)]
pub struct Scaler {
    /// For each quota, the last decision that changed nothing: its target, its limit and its hour.
    advised: HashMap<(TenantId, usize), (u64, Option<Limit>, i64)>,
    /// The nodes that each pool was last said to lack.
    lacking: HashMap<String, u32>,
    /// Raises in each pool that its history cannot show yet, and their hour.
    granted: HashMap<(String, usize), (f64, i64)>,
}

fn rank(resource: Resource) -> usize {
    usize::from(resource == Resource::Storage)
}

impl Scaler {
    pub fn decide(&mut self, editor: &mut Editor, cases: Vec<Case>, tuning: &Tuning) {
        let policy = tuning.policy();
        let hour = tuning.hour_at(editor.draft.now_ms);
        self.granted.retain(|_, (_, granted_in)| *granted_in == hour);
        self.advised
            .retain(|_, (.., advised_in)| (hour - *advised_in).abs() < HOURS_PER_DAY as i64);
        let mut pools = self.supplies(editor);
        for (id, resource, trigger) in cases {
            let Some(tenant) = editor.map().tenant(id) else { continue };
            let pool = tenant.pool.clone();
            let stored = editor.health.observed.tenant_bytes(tenant);
            let Some(mut quota) = scaled_quota(tenant, resource, tuning) else { continue };
            let Some(supplies) = pools.get_mut(&pool) else { continue };
            quota.partitions = repartition::eventual_partitions(editor, tenant);
            let supply = &mut supplies[rank(resource)];
            let scale = |outlook: UsageSummary| {
                let latest = if resource == Resource::Ru { outlook.latest } else { stored? as f64 };
                autoscale::scale(&policy, &quota, &UsageSummary { latest, ..outlook }, supply, hour)
            };
            let decision = match trigger {
                Trigger::Hourly(outlook) => scale(outlook),
                Trigger::Filling => scale(UsageSummary::default()),
                Trigger::Throttled(seconds) => {
                    autoscale::raise_if_throttled(&policy, &quota, &seconds, supply)
                }
            };
            match decision {
                Some(decision) if decision.takes_effect() => {
                    supply.grant(decision.from, decision.to);
                    let (granted, _) =
                        self.granted.entry((pool, rank(resource))).or_insert((0.0, hour));
                    *granted += decision.to.saturating_sub(decision.from) as f64;
                    self.advised.remove(&(id, rank(resource)));
                    carry_out(editor, id, &decision);
                }
                Some(decision) if self.is_new_advice(id, &decision, hour) => {
                    let kind = if decision.is_advice { "advice" } else { "held" };
                    record(editor, kind, id, &decision);
                }
                _ => {}
            }
        }
    }

    /// Records when a pool comes to lack nodes, or to lack another number of them.
    pub fn check_headroom(&mut self, editor: &mut Editor, tuning: &Tuning) {
        let headroom = tuning.policy().headroom;
        for (pool, supplies) in Self::default().supplies(editor) {
            let shortages = RESOURCES
                .iter()
                .zip(&supplies)
                .filter_map(|(&it, supply)| headroom.shortage(it, supply));
            let worst = shortages.max_by_key(|shortage| shortage.nodes_to_add);
            let nodes = worst.as_ref().map_or(0, |shortage| shortage.nodes_to_add);
            if self.lacking.insert(pool.clone(), nodes) != Some(nodes)
                && let Some(shortage) = worst
            {
                let why = Reason::new(shortage.reason)
                    .with("nodes", nodes.into())
                    .with("capacity", shortage.capacity as u64)
                    .with("needed", shortage.capacity_needed as u64);
                editor.record("headroom", None, format!("pool {pool} needs nodes"), why);
            }
        }
    }

    fn supplies(&self, editor: &Editor) -> HashMap<String, [PoolCapacity; 2]> {
        let draft = &*editor.draft;
        let pools = draft.map.pools.iter().filter_map(|pool| {
            let mut supplies =
                supplies(&draft.map, &draft.control, draft.usage(), editor.health, pool)?;
            for (rank, supply) in supplies.iter_mut().enumerate() {
                supply.used +=
                    self.granted.get(&(pool.name.clone(), rank)).map_or(0.0, |granted| granted.0);
            }
            Some((pool.name.clone(), supplies))
        });
        pools.collect()
    }

    fn is_new_advice(&mut self, tenant: TenantId, decision: &Decision, hour: i64) -> bool {
        let key = (tenant, rank(decision.resource));
        let is_new = self.advised.get(&key).is_none_or(|&(to, limit, _)| {
            limit != decision.limit || to.abs_diff(decision.to) as f64 > to as f64 * SAME_ADVICE
        });
        if is_new {
            self.advised.insert(key, (decision.to, decision.limit, hour));
        }
        is_new
    }
}

fn carry_out(editor: &mut Editor, id: TenantId, decision: &Decision) {
    let now_ms = editor.draft.now_ms;
    if decision.to != decision.from {
        let tenant = editor.tenant_mut(id);
        let scaling = tenant.scaling.get_or_insert_default();
        let (quota, bounds) = match decision.resource {
            Resource::Ru => (&mut tenant.settings.quota_ru, &mut scaling.ru),
            Resource::Storage => (&mut tenant.settings.storage_bytes, &mut scaling.storage),
        };
        *quota = Some(decision.to);
        bounds.changed_ms = now_ms;
        record(editor, "scale", id, decision);
    }
    let why = Reason::new(&decision.reason).with("quota", decision.to);
    if let Some(count) = decision.split_into
        && let Err(error) = repartition::start(editor, id, count, why)
    {
        let what = "split for a larger quota".into();
        editor.record("failure", Some(id), what, Reason::new(error.error));
    }
}

fn record(editor: &mut Editor, kind: &str, id: TenantId, decision: &Decision) {
    let name = editor.map().tenant(id).map_or("", |tenant| &tenant.name);
    let resource = if decision.resource == Resource::Ru { "RU" } else { "storage" };
    let what = format!("the {resource} quota of {name}");
    let why = Reason::new(&decision.reason)
        .with("peak", decision.peak as u64)
        .with("wanted", decision.wanted);
    editor.record(kind, Some(id), what, why.with("from", decision.from).with("to", decision.to));
}
