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

use super::{Editor, Located, Reason, Result};
use crate::state::operation_on;

/// Each costs its clients a short pause, so they do not all come at once.
const CHANGES_AT_ONCE: usize = 64;

fn put_first(partition: &mut Partition, node: MemberId) {
    partition.replicas.sort_by_key(|&replica| replica != node);
}

/// Makes `node` the preferred leader, for as long as it holds the partition.
pub fn prefer(editor: &mut Editor, at: &Located, node: MemberId, why: Reason) -> Result<()> {
    let name = editor.name(node);
    if !at.partition.replicas.contains(&node) {
        return Err(AdminError::conflict(format!("{name} holds no replica of {}", at.name)));
    }
    if !editor.health.is_live(node) {
        return Err(AdminError::conflict(format!("{name} is not live")));
    }
    pin(editor, at, node);
    editor.record("leader", Some(at.tenant), format!("lead {} from {name}", at.name), why);
    Ok(())
}

/// Takes the partition out of the balancing by number.
pub fn pin(editor: &mut Editor, at: &Located, node: MemberId) {
    put_first(editor.partition_mut(at), node);
    let pins = &mut editor.draft.control_mut().pins;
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

pub fn balance(editor: &mut Editor) {
    let map = editor.map();
    let control = &editor.draft.control;
    let health = editor.health;
    // A node that is down stays preferred, so a short outage changes nothing.
    let nodes = map.members_in(Role::Node);
    let open = nodes.filter(|node| health.is_live(node.id) && !control.draining.contains(&node.id));
    let zones: HashMap<_, _> = open.map(|node| (node.id, (&node.pool, &node.zone))).collect();
    let pins: HashSet<_> = control.pins.iter().map(|pin| (pin.partition, pin.node)).collect();
    let mut by_tenant = Counts(HashMap::new());
    let mut by_node = Counts(HashMap::new());
    let mut by_zone = Counts(HashMap::new());
    let mut free = Vec::new();
    let mut kept_pins = Vec::new();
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
    let mut changes = Vec::new();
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
                && health.leader(partition).is_some_and(|it| it.1.caught_up.contains(node))
        };
        let better = partition.replicas.iter().copied().filter(|&node| gain(node) > (0, 0, 0));
        let best = better.filter(is_ready).max_by_key(|&node| gain(node));
        if let Some(best) = best
            && operation_on(control, partition.id).is_none()
        {
            for (node, amount) in [(first, -1), (best, 1)] {
                by_tenant.add((tenant, node), amount);
                by_node.add(node, amount);
                by_zone.add(zones.get(&node), amount);
            }
            changes.extend(editor.locate(tenant, partition.id).map(|at| (at, best)));
        }
        if changes.len() == CHANGES_AT_ONCE {
            break;
        }
    }
    let counts = zones.keys().map(|node| by_node.0.get(node).map_or(0, |&count| count as u64));
    let fewest = counts.clone().min().unwrap_or(0);
    let most = counts.max().unwrap_or(0);
    if kept_pins.len() != pins.len() {
        editor.draft.control_mut().pins = kept_pins;
    }
    changes.iter().for_each(|(at, node)| put_first(editor.partition_mut(at), *node));
    if !changes.is_empty() {
        let why = Reason::new("some nodes or zones led more than others")
            .with("changes", changes.len() as u64)
            .with("fewest_after", fewest)
            .with("most_after", most);
        editor.record("leader", None, "even out the preferred leaders".into(), why);
    }
}
