use roost_proto::meta::operation::{Rebalance, Shift, Step, Task};
use roost_proto::{DEFAULT_POOL, GroupId, MemberId};

use super::assert_refused;
use crate::edit::{Reason, Result, leaders};
use crate::operations::{New, STEP_TIMEOUT, moves};
use crate::testing::{Cluster, DEAD_AFTER, TICK};

fn start(cluster: &mut Cluster, from: u64, to: u64) -> Result<u64> {
    let id = cluster.partition(0).id;
    cluster.edit(|editor| {
        moves::queue(
            editor,
            &editor.find_partition(id)?,
            MemberId(from),
            Some(MemberId(to)),
            Reason::asked(),
        )
    })
}

/// From node 1 to node 4, in mid-copy.
fn copying(zones: &str) -> (Cluster, u64) {
    let mut cluster = Cluster::with_tenant(zones, None);
    cluster.is_frozen = true;
    let id = start(&mut cluster, 1, 4).unwrap();
    cluster.tick();
    assert_eq!(cluster.in_step(Step::Copy), 1);
    (cluster, id)
}

#[test]
fn the_source_is_deleted_only_after_the_voters_have_changed_and_any_leader_goes_on() {
    let (mut cluster, id) = copying("abca");
    cluster.fail_over();
    cluster.run_for(TICK * 10);
    let partition = cluster.partition(0);
    assert_eq!((cluster.replicas(0), partition.leaving), (vec![4, 2, 3], vec![MemberId(1)]));
    assert!(partition.founders.is_empty() && cluster.map().removals.is_empty());

    cluster.is_frozen = false;
    cluster.tick();
    assert_eq!(cluster.map().removals[0].partition.epoch, partition.epoch + 1);
    assert_refused(cluster.cancel(id), "moved already");
    cluster.fail_over();
    cluster.settle();
    assert!(cluster.disks[&1].is_empty() && cluster.map().removals.is_empty());
    assert_eq!(cluster.partition(0).epoch, partition.epoch);
}

#[test]
fn unsafe_moves_are_refused_with_the_reason() {
    let mut cluster = Cluster::with_tenant("abcaaa", None);
    cluster.add_nodes("a", "other");
    cluster.free_bytes.insert(5, (8 << 30) + (20 << 20));
    cluster.stop(&[6]);
    assert_refused(start(&mut cluster, 2, 4), "two replicas in zone a");
    assert_refused(start(&mut cluster, 4, 5), "holds no replica");
    assert_refused(start(&mut cluster, 1, 2), "already");
    assert_refused(start(&mut cluster, 1, 5), "overfilled");
    assert_refused(start(&mut cluster, 1, 6), "not live");
    assert_refused(start(&mut cluster, 1, 7), "in pool other");
    cluster.stop(&[2, 3]);
    assert_refused(start(&mut cluster, 1, 4), "no majority");
    assert!(cluster.control().operations.is_empty());
}

#[test]
fn a_cancelled_or_overdue_move_swaps_back() {
    let (mut cluster, id) = copying("abca");
    cluster.cancel(id).unwrap();
    cluster.settle();
    assert!(cluster.replicas(0) == [1, 2, 3] && cluster.last_ended().cancellation.is_some());

    let (mut cluster, _) = copying("abca");
    cluster.run_for(STEP_TIMEOUT + TICK * 10);
    assert!(cluster.replicas(0) == [1, 2, 3] && cluster.last_ended().failure.is_some());
    assert_eq!(cluster.events_of("failure"), 1);
}

#[test]
fn a_dead_target_is_replaced_or_else_given_up() {
    for (zones, replicas) in [("abcaa", [5, 2, 3]), ("abca", [1, 2, 3])] {
        let (mut cluster, _) = copying(zones);
        cluster.stop(&[4]);
        cluster.is_frozen = false;
        cluster.run_for(DEAD_AFTER);
        cluster.settle();
        assert_eq!(cluster.replicas(0), replicas);
        assert!(cluster.partition(0).leaving.is_empty());
    }
}

