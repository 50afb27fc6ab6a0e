use roost_api::TenantChange;
use roost_proto::meta::Report;
use roost_proto::meta::operation::Step;
use roost_proto::{DEFAULT_POOL, MemberId};

use super::assert_refused;
use crate::edit::{Reason, Result, pools};
use crate::operations::drain::{self, AfterDrain};
use crate::operations::{STEP_TIMEOUT, resize};
use crate::testing::{Cluster, DEAD_AFTER, TICK};

fn drain(cluster: &mut Cluster, node: u64, after: AfterDrain) -> Result<u64> {
    let node = cluster.node(node);
    cluster.edit(|editor| drain::start(editor, &node, after, Reason::asked()))
}

fn resize(cluster: &mut Cluster, pool: &str, replicas: u32) -> Result<u64> {
    cluster.edit(|editor| resize::start(editor, pool, replicas, Reason::asked()))
}

#[test]
fn repair_fills_every_survivor_of_the_zone_at_once_and_evenly() {
    let mut ticks = Vec::new();
    for survivors in [1, 4] {
        let mut cluster = Cluster::with_tenant("abc", Some(64));
        cluster.add_nodes(&("a".repeat(survivors) + "d"), DEFAULT_POOL);
        cluster.stop(&[1]);
        cluster.run_for(DEAD_AFTER - TICK * 3);
        assert!(cluster.control().operations.is_empty());
        cluster.tick();
        assert_eq!(cluster.in_step(Step::Copy), 4 * survivors);
        ticks.push(cluster.settle());
        let counts = cluster.replica_counts();
        assert_eq!((counts[0], counts[3 + survivors]), (0, 0));
        assert_eq!(counts[3..3 + survivors], vec![64 / survivors; survivors]);
    }
    assert!(ticks[0] >= 4 * ticks[1], "{ticks:?}");
}

#[test]
fn a_lost_zone_starts_no_copy_nor_does_its_first_node_to_return() {
    let mut cluster = Cluster::with_tenant("abcabc", Some(8));
    cluster.add_nodes("d", DEFAULT_POOL);
    cluster.stop(&[1, 4]);
    cluster.run_for(DEAD_AFTER + STEP_TIMEOUT);
    cluster.run_for(TICK * 2);
    assert_eq!((cluster.events_of("repair"), cluster.events_of("stalled")), (2, 2));
    cluster.restart(&[1]);
    cluster.run_for(DEAD_AFTER / 2);
    cluster.restart(&[4]);
    cluster.settle();
    assert_eq!(cluster.events_of("move"), 0);
}

#[test]
fn a_meta_leader_that_has_heard_nothing_repairs_nothing_and_a_cancelled_repair_stays_so() {
    let mut cluster = Cluster::with_tenant("abca", None);
    cluster.stop(&[1]);
    cluster.run_for(DEAD_AFTER / 2);
    cluster.fail_over();
    cluster.is_frozen = true;
    cluster.run_for(DEAD_AFTER - TICK);
    assert_eq!(cluster.events_of("repair"), 0);
    cluster.tick();
    let [repair, part] = [0, 1].map(|at| cluster.control().operations[at].id);
    assert_refused(cluster.cancel(part), "so cancel that");
    cluster.cancel(repair).unwrap();
    cluster.settle();
    assert_eq!((cluster.replicas(0), cluster.events_of("repair")), (vec![1, 2, 3], 1));
}

#[test]
fn a_node_is_drained_into_its_zone_and_then_removed_or_handed_to_another_pool() {
    let mut cluster = Cluster::with_tenant("abcabc", Some(12));
    drain(&mut cluster, 1, AfterDrain::Stay).unwrap();
    cluster.settle();
    cluster.create("feed", Some(2)).unwrap();
    assert_eq!(cluster.replica_counts(), [0, 7, 7, 14, 7, 7]);
    assert_refused(drain(&mut cluster, 4, AfterDrain::Remove), "node-01 is draining");
    assert_eq!(cluster.control().draining, [MemberId(1)]);

    cluster.edit(|editor| pools::create(editor, "other", 1)).unwrap();
    drain(&mut cluster, 2, AfterDrain::Join("other".into())).unwrap();
    assert_refused(cluster.edit(|editor| pools::delete(editor, "other")), "is needed until");
    cluster.stop(&[3]);
    cluster.settle();
    drain(&mut cluster, 3, AfterDrain::Remove).unwrap();
    cluster.settle();
    assert_eq!(
        (cluster.replica_counts(), &*cluster.node(2).pool),
        (vec![0, 0, 14, 14, 14], "other")
    );
    assert!(cluster.map().retired == [MemberId(3)] && cluster.map().removals.is_empty());
}

