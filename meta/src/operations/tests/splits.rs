use roost_api::TenantChange;
use roost_proto::meta::operation::Step;

use super::assert_refused;
use crate::edit::{Reason, Result, tenants};
use crate::operations::adopt_orphans;
use crate::testing::{Cluster, DEAD_AFTER, SPLIT_BYTES, TICK};

fn split(cluster: &mut Cluster, count: u32) -> Result<()> {
    cluster.change(TenantChange { partitions: Some(count), ..TenantChange::default() })
}

fn widths(cluster: &Cluster) -> Vec<u32> {
    cluster.map().partitions().map(|(_, it)| it.end_slot - it.start_slot).collect()
}

#[test]
fn splits_are_even_and_their_replicas_and_leaders_spread() {
    let mut cluster = Cluster::with_tenant("abcabc", Some(1));
    split(&mut cluster, 3).unwrap();
    cluster.settle();
    assert_eq!(widths(&cluster), [5456, 5456, 5472]);
    split(&mut cluster, 12).unwrap();
    cluster.run_for(TICK * 2);
    cluster.fail_over();
    cluster.settle();
    assert!(widths(&cluster).iter().all(|width| (1360..=1376).contains(width)));
    assert_eq!(cluster.replica_counts(), [6; 6]);
    assert!(cluster.leader_counts().iter().all(|count| (1..=3).contains(count)));
    assert!(cluster.map().partitions().all(|(_, it)| it.founders.is_empty() && it.epoch > 1));
    assert_refused(split(&mut cluster, 11), "cannot be merged");
}

#[test]
fn a_split_leaves_disks_of_other_sizes_to_the_rescheduler() {
    let mut cluster = Cluster::with_tenant("abcaa", Some(1));
    cluster.disk_bytes.insert(5, 4 << 40);
    split(&mut cluster, 6).unwrap();
    cluster.settle();
    assert_eq!(cluster.replica_counts(), [3, 6, 6, 3, 0]);
}

#[test]
fn a_conversion_must_reach_every_member_that_is_not_dead_before_the_first_split() {
    let mut cluster = Cluster::with_tenant("abca", None);
    assert_refused(split(&mut cluster, 2), "add --sharded");
    cluster.stop(&[3]);
    cluster
        .change(TenantChange {
            sharded: Some(true),
            partitions: Some(2),
            ..TenantChange::default()
        })
        .unwrap();
    cluster.run_for(DEAD_AFTER / 2);
    assert_eq!(cluster.in_step(Step::Queued), 1);
    cluster.run_for(DEAD_AFTER);
    assert!(widths(&cluster) == [8192; 2] && cluster.control().conversions.is_empty());
}

#[test]
fn a_split_and_a_dead_replica_do_not_block_each_other() {
    let mut cluster = Cluster::with_tenant("abc", Some(1));
    cluster.stop(&[1]);
    split(&mut cluster, 2).unwrap();
    cluster.settle();
    assert_eq!(cluster.replica_counts(), [2; 3]);
    cluster.add_nodes("a", "default");
    cluster.run_for(DEAD_AFTER);
    cluster.settle();
    assert_eq!(cluster.replica_counts(), [0, 2, 2, 2]);
}

#[test]
fn cancelling_keeps_the_splits_that_have_begun_and_so_does_a_lost_control() {
    let mut cluster = Cluster::with_tenant("abc", Some(2));
    split(&mut cluster, 8).unwrap();
    cluster.is_frozen = true;
    cluster.run_for(TICK * 2);
    assert_eq!(cluster.in_step(Step::Commit), 2);
    cluster.cancel(cluster.control().operations[0].id).unwrap();
    let _ = cluster.edit(|editor| {
        adopt_orphans(editor, &Reason::asked());
        Ok::<_, ()>(())
    });
    cluster.is_frozen = false;
    cluster.settle();
    assert_eq!(widths(&cluster), [4096; 4]);
}

#[test]
fn deleting_a_tenant_in_mid_split_removes_the_child_too() {
    let mut cluster = Cluster::with_tenant("abc", Some(1));
    split(&mut cluster, 2).unwrap();
    cluster.is_frozen = true;
    cluster.run_for(TICK * 2);
    let child = cluster.partition(0).split.unwrap().child;
    cluster.edit(|editor| tenants::delete(editor, "shop")).unwrap();
    let removals = &cluster.map().removals;
    assert_eq!(removals.iter().filter(|removal| removal.partition.id == child).count(), 3);
    assert!(removals.iter().all(|removal| removal.partition.epoch == u64::MAX));
    cluster.settle();
    assert!(cluster.map().removals.is_empty());
}

#[test]
fn only_a_sharded_tenant_splits_by_size() {
    let mut cluster = Cluster::with_tenant("abc", Some(1));
    cluster.create("single", None).unwrap();
    cluster.slot_bytes = 3 * SPLIT_BYTES / 16_384;
    cluster.settle();
    assert_eq!(widths(&cluster), [4096, 4096, 4096, 4096, 16_384]);
    let event = cluster.events.iter().find(|event| event.kind == "split").unwrap();
    assert!(
        event.figures.iter().any(|it| it.name == "bytes" && it.value == 3.0 * SPLIT_BYTES as f64)
    );
}
