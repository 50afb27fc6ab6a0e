//! The pool as a plan changes it. Nodes and replicas are referred to by their index in the `Pool`.

use std::collections::HashMap;
use std::hash::Hash;

use super::node_state::{Load, NodeState, ReplicaState};
use super::shares::Shares;
use super::{Balance, Pool};

/// Replicas of a pool that is emptier than this get a nominal weight that makes up the difference,
/// so that they spread by number while their load says nothing.
const NOMINAL_USE: f64 = 0.2;
/// The cost of any move, beyond what it carries: a share of the mean replica, up to a limit.
const OVERHEAD_SHARE: f64 = 0.3;
const MAX_OVERHEAD: f64 = 0.005;
/// Shifting RU copies nothing, but is not free either: the caches start cold.
const RU_COST: f64 = 0.5;

pub struct PoolState {
    pub nodes: Vec<NodeState>,
    pub replicas: Vec<ReplicaState>,
    /// The replicas of each partition.
    pub partitions: Vec<Vec<usize>>,
    /// The replicas of each tenant.
    pub tenants: Vec<Vec<usize>>,
    /// The nodes of each zone that may take replicas.
    pub open_nodes: Vec<Vec<usize>>,
    pub shares: Shares,
    /// The mean node's RU capacity.
    pub ru_unit: f64,
    overhead: f64,
}

/// Numbers keys in the order in which they first appear.
fn number<K: Hash + Eq>(known: &mut HashMap<K, usize>, key: K) -> usize {
    let next = known.len();
    *known.entry(key).or_insert(next)
}

impl PoolState {
    /// `pool` must have been validated.
    pub fn new(pool: &Pool) -> Self {
        let count = pool.nodes.len() as f64;
        let ru_unit = pool.nodes.iter().map(|node| node.ru_capacity).sum::<f64>() / count;
        let storage_unit = pool.nodes.iter().map(|node| node.storage_capacity).sum::<f64>() / count;
        let mut node_numbers = HashMap::new();
        let mut zones = HashMap::new();
        let mut nodes = Vec::new();
        let mut replicas = Vec::with_capacity(pool.replicas.len());
        for node in &pool.nodes {
            number(&mut node_numbers, &node.id);
            nodes.push(NodeState {
                zone: number(&mut zones, &node.zone),
                is_draining: node.draining,
                is_busy: node.busy,
                ru_size: node.ru_capacity / ru_unit,
                storage_size: node.storage_capacity / storage_unit,
                ..NodeState::default()
            });
        }
        let scaled = |ru: &[f64], storage: f64| Load {
            ru: std::array::from_fn(|hour| ru[hour] / ru_unit),
            storage: storage / storage_unit,
            weight: storage / storage_unit,
        };
        let mut tenant_numbers = HashMap::new();
        let mut partition_numbers = HashMap::new();
        for replica in &pool.replicas {
            let load = scaled(&replica.ru, replica.storage);
            let tenant = number(&mut tenant_numbers, &replica.tenant);
            replicas.push(ReplicaState {
                tenant,
                partition: number(&mut partition_numbers, (tenant, &replica.partition)),
                node: node_numbers[&replica.node],
                peak: load.peak(),
                load,
                is_pinned: replica.pinned,
                is_zone_bound: false,
                leads: replica.leader,
                leader_load: replica.leader_ru.as_ref().map(|ru| Box::new(scaled(ru, 0.0))),
            });
        }
        let overhead = set_fair_loads(&mut nodes, &mut replicas);
        let mut partitions = vec![Vec::new(); partition_numbers.len()];
        let mut tenants = vec![Vec::new(); tenant_numbers.len()];
        for (index, replica) in replicas.iter().enumerate() {
            tenants[replica.tenant].push(index);
            partitions[replica.partition].push(index);
            let node = &mut nodes[replica.node];
            node.load.add(&replica.load);
            node.replicas.push(index);
            *node.counts.entry(replica.tenant).or_default() += 1;
        }
        for siblings in &partitions {
            let covers =
                |zone| siblings.iter().any(|&replica| nodes[replicas[replica].node].zone == zone);
            let is_everywhere = (0..zones.len()).all(covers);
            siblings.iter().for_each(|&replica| replicas[replica].is_zone_bound = is_everywhere);
        }
        let mut open_nodes = vec![Vec::new(); zones.len()];
        for (index, node) in nodes.iter_mut().enumerate() {
            node.refresh();
            open_nodes[node.zone].extend(node.is_open().then_some(index));
        }
        let shares = Shares::new(&nodes, zones.len(), &replicas, &partitions, tenants.len());
        Self { nodes, replicas, partitions, tenants, open_nodes, shares, ru_unit, overhead }
    }

    pub fn balance(&self) -> Balance {
        Balance::of(self.nodes.iter().filter(|node| !node.is_draining).map(NodeState::uses))
    }

    /// Twice the size of what moves. With that factor, gain over cost is about the difference in
    /// use between the two nodes.
    pub fn move_cost(&self, replica: &ReplicaState) -> f64 {
        2.0 * (self.overhead + replica.load.weight + RU_COST * replica.peak)
    }

