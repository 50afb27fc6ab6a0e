//! Edits to the cluster map. They do no I/O and read no clock.

pub mod members;
mod placement;
mod settings;
pub mod tenants;

use roost_proto::MemberId;

/// Whether a member may be alive.
pub type Liveness<'a> = &'a dyn Fn(MemberId) -> bool;

#[cfg(test)]
fn cluster(zones: &[&str]) -> roost_proto::cluster::ClusterMap {
    use roost_proto::cluster::{ClusterMap, Member, Pool, Role};

    let pool = || roost_proto::DEFAULT_POOL.to_owned();
    let node = |(id, zone): (u64, &&str)| Member {
        id: MemberId(id),
        role: Role::Node.into(),
        name: format!("node-{id}"),
        zone: zone.to_string(),
        pool: pool(),
        address: String::new(),
    };
    let (members, pools) =
        ((1..).zip(zones).map(node).collect(), vec![Pool { name: pool(), replicas: 3 }]);
    ClusterMap { version: 1, next_id: 1, members, pools, ..ClusterMap::default() }
}
