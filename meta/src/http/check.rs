//! Compares a tenant's replicas, each summed at the same log index.

use futures_util::future::join_all;
use roost_api::{CheckReport, PartitionCheck, ReplicaCheck, Verdict};
use roost_net::Nodes;
use roost_proto::cluster::{ClusterMap, Partition, Tenant};
use roost_proto::node::{CheckRequest, Checksum};
use roost_runtime::random;

use crate::edit::name_of;

/// One partition at a time, since a sum reads all of a replica.
pub async fn tenant(nodes: &dyn Nodes, map: &ClusterMap, tenant: &Tenant) -> CheckReport {
    let mut partitions = Vec::new();
    for partition in &tenant.partitions {
        let mut check = check_partition(nodes, map, partition).await;
        // A change of leader loses a check, so it gets a second try.
        if check.verdict == Verdict::Incomplete {
            check = check_partition(nodes, map, partition).await;
        }
        partitions.push(check);
    }
    let consistent = partitions.iter().all(|check| check.verdict == Verdict::Equal);
    CheckReport { tenant: tenant.name.clone(), consistent, partitions }
}

async fn check_partition(
    nodes: &dyn Nodes,
    map: &ClusterMap,
    partition: &Partition,
) -> PartitionCheck {
    let request = CheckRequest { partition: partition.id, id: random::u64(..) };
    let sums = join_all(partition.replicas.iter().map(|&node| nodes.check(node, request))).await;
    let verdict = judge(&sums.iter().map(|sum| sum.as_ref().ok().copied()).collect::<Vec<_>>());
    let replicas = partition.replicas.iter().zip(sums).map(|(&node, sum)| ReplicaCheck {
        node: name_of(map, node),
        index: sum.as_ref().ok().map(|sum| sum.index),
        records: sum.as_ref().ok().map(|sum| sum.records),
        checksum: sum.as_ref().ok().map(|sum| format!("{:016x}", sum.digest)),
        error: sum.err().map(|status| status.message().into()),
    });
    PartitionCheck { id: partition.id.0, verdict, replicas: replicas.collect() }
}

fn judge(sums: &[Option<Checksum>]) -> Verdict {
    let answered: Vec<_> = sums.iter().flatten().collect();
    if answered.array_windows().any(|[a, b]| a != b) {
        Verdict::Different
    } else if answered.len() < sums.len() {
        Verdict::Incomplete
    } else {
        Verdict::Equal
    }
}