#[test]
fn a_dead_source_blocks_nothing_and_gets_nothing_back_before_it_has_deleted() {
    let (mut cluster, _) = copying("abca");
    cluster.stop(&[1]);
    cluster.is_frozen = false;
    cluster.settle();
    assert_eq!(cluster.map().removals.len(), 1);

    // It returns, and is slow to delete.
    let id = cluster.partition(0).id;
    let mut at = cluster.edit(|editor| editor.find_partition(id)).unwrap();
    at.partition.id = GroupId(99);
    let delay =
        cluster.edit(|editor| editor.fleet().node(MemberId(1)).unwrap().delay(&at).ok_or(()));
    assert!(delay.unwrap().contains("still deleting"));
    cluster.restart(&[1]);
    start(&mut cluster, 4, 1).unwrap();
    cluster.settle();
    assert_eq!(cluster.replicas(0), [1, 2, 3]);
}

#[test]
fn a_stray_is_swept_but_a_replica_with_a_forgotten_id_is_not() {
    let mut cluster = Cluster::with_tenant("abca", None);
    let replica = cluster.disks[&1].values().next().unwrap().clone();
    let forgotten = roost_proto::meta::ReplicaReport { partition: GroupId(50), ..replica.clone() };
    let ids = roost_proto::meta::IdRange { start: 50, end: 60 };
    let _ = cluster
        .edit(|editor| Ok::<_, ()>(editor.draft.control_mut().forgotten_ids.push_mut(ids).end));
    cluster.disks.insert(4, [replica, forgotten].map(|it| (it.partition, it)).into());
    cluster.settle();
    assert!(cluster.disks[&4].keys().eq([&GroupId(50)]));
    assert_eq!((cluster.disks[&1].len(), cluster.events_of("stray")), (1, 1));
}

#[test]
fn leaders_even_out_and_come_to_rest_but_a_chosen_one_stays() {
    let mut cluster = Cluster::with_tenant("abc", Some(9));
    let _ = cluster.edit(|editor| {
        editor.draft.map_mut().tenants[0].partitions.iter_mut().for_each(|it| it.replicas.sort());
        Ok::<_, ()>(())
    });
    let id = cluster.partition(0).id;
    cluster
        .edit(|it| leaders::prefer(it, &it.find_partition(id)?, MemberId(1), Reason::asked()))
        .unwrap();
    cluster.settle();
    assert_eq!((cluster.leader_counts(), cluster.replicas(0)[0]), (vec![3; 3], 1));

    let version = cluster.map().version;
    cluster.stop(&[2]);
    cluster.run_for(DEAD_AFTER / 2);
    cluster.restart(&[2]);
    cluster.settle();
    assert_eq!(cluster.map().version, version, "a short outage changes nothing");
}

#[test]
fn a_step_that_no_longer_fits_takes_those_that_counted_on_its_room_with_it() {
    let mut cluster = Cluster::with_tenant("abca", Some(2));
    cluster.free_bytes.insert(4, 0);
    cluster.tick();
    let shift = |from: u64, to| {
        let (tenant, partition) =
            cluster.map().partitions().find(|it| it.1.replicas.contains(&MemberId(from))).unwrap();
        let tenant = tenant.id;
        let partition = partition.id;
        let from = MemberId(from);
        let to = MemberId(to);
        Shift { tenant, partition, from, to, moves_replica: true, ..Shift::default() }
    };
    let swap = Rebalance { pool: DEFAULT_POOL.into(), shifts: vec![shift(1, 4), shift(4, 1)] };
    let task = Task::Rebalance(swap);
    let summary = String::new();
    let new = New { task, step: Step::Move, tenant: None, parent: None, summary };
    cluster.edit(|editor| Ok::<_, ()>(editor.start(new, Reason::asked()))).unwrap();
    cluster.settle();
    assert_eq!((cluster.replica_counts(), cluster.events_of("failure")), (vec![1, 2, 2, 1], 1));
}
