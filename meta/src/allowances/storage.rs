//! Tells nodes how much a sharded tenant holds elsewhere, so they can keep its storage quota.

use std::collections::HashMap;

use roost_proto::MemberId;
use roost_proto::cluster::ClusterMap;
use roost_proto::meta::{PartitionBytes, Storage};

use crate::observed::Observed;

/// For each node, sorted by tenant.
pub fn by_node(map: &ClusterMap, observed: &Observed) -> HashMap<MemberId, Vec<Storage>> {
    let mut nodes: HashMap<MemberId, Vec<Storage>> = HashMap::new();
    for tenant in map.tenants.iter().filter(|t| t.sharded && t.settings.storage_bytes.is_some()) {
        let total = tenant.partitions.iter().map(|partition| observed.bytes(partition)).sum();
        for partition in &tenant.partitions {
            let part = PartitionBytes { partition: partition.id, bytes: observed.bytes(partition) };
            for node in partition.holders() {
                let list = nodes.entry(node).or_default();
                match list.last_mut().filter(|last| last.tenant == tenant.id) {
                    Some(storage) => storage.partitions.push(part),
                    None => list.push(Storage {
                        tenant: tenant.id,
                        bytes: total,
                        partitions: vec![part],
                    }),
                }
            }
        }
    }
    nodes
}
