use std::time::Duration;

use roost_proto::GroupId;
use roost_proto::cluster::{Member, Partition, Settings, Tenant};
use roost_proto::meta::{PartitionBytes, ReplicaReport, Report, TenantReport};

use super::*;

const TENANT: TenantId = TenantId(1);

fn member(id: u64, role: Role) -> Member {
    Member { id: MemberId(id), role: role.into(), ..Member::default() }
}

/// Proxies 1 and 2; nodes 3 and 4, each with the partition of its own number.
fn map() -> ClusterMap {
    let partition =
        |id| Partition { id: GroupId(id), replicas: vec![MemberId(id)], ..Default::default() };
    let tenant = Tenant {
        id: TENANT,
        sharded: true,
        settings: Settings { quota_ru: Some(100), storage_bytes: Some(1000), ..Default::default() },
        partitions: vec![partition(3), partition(4)],
        ..Tenant::default()
    };
    let members = [(1, Role::Proxy), (2, Role::Proxy), (3, Role::Node), (4, Role::Node)];
    let members = members.map(|(id, role)| member(id, role)).into();
    ClusterMap { version: 1, members, tenants: vec![tenant], ..ClusterMap::default() }
}

fn ask(observed: &mut Observed, proxy: u64, units: u64, now: Instant) {
    let tenants =
        vec![TenantReport { tenant: TENANT, demand_rate: units * 1000, ..Default::default() }];
    let report = Report { member: member(proxy, Role::Proxy), tenants, ..Report::default() };
    observed.record(report, now).unwrap();
}

#[test]
fn a_new_leader_listens_first_and_hurries_only_what_matters() {
    let map = map();
    let now = Instant::now();
    let mut observed = Observed::new(Duration::MAX, now);
    let mut allocator = Allocator::new(100, now);
    ask(&mut observed, 1, 50, now);
    assert!(!allocator.update(&map, &observed, now));
    ask(&mut observed, 2, 10, now);
    let mut after = |units| {
        ask(&mut observed, 1, units, now);
        assert!(allocator.update(&map, &observed, now));
        allocator.grants[&MemberId(1)].clone()
    };
    let first = after(50);
    assert!(first.is_urgent_for(0) && !first.is_urgent_for(first.serial));
    assert_eq!(first.allowances.shares, [Share { tenant: TENANT, fraction: 0.7, may_burst: true }]);
    assert!(!after(52).is_urgent_for(first.serial));
    let flood = after(500);
    assert!(flood.is_urgent_for(first.serial) && !flood.allowances.shares[0].may_burst);

    let later = now + SUSPECT_AFTER;
    ask(&mut observed, 1, 500, later);
    allocator.update(&map, &observed, later);
    let alone = &allocator.grants[&MemberId(1)].allowances;
    assert_eq!((alone.shares[0].fraction, &alone.live_proxies[..]), (1.0, &[MemberId(1)][..]));
}

#[test]
fn a_partition_that_has_no_leader_still_counts_toward_storage() {
    let map = map();
    let now = Instant::now();
    let mut observed = Observed::new(Duration::MAX, now);
    let mut allocator = Allocator::new(100, now);
    for (id, leading, bytes) in [(3, true, 300), (4, true, 400), (4, false, 0)] {
        let replicas =
            vec![ReplicaReport { partition: GroupId(id), leading, bytes, ..Default::default() }];
        let report = Report { member: member(id, Role::Node), replicas, ..Report::default() };
        observed.record(report, now).unwrap();
    }
    allocator.update(&map, &observed, now + SUSPECT_AFTER * 10);
    let partitions = vec![PartitionBytes { partition: GroupId(3), bytes: 300 }];
    let storage = &allocator.grants[&MemberId(3)].allowances.storage;
    assert_eq!(*storage, [Storage { tenant: TENANT, bytes: 700, partitions }]);
}
