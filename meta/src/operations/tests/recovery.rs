use roost_admin::{LostPartition, Recovery, TenantChange};
use roost_proto::MemberId;
use roost_proto::meta::operation::Step;
use roost_proto::meta::{ReplicaReport, Report};

use super::assert_refused;
use crate::operations::recover;
use crate::plan::Result;
use crate::testing::{Cluster, TICK};

fn ask(
    cluster: &mut Cluster,
    confirmed: Option<Vec<LostPartition>>,
    allow_empty: bool,
) -> Result<Vec<LostPartition>> {
    let (tenant, request) = (cluster.map().tenants[0].clone(), Recovery { confirmed, allow_empty });
    cluster.edit(|planner| recover::start(planner, &tenant, &request)).map(|(plan, _)| plan)
}

#[test]
fn a_survivor_carries_on_under_a_new_id_only_once_that_is_confirmed() {
    let mut cluster = Cluster::with_tenant("abc", None);
    let old = cluster.partition(0);
    cluster.stop(&[1]);
    assert_refused(ask(&mut cluster, None, false), "has a live majority");
    cluster.stop(&[2]);
    let plan = ask(&mut cluster, None, false).unwrap();
    assert_eq!((plan[0].survivor.as_deref(), plan[0].silent.len()), (Some("node-03"), 2));
    assert_refused(ask(&mut cluster, Some(Vec::new()), false), "have changed");
    assert_eq!(cluster.partition(0), old);

    ask(&mut cluster, Some(plan), false).unwrap();
    let heir = cluster.partition(0);
    assert!(heir.id > old.id && heir.heir_of == Some(old.id) && heir.founders == [MemberId(3)]);
    assert!(cluster.map().removals.iter().map(|removal| removal.node.0).eq([1, 2]));
    cluster.run_for(TICK * 5);
    assert_eq!((cluster.in_step(Step::Move), cluster.partition(0).heir_of), (1, None));
    cluster.restart(&[1, 2]);
    cluster.settle();
    assert_eq!((cluster.replicas(0), cluster.events_of("stray")), (vec![3, 1, 2], 0));
    assert!(cluster.disks.values().all(|disk| disk.keys().eq([&heir.id])));
}

#[test]
fn an_empty_replica_makes_no_majority_but_one_that_is_being_opened_may() {
    let mut cluster = Cluster::with_tenant("abc", None);
    cluster.stop(&[1, 2]);
    let starting = Report { member: cluster.node(2), replicas_serial: 100, ..Report::default() };
    cluster.hear(starting.clone());
    assert_refused(ask(&mut cluster, None, false), "has a live majority");
    let empty = ReplicaReport { partition: cluster.partition(0).id, ..ReplicaReport::default() };
    cluster.hear(Report { replicas: vec![empty], replicas_serial: 101, ..starting });
    let plan = ask(&mut cluster, None, false).unwrap();
    assert_eq!((plan[0].survivor.as_deref(), plan[0].silent.len()), (Some("node-03"), 1));
}

#[test]
fn with_no_survivor_a_partition_is_emptied_only_on_request() {
    let mut cluster = Cluster::with_tenant("abcabc", None);
    cluster.stop(&[1, 2, 3]);
    let plan = ask(&mut cluster, None, false).unwrap();
    assert_refused(ask(&mut cluster, Some(plan.clone()), false), "--allow-empty");
    ask(&mut cluster, Some(plan), true).unwrap();
    assert_eq!(cluster.partition(0).heir_of, None);
    cluster.settle();
    assert_eq!(cluster.replica_counts(), [0, 0, 0, 1, 1, 1]);
}

#[test]
fn a_survivor_that_missed_a_split_takes_both_halves() {
    let mut cluster = Cluster::with_tenant("abc", Some(1));
    cluster.stop(&[3]);
    cluster.change(TenantChange { partitions: Some(2), ..TenantChange::default() }).unwrap();
    cluster.settle();
    cluster.stop(&[1, 2]);
    cluster.restart(&[3]);
    let plan = ask(&mut cluster, None, false).unwrap();
    assert!(plan.len() == 1 && plan[0].ids.len() == 2 && plan[0].missing_entries > 0);
    ask(&mut cluster, Some(plan), false).unwrap();
    let heir = cluster.partition(0);
    assert_eq!((heir.start_slot, heir.end_slot, heir.epoch), (0, 16_384, 1));
    cluster.tick();
}