#[test]
fn a_drain_passes_over_a_node_that_is_nearly_full() {
    let mut cluster = Cluster::with_tenant("abcaa", Some(12));
    cluster.free_bytes.insert(4, 100 << 30);
    cluster.tick();
    drain(&mut cluster, 1, AfterDrain::Stay).unwrap();
    cluster.settle();
    assert_eq!(cluster.replica_counts(), [0, 12, 12, 4, 8]);
}

#[test]
fn a_drain_that_would_overfill_the_rest_is_refused_and_an_undrain_stops_one() {
    let mut cluster = Cluster::with_tenant("abcabc", Some(16));
    cluster.free_bytes.insert(4, (8 << 30) + (6 << 20));
    cluster.tick();
    assert_refused(drain(&mut cluster, 1, AfterDrain::Stay), "overfilled");
    cluster.free_bytes.clear();
    cluster.tick();

    drain(&mut cluster, 1, AfterDrain::Stay).unwrap();
    cluster.is_frozen = true;
    cluster.tick();
    let node = cluster.node(1);
    cluster.edit(|editor| crate::operations::undrain(editor, &node)).unwrap();
    cluster.settle();
    assert!(cluster.replica_counts() == [8; 6] && cluster.control().draining.is_empty());
}

#[test]
fn a_pool_shrinks_and_grows_a_replica_at_a_time() {
    let mut cluster = Cluster::with_tenant("abc", Some(3));
    assert_refused(resize(&mut cluster, DEFAULT_POOL, 4), "another zone");
    cluster.stop(&[3]);
    resize(&mut cluster, DEFAULT_POOL, 1).unwrap();
    cluster.settle();
    let counts = cluster.replica_counts();
    assert_eq!((counts[0] + counts[1], counts[2]), (3, 0));
    cluster.restart(&[3]);
    resize(&mut cluster, DEFAULT_POOL, 3).unwrap();
    cluster.settle();
    assert_eq!((cluster.replica_counts(), cluster.leader_counts()), (vec![3; 3], vec![1; 3]));
}

#[test]
fn a_resize_that_was_asked_for_twice_is_still_undone_by_cancelling() {
    let mut cluster = Cluster::with_tenant("abc", Some(3));
    let id = resize(&mut cluster, DEFAULT_POOL, 1).unwrap();
    assert_eq!(resize(&mut cluster, DEFAULT_POOL, 1).unwrap(), id);
    cluster.cancel(id).unwrap();
    cluster.settle();
    assert_eq!(cluster.replica_counts(), [3; 3]);
}

#[test]
fn a_node_below_its_own_reserve_gets_no_replica() {
    let mut cluster = Cluster::new("abca");
    cluster.tick();
    cluster.hear(Report {
        member: cluster.node(1),
        is_disk_full: true,
        replicas_serial: 2,
        ..Report::default()
    });
    cluster.create("shop", Some(4)).unwrap();
    assert_eq!(cluster.replica_counts(), [0, 4, 4, 4]);
}

#[test]
fn a_tenant_moves_to_a_pool_in_other_zones_or_comes_back_when_that_is_cancelled() {
    let mut cluster = Cluster::with_tenant("abc", Some(2));
    let to_other = || TenantChange { pool: Some("other".into()), ..TenantChange::default() };
    cluster.add_nodes("bc", "other");
    assert_refused(cluster.change(to_other()), "no node can take");
    cluster.add_nodes("d", "other");
    cluster.change(to_other()).unwrap();
    cluster.run_for(TICK * 2);
    assert_ne!(cluster.replica_counts()[3..], [0; 3]);
    cluster.cancel(cluster.control().operations[0].id).unwrap();
    cluster.settle();
    assert_eq!(cluster.replica_counts(), [2, 2, 2, 0, 0, 0]);

    cluster.change(to_other()).unwrap();
    cluster.settle();
    assert_eq!(cluster.replica_counts(), [0, 0, 0, 2, 2, 2]);
    assert_refused(cluster.edit(|editor| pools::delete(editor, "other")), "holds tenant shop");
}
