//! How many of a tenant's replicas each node should hold: a share by its size, rounded either way.
//!
//! The shares do not depend on where the replicas are, so no move changes them.

use super::node_state::{NodeState, ReplicaState};

/// A share that is whole but for rounding counts as whole.
const ROUNDING: f64 = 1e-9;

pub struct Shares {
    /// Each node's zone, and its part of that zone's size.
    nodes: Vec<(usize, f64)>,
    /// Replicas by tenant and zone. Empty for a tenant with one partition: it cannot pile up.
    by_zone: Vec<Vec<f64>>,
}

impl Shares {
    pub fn new(
        nodes: &[NodeState],
        zones: usize,
        replicas: &[ReplicaState],
        partitions: &[Vec<usize>],
        tenants: usize,
    ) -> Self {
        let size = |node: &NodeState| {
            if node.is_draining { 0.0 } else { node.ru_size + node.storage_size }
        };
        let mut zone_sizes = vec![0.0; zones];
        nodes.iter().for_each(|node| zone_sizes[node.zone] += size(node));
        let part =
            |node: &NodeState| size(node) / f64::max(zone_sizes[node.zone], f64::MIN_POSITIVE);
        let mut totals = vec![(0, 0); tenants];
        for siblings in partitions {
            let total = &mut totals[replicas[siblings[0]].tenant];
            *total = (total.0 + 1, total.1 + siblings.len());
        }
        let divide = |(partitions, replicas)| match partitions {
            1 => Vec::new(),
            _ => divide_among_zones(&zone_sizes, partitions as f64, replicas as f64),
        };
        Self {
            nodes: nodes.iter().map(|node| (node.zone, part(node))).collect(),
            by_zone: totals.into_iter().map(divide).collect(),
        }
    }

    pub fn tenants_to_spread(&self) -> Vec<usize> {
        (0..self.by_zone.len()).filter(|&tenant| !self.by_zone[tenant].is_empty()).collect()
    }

    /// The fewest and the most of the tenant's replicas that the node should hold.
    pub fn bounds(&self, tenant: usize, node: usize) -> (i32, i32) {
        let (zone, part) = self.nodes[node];
        let Some(in_zone) = self.by_zone[tenant].get(zone) else { return (0, 1) };
        let share = in_zone * part;
        ((share + ROUNDING) as i32, (share - ROUNDING).ceil() as i32)
    }
}

/// By the zones' sizes. If there are enough zones, none takes two replicas of a partition.
fn divide_among_zones(sizes: &[f64], partitions: f64, mut replicas: f64) -> Vec<f64> {
    let mut zones: Vec<_> = (0..sizes.len()).filter(|&zone| sizes[zone] > 0.0).collect();
    zones.sort_by(|&a, &b| sizes[b].total_cmp(&sizes[a]));
    let most = partitions.max(replicas / zones.len().max(1) as f64);
    let mut shares = vec![0.0; sizes.len()];
    for (done, &zone) in zones.iter().enumerate() {
        let size_left: f64 = zones[done..].iter().map(|&zone| sizes[zone]).sum();
        shares[zone] = (replicas * sizes[zone] / size_left).min(most);
        replicas -= shares[zone];
    }
    shares
}
