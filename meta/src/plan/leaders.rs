//! Chooses preferred leaders, by reordering replicas. Nodes then hand over by themselves.
//!
//! A change is made only if it evens out a tenant's leaders over nodes; or keeps that and evens
//! out all leaders over nodes; or keeps both and evens them out over zones. So it comes to rest,
//! with no leader on a node that has two more than another replica of the same partition.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use roost_api::AdminError;
use roost_proto::MemberId;
use roost_proto::cluster::{Partition, Role};
use roost_proto::meta::Pin;

use super::{Located, Planner, Result, Why};
use crate::operations;

/// Each costs its clients a short pause, so they do not all come at once.
const CHANGES_AT_ONCE: usize = 64;

fn put_first(partition: &mut Partition, node: MemberId) {
    partition.replicas.sort_by_key(|&replica| replica != node);
}

/// Makes `node` the preferred leader, for as long as it holds the partition.
pub fn prefer(planner: &mut Planner, at: &Located, node: MemberId, why: Why) -> Result<()> {
    let name = planner.name(node);
    if !at.partition.replicas.contains(&node) {
        return Err(AdminError::conflict(format!("{name} holds no replica of {}", at.name)));
    }
    if !planner.sight.is_live(node) {
        return Err(AdminError::conflict(format!("{name} is not live")));
    }
    pin(planner, at, node);
    planner.record("leader", Some(at.tenant), format!("lead {} from {name}", at.name), why);
    Ok(())
}

/// Takes the partition out of the balancing by number.
pub fn pin(planner: &mut Planner, at: &Located, node: MemberId) {
    put_first(planner.partition_mut(at), node);
    let pins = &mut planner.draft.ledger_mut().pins;
    pins.retain(|pin| pin.partition != at.partition.id);
    pins.push(Pin { partition: at.partition.id, node });
}

struct Counts<K>(HashMap<K, i64>);

impl<K: Hash + Eq> Counts<K> {
    fn add(&mut self, key: K, amount: i64) {
        *self.0.entry(key).or_default() += amount;
    }

    /// Above zero if moving one from `from` to `to` lowers the sum of the squares.
    fn gain(&self, from: K, to: K) -> i64 {
        let count = |key| self.0.get(key).copied().unwrap_or(0);
        if from == to { 0 } else { count(&from) - count(&to) - 1 }
    }
}

pub fn balance(planner: &mut Planner) {
    let map = planner.map();
    let ledger = &planner.draft.ledger;
    let sight = planner.sight;
    // A node that is down keeps its claims, so a short outage changes nothing.
    let nodes = map.members_in(Role::Node);
    let open = nodes.filter(|node| sight.is_live(node.id) && !ledger.draining.contains(&node.id));
    let zones: HashMap<_, _> = open.map(|node| (node.id, (&node.pool, &node.zone))).collect();
    let pins: HashSet<_> = ledger.pins.iter().map(|pin| (pin.partition, pin.node)).collect();
    let (mut by_tenant, mut by_node, mut by_zone) =
        (Counts(HashMap::new()), Counts(HashMap::new()), Counts(HashMap::new()));
    let (mut free, mut kept_pins, mut changes) = (Vec::new(), Vec::new(), Vec::new());
    for (tenant, partition) in map.partitions() {
        let first = partition.replicas[0];
        by_tenant.add((tenant.id, first), 1);
        by_node.add(first, 1);
        by_zone.add(zones.get(&first), 1);
        if pins.contains(&(partition.id, first)) {
            kept_pins.push(Pin { partition: partition.id, node: first });
        } else if zones.contains_key(&first) && partition.recovered_from.is_none() {
            free.push((tenant.id, partition));
        }
    }
    for (tenant, partition) in free {
        let first = partition.replicas[0];
        let gain = |node: MemberId| {
            (
                by_tenant.gain((tenant, first), (tenant, node)),
                by_node.gain(first, node),
                by_zone.gain(zones.get(&first), zones.get(&node)),
            )
        };
        let is_ready = |node: &MemberId| {
            zones.contains_key(node)
                && sight.leader(partition).is_some_and(|it| it.1.caught_up.contains(node))
        };
        let better = partition.replicas.iter().copied().filter(|&node| gain(node) > (0, 0, 0));
        let best = better.filter(is_ready).max_by_key(|&node| gain(node));
        if let Some(best) = best.filter(|_| operations::holder_of(ledger, partition.id).is_none()) {
            for (node, amount) in [(first, -1), (best, 1)] {
                by_tenant.add((tenant, node), amount);
                by_node.add(node, amount);
                by_zone.add(zones.get(&node), amount);
            }
            changes.extend(planner.locate(tenant, partition.id).map(|at| (at, best)));
        }
        if changes.len() == CHANGES_AT_ONCE {
            break;
        }
    }
    let counts = zones.keys().map(|node| by_node.0.get(node).map_or(0, |&count| count as u64));
    let fewest = counts.clone().min().unwrap_or(0);
    let most = counts.max().unwrap_or(0);
    if kept_pins.len() != pins.len() {
        planner.draft.ledger_mut().pins = kept_pins;
    }
    changes.iter().for_each(|(at, node)| put_first(planner.partition_mut(at), *node));
    if !changes.is_empty() {
        let why = Why::new("some nodes or zones led more than others")
            .with("changes", changes.len() as u64)
            .with("fewest_after", fewest)
            .with("most_after", most);
        planner.record("leader", None, "even out the preferred leaders".into(), why);
    }
}