    pub fn transfer_cost(&self, load: &Load) -> f64 {
        2.0 * (self.overhead / 4.0 + RU_COST * load.peak())
    }

    pub fn movable(&self, node: usize) -> impl Iterator<Item = usize> {
        let held = self.nodes[node].replicas.iter().copied();
        held.filter(|&replica| !self.replicas[replica].is_pinned)
    }

    /// How many replicas of the same partition are in `zone`, counting this one.
    pub fn copies_in(&self, replica: usize, zone: usize) -> usize {
        let siblings = self.partitions[self.replicas[replica].partition].iter();
        siblings.filter(|&&sibling| self.nodes[self.replicas[sibling].node].zone == zone).count()
    }

    /// Its own zone, and those that have no replica of its partition.
    pub fn zones_for(&self, replica: usize) -> impl Iterator<Item = usize> {
        let own = self.nodes[self.replicas[replica].node].zone;
        let zones = if self.replicas[replica].is_zone_bound {
            own..own + 1
        } else {
            0..self.open_nodes.len()
        };
        zones.filter(move |&zone| zone == own || self.copies_in(replica, zone) == 0)
    }

    pub fn holds_partition_of(&self, node: usize, replica: usize) -> bool {
        let siblings = &self.partitions[self.replicas[replica].partition];
        siblings.iter().any(|&sibling| self.replicas[sibling].node == node)
    }

    /// The nodes that the replica may go to, if they have room.
    pub fn targets(&self, replica: usize) -> impl Iterator<Item = usize> {
        let nodes = self.zones_for(replica).flat_map(|zone| self.open_nodes[zone].iter().copied());
        nodes.filter(move |&node| !self.holds_partition_of(node, replica))
    }

    pub fn may_go(&self, replica: usize, target: usize) -> bool {
        self.zones_for(replica).any(|zone| zone == self.nodes[target].zone)
            && !self.holds_partition_of(target, replica)
    }

    /// By how many replicas a move would take the tenant further from its even spread: -2 to 2.
    pub fn spread_change(&self, replica: usize, target: usize) -> i32 {
        let ReplicaState { tenant, node: source, .. } = self.replicas[replica];
        let change = |node: usize, by: i32| {
            let count = self.nodes[node].count(tenant) as i32;
            let (least, most) = self.shares.bounds(tenant, node);
            let outside = |count: i32| (count - most).max(least - count).max(0);
            outside(count + by) - outside(count)
        };
        change(source, -1) + change(target, 1)
    }

    pub fn relocate(&mut self, index: usize, target: usize) {
        debug_assert!(!self.holds_partition_of(target, index));
        let replica = &mut self.replicas[index];
        let source = &mut self.nodes[std::mem::replace(&mut replica.node, target)];
        source.replicas.retain(|&other| other != index);
        *source.counts.entry(replica.tenant).or_default() -= 1;
        source.load.subtract(&replica.load);
        source.refresh();
        let target = &mut self.nodes[target];
        target.replicas.push(index);
        *target.counts.entry(replica.tenant).or_default() += 1;
        target.load.add(&replica.load);
        target.refresh();
    }

    pub fn transfer(&mut self, leader: usize, follower: usize) {
        debug_assert!(self.replicas[leader].leads && !self.replicas[follower].leads);
        let load = self.replicas[leader].leader_load.take().unwrap_or_default();
        for (index, leads) in [(leader, false), (follower, true)] {
            let change = if leads { Load::add } else { Load::subtract };
            let replica = &mut self.replicas[index];
            change(&mut replica.load, &load);
            replica.peak = replica.load.peak();
            replica.leads = leads;
            change(&mut self.nodes[replica.node].load, &load);
            self.nodes[replica.node].refresh();
        }
        self.replicas[follower].leader_load = Some(load);
    }
}

/// Sets what each node would carry in an even pool, and returns the overhead of a move. Neither
/// depends on where replicas are, so successive plans lower the same measure of imbalance.
fn set_fair_loads(nodes: &mut [NodeState], replicas: &mut [ReplicaState]) -> f64 {
    let staying = |size: fn(&NodeState) -> f64| {
        let sizes = nodes.iter().filter(|node| !node.is_draining).map(size);
        sizes.reduce(|sum, size| sum + size).unwrap_or(1.0)
    };
    let ru_size = staying(|node| node.ru_size);
    let storage_size = staying(|node| node.storage_size);
    let mut total = Load::default();
    replicas.iter().for_each(|replica| total.add(&replica.load));
    let ru_use = total.peak() / ru_size;
    let storage_use = total.storage / storage_size;
    let nominal_use = (NOMINAL_USE - ru_use.max(storage_use)).max(0.0);
    let count = replicas.len().max(1) as f64;
    let nominal_weight = nominal_use * storage_size / count;
    replicas.iter_mut().for_each(|replica| replica.load.weight += nominal_weight);
    let weight_use = storage_use + nominal_use;
    for node in nodes {
        node.fair_peak = ru_use * node.ru_size;
        node.fair_weight = weight_use * node.storage_size;
    }
    let mean_replica = total.peak().max(weight_use * storage_size) / count;
    (OVERHEAD_SHARE * mean_replica).min(MAX_OVERHEAD)
}
