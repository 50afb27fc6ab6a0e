use std::ops::Range;

use roost_api::{LostPartition, Recovery, TenantChange};
use roost_proto::cluster::{Partition, Split};
use roost_proto::meta::operation::Step;
use roost_proto::meta::{IdRange, ReplicaReport, Report};
use roost_proto::{GroupId, MemberId};

use super::assert_refused;
use crate::edit::Result;
use crate::operations::recover;
use crate::testing::{Cluster, TICK};

fn ask(
    cluster: &mut Cluster,
    confirmed: Option<Vec<LostPartition>>,
    allow_empty: bool,
) -> Result<Vec<LostPartition>> {
    let tenant = cluster.map().tenants[0].clone();
    let request = Recovery { confirmed, allow_empty };
    cluster.edit(|editor| recover::start(editor, &tenant, &request)).map(|(plan, _)| plan)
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
    let replacement = cluster.partition(0);
    assert!(
        replacement.id > old.id
            && replacement.recovered_from == Some(old.id)
            && replacement.founders == [MemberId(3)]
    );
    assert!(cluster.map().removals.iter().map(|removal| removal.node.0).eq([1, 2]));
    cluster.run_for(TICK * 5);
    assert_eq!((cluster.in_step(Step::Move), cluster.partition(0).recovered_from), (1, None));
    cluster.restart(&[1, 2]);
    cluster.settle();
    assert_eq!((cluster.replicas(0), cluster.events_of("stray")), (vec![3, 1, 2], 0));
    assert!(cluster.disks.values().all(|disk| disk.keys().eq([&replacement.id])));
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
    assert_eq!(cluster.partition(0).recovered_from, None);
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
    let replacement = cluster.partition(0);
    assert_eq!((replacement.start_slot, replacement.end_slot, replacement.epoch), (0, 16_384, 1));
    cluster.tick();
}

const LOWER: Range<u32> = 0..8192;
const UPPER: Range<u32> = 8192..16_384;
const WHOLE: Range<u32> = 0..16_384;

const PARENT: GroupId = GroupId(101);
const CHILD: GroupId = GroupId(102);

fn members(nodes: &[u64]) -> Vec<MemberId> {
    nodes.iter().map(|&node| MemberId(node)).collect()
}

fn mapped(id: GroupId, slots: Range<u32>, epoch: u64, nodes: &[u64]) -> Partition {
    let Range { start: start_slot, end: end_slot } = slots;
    Partition { id, start_slot, end_slot, epoch, replicas: members(nodes), ..Partition::default() }
}

fn held(partition: GroupId, slots: Range<u32>, epoch: u64, voters: &[u64]) -> ReplicaReport {
    ReplicaReport {
        partition,
        start_slot: slots.start,
        end_slot: slots.end,
        epoch,
        voters: members(voters),
        applied_index: 10,
        last_index: 10,
        ..ReplicaReport::default()
    }
}

/// A tenant with these partitions, in a cluster where only these nodes are live.
fn ruins(partitions: &[Partition], live: &[(u64, &[ReplicaReport])]) -> Cluster {
    let mut cluster = Cluster::with_tenant("abcdef", Some(1));
    cluster.stop(&[1, 2, 3, 4, 5, 6]);
    let tenant = cluster.map().tenants[0].id;
    let lay_out = cluster.edit(|editor| {
        editor.tenant_mut(tenant).partitions = partitions.to_vec();
        editor.draft.map_mut().next_id = 200;
        Ok::<_, ()>(())
    });
    lay_out.unwrap();
    for &(node, replicas) in live {
        let replicas = replicas.iter().map(|it| ReplicaReport { tenant, ..it.clone() }).collect();
        let member = cluster.node(node);
        cluster.hear(Report { member, replicas, replicas_serial: 1000, ..Report::default() });
    }
    cluster
}

/// Each replacement's slots, and the node and the replica that it comes from.
type Replacements = Vec<(Range<u32>, Option<(u64, GroupId)>)>;

/// Recovers, and checks that no replica that an replacement needs is to be removed.
fn replacements(cluster: &mut Cluster) -> Replacements {
    let plan = ask(cluster, None, true).unwrap();
    ask(cluster, Some(plan), true).unwrap();
    let new = cluster.map().tenants[0].partitions.iter().filter(|it| it.id.0 >= 200);
    let source = |replacement: &Partition| {
        replacement.recovered_from.map(|old| (replacement.founders[0].0, old))
    };
    let replacements: Replacements = new
        .map(|replacement| (replacement.start_slot..replacement.end_slot, source(replacement)))
        .collect();
    for source in replacements.iter().filter_map(|replacement| replacement.1) {
        assert!(!removals(cluster).contains(&source), "{source:?}");
    }
    replacements
}

fn removals(cluster: &Cluster) -> Vec<(u64, GroupId)> {
    cluster.map().removals.iter().map(|it| (it.node.0, it.partition.id)).collect()
}

