mod apply;
mod cases;
mod handovers;
mod properties;
mod validation;

use super::*;

/// Nodes with a capacity of 100 of each resource, numbered from 0, a zone for each letter.
fn nodes(zones: &str) -> Pool {
    let node = |(id, zone): (u64, char)| Node::new(id.into(), Id::Name(zone.into()), 100.0, 100.0);
    Pool { nodes: (0..).zip(zones.chars()).map(node).collect(), replicas: Vec::new() }
}

/// Adds a partition with the same load all day.
fn put(pool: &mut Pool, (tenant, partition): (u64, u64), on: &[u64], ru: f64, storage: f64) {
    let replica = |&node: &u64| {
        Replica::new(tenant.into(), partition.into(), node.into(), vec![ru; 24], storage)
    };
    pool.replicas.extend(on.iter().map(replica));
}

fn counts(pool: &Pool) -> Vec<usize> {
    let count =
        |node: &Node| pool.replicas.iter().filter(|replica| replica.node == node.id).count();
    pool.nodes.iter().map(count).collect()
}

/// Plans, applies the plan, and checks that the pool is then at rest.
#[track_caller]
fn settle(pool: &mut Pool) -> RebalancePlan {
    let planned = plan(pool, Options::default()).unwrap();
    pool.apply(&planned);
    let again = plan(pool, Options::default()).unwrap();
    assert!(again.is_empty(), "{again:#?}");
    planned
}
