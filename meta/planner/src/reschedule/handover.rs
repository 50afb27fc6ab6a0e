//! Rescheduling between pools: which node to empty in a light pool and hand to a heavy one.
//!
//! Each zone holds its own copy of the data, so pools are compared zone by zone.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::builder::PlanBuilder;
use super::node_state::{Day, peak};
use super::{Id, InvalidPool, Node, Pool, RebalancePlan, spread};
use crate::autoscale::{Headroom, PoolCapacity};
use crate::percent;

/// A zone that is emptier than this needs no node, however empty another pool is.
const HEAVY_USE: f64 = 0.5;
const LEAST_GAP: f64 = 0.2;
/// Each try plans a whole drain.
const NODES_TRIED: usize = 8;

pub struct PoolEntry<'a> {
    pub name: &'a str,
    pub pool: &'a Pool,
    pub largest_ru_quota: f64,
    /// With all its replicas.
    pub largest_storage_quota: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Handover {
    pub node: Id,
    pub zone: Id,
    pub from: String,
    pub to: String,
    /// The use of the zone's scarcer resource in each pool, before and after.
    pub from_use: [f64; 2],
    pub to_use: [f64; 2],
    /// Empties the node. Once it has changed pool, planning for that pool fills it.
    pub vacate: RebalancePlan,
    pub reason: String,
}

#[derive(Clone, Default)]
struct Totals {
    nodes: usize,
    ru_capacity: f64,
    storage_capacity: f64,
    ru: Day,
    storage: f64,
}

/// Hands over one node at a time. A pool that has a draining or busy node gives none.
pub fn plan_handover(
    pools: &[PoolEntry],
    headroom: &Headroom,
) -> Result<Option<Handover>, InvalidPool> {
    for entry in pools {
        entry.pool.validate().map_err(|invalid| InvalidPool {
            place: format!("pool {}, {}", entry.name, invalid.place),
            ..invalid
        })?;
    }
    let zones: Vec<_> = pools.iter().map(|entry| totals_by_zone(entry.pool)).collect();
    let mut pairs = Vec::new();
    for (donor, light_zones) in pools.iter().zip(&zones) {
        if donor.pool.nodes.iter().any(|node| node.draining || node.busy) {
            continue;
        }
        for (recipient, heavy_zones) in pools.iter().zip(&zones) {
            for (&zone, heavy) in heavy_zones {
                let Some(light) = light_zones.get(zone) else { continue };
                let gap = heavy.used() - light.used();
                if light.nodes > 1 && heavy.used() >= HEAVY_USE && gap >= LEAST_GAP {
                    pairs.push((gap, donor, recipient, zone, light, heavy));
                }
            }
        }
    }
    pairs.sort_by(|a, b| b.0.total_cmp(&a.0));
    Ok(pairs.into_iter().find_map(|(_, donor, recipient, zone, light, heavy)| {
        let candidates = emptiest_nodes(donor.pool, zone).into_iter().filter(|&node| {
            let left = light.resized(node, -1.0).used();
            // The donor must stay the lighter of the two, or the node would be handed back.
            left <= heavy.resized(node, 1.0).used()
                && left <= 1.0 - headroom.idle_share
                && keeps_headroom(donor, node, headroom)
        });
        let (node, vacate) = candidates
            .take(NODES_TRIED)
            .find_map(|node| Some((node, vacate(donor.pool, node)?)))?;
        let from_use = [light.used(), light.resized(node, -1.0).used()];
        let to_use = [heavy.used(), heavy.resized(node, 1.0).used()];
        let from = donor.name.to_owned();
        let to = recipient.name.to_owned();
        let [was_light, light] = from_use.map(percent);
        let [was_heavy, heavy] = to_use.map(percent);
        let node = node.id.clone();
        let reason = format!(
            "in zone {zone}, pool {to} is {was_heavy} full and pool {from} {was_light}; handing \
             over node {node} makes that {heavy} and {light}"
        );
        Some(Handover { node, zone: zone.clone(), from, to, from_use, to_use, vacate, reason })
    }))
}

impl Totals {
    fn used(&self) -> f64 {
        (peak(|hour| self.ru[hour]) / self.ru_capacity).max(self.storage / self.storage_capacity)
    }

    fn resized(&self, node: &Node, sign: f64) -> Self {
        Self {
            ru_capacity: self.ru_capacity + sign * node.ru_capacity,
            storage_capacity: self.storage_capacity + sign * node.storage_capacity,
            ..self.clone()
        }
    }
}

fn totals_by_zone(pool: &Pool) -> BTreeMap<&Id, Totals> {
    let mut zones = BTreeMap::<_, Totals>::new();
    for node in pool.nodes.iter().filter(|node| !node.draining) {
        let zone = zones.entry(&node.zone).or_default();
        *zone = Totals { nodes: zone.nodes + 1, ..zone.resized(node, 1.0) };
    }
    let zone_of: HashMap<_, _> = pool.nodes.iter().map(|node| (&node.id, &node.zone)).collect();
    for replica in &pool.replicas {
        if let Some(zone) = zones.get_mut(zone_of[&replica.node]) {
            zone.ru.iter_mut().zip(&replica.ru).for_each(|(sum, load)| *sum += load);
            zone.storage += replica.storage;
        }
    }
    zones
}

/// Those with least to copy first.
fn emptiest_nodes<'a>(pool: &'a Pool, zone: &Id) -> Vec<&'a Node> {
    let mut stored = HashMap::<_, f64>::new();
    pool.replicas.iter().for_each(|r| *stored.entry(&r.node).or_default() += r.storage);
    let stored = |node: &Node| stored.get(&node.id).copied().unwrap_or(0.0);
    let mut nodes: Vec<_> = pool.nodes.iter().filter(|n| n.zone == *zone).collect();
    nodes.sort_by(|a, b| stored(a).total_cmp(&stored(b)));
    nodes
}

fn keeps_headroom(donor: &PoolEntry, leaving: &Node, headroom: &Headroom) -> bool {
    let Pool { nodes, replicas } = donor.pool;
    let staying = || nodes.iter().filter(|node| node.id != leaving.id);
    let ru = PoolCapacity {
        capacity: staying().map(|node| node.ru_capacity).sum(),
        used: peak(|hour| replicas.iter().map(|replica| replica.ru[hour]).sum()),
        largest_quota: donor.largest_ru_quota,
        ..PoolCapacity::default()
    };
    let storage = PoolCapacity {
        capacity: staying().map(|node| node.storage_capacity).sum(),
        used: replicas.iter().map(|replica| replica.storage).sum(),
        largest_quota: donor.largest_storage_quota,
        ..PoolCapacity::default()
    };
    headroom.is_kept(&ru) && headroom.is_kept(&storage)
}

fn vacate(pool: &Pool, leaving: &Node) -> Option<RebalancePlan> {
    let mut pool = pool.clone();
    pool.nodes.iter_mut().for_each(|node| node.draining = node.id == leaving.id);
    let mut builder = PlanBuilder::new(&pool, None);
    spread::evacuate(&mut builder);
    Some(builder.finish()).filter(|plan| plan.stranded.is_empty())
}