#[test]
fn a_child_s_own_replica_is_chosen_over_a_survivor_from_before_the_split() {
    // With the second placement, node 1 is a voter that can never start the child.
    for nodes in [[4, 5, 6], [1, 4, 5]] {
        let mut cluster = ruins(
            &[mapped(PARENT, LOWER, 2, &[1, 2, 3]), mapped(CHILD, UPPER, 2, &nodes)],
            &[(1, &[held(PARENT, WHOLE, 1, &[1, 2, 3])]), (4, &[held(CHILD, UPPER, 2, &nodes)])],
        );
        assert_eq!(
            replacements(&mut cluster),
            [(LOWER, Some((1, PARENT))), (UPPER, Some((4, CHILD)))]
        );
    }
}

#[test]
fn a_child_that_has_its_majority_is_left_alone() {
    let child = [held(CHILD, UPPER, 2, &[4, 5, 6])];
    let mut cluster = ruins(
        &[mapped(PARENT, LOWER, 2, &[1, 2, 3]), mapped(CHILD, UPPER, 2, &[4, 5, 6])],
        &[(1, &[held(PARENT, WHOLE, 1, &[1, 2, 3])]), (4, &child), (5, &child)],
    );
    assert_eq!(replacements(&mut cluster), [(LOWER, Some((1, PARENT)))]);
    assert!(removals(&cluster).iter().all(|removal| removal.1 == PARENT));
}

#[test]
fn nothing_is_given_up_while_a_live_node_may_be_about_to_show_a_newer_copy() {
    let voters = [1, 2, 3];
    let (before, after) = ([held(PARENT, WHOLE, 1, &voters)], [held(PARENT, LOWER, 2, &voters)]);
    let split = Some(Split { child: CHILD, at_slot: UPPER.start });
    let unrecorded = [Partition { split, ..mapped(PARENT, WHOLE, 1, &voters) }];
    assert_refused(ask(&mut ruins(&unrecorded, &[(1, &after)]), None, true), "being recorded");

    let recorded = [mapped(PARENT, LOWER, 2, &voters), mapped(CHILD, UPPER, 2, &voters)];
    assert_refused(ask(&mut ruins(&recorded, &[(1, &after)]), None, true), "still starting");

    let moved = [recorded[0].clone(), mapped(CHILD, UPPER, 2, &[1, 5, 6])];
    let mut lagging = ruins(&moved, &[(1, &before), (2, &after)]);
    assert_refused(ask(&mut lagging, None, true), "node-01 is catching up");

    // The split never reached a live node, so the child goes with the rest.
    let mut cluster = ruins(&unrecorded, &[(1, &before)]);
    assert_eq!(replacements(&mut cluster), [(WHOLE, Some((1, PARENT)))]);
    assert_eq!(removals(&cluster), [(2, PARENT), (2, CHILD), (3, PARENT), (3, CHILD)]);
}

#[test]
fn both_halves_of_a_split_that_the_map_has_forgotten_are_recovered() {
    let voters = [1, 2, 3];
    let halves = [held(PARENT, LOWER, 2, &voters), held(CHILD, UPPER, 2, &voters)];
    let mut cluster = ruins(&[mapped(PARENT, WHOLE, 1, &voters)], &[(1, &halves)]);
    let forget = cluster.edit(|editor| {
        editor.draft.control_mut().forgotten_ids.push(IdRange { start: CHILD.0, end: 200 });
        Ok::<_, ()>(())
    });
    forget.unwrap();
    assert_eq!(replacements(&mut cluster), [(LOWER, Some((1, PARENT))), (UPPER, Some((1, CHILD)))]);
    assert_eq!(removals(&cluster), [(2, PARENT), (3, PARENT), (2, CHILD), (3, CHILD)]);
}

#[test]
fn neither_a_voter_that_was_moved_away_nor_a_vote_in_a_later_term_misleads() {
    let mut cluster = ruins(
        &[mapped(PARENT, WHOLE, 1, &[1, 5, 6])],
        &[(1, &[held(PARENT, WHOLE, 1, &[1, 2, 3])]), (2, &[])],
    );
    assert_eq!(replacements(&mut cluster), [(WHOLE, Some((1, PARENT)))]);

    let voters = [1, 2, 3, 4, 5];
    let behind = ReplicaReport { term: 9, ..held(PARENT, WHOLE, 1, &voters) };
    let ahead = ReplicaReport { term: 8, applied_index: 20, last_index: 20, ..behind.clone() };
    let mut cluster = ruins(&[mapped(PARENT, WHOLE, 1, &voters)], &[(1, &[behind]), (2, &[ahead])]);
    assert_eq!(replacements(&mut cluster), [(WHOLE, Some((2, PARENT)))]);
}

#[test]
fn a_replica_that_has_stopped_makes_no_majority_but_may_be_the_survivor() {
    let running = held(PARENT, WHOLE, 1, &[1, 2, 3]);
    let stopped =
        ReplicaReport { failure: Some("a bug".into()), last_index: 11, ..running.clone() };
    let mut cluster =
        ruins(&[mapped(PARENT, WHOLE, 1, &[1, 2, 3])], &[(1, &[running]), (2, &[stopped])]);
    assert_eq!(replacements(&mut cluster), [(WHOLE, Some((2, PARENT)))]);
}
