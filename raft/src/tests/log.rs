//! Groups that share a log and links, and must not hold each other up.

use std::sync::Arc;

use roost_runtime::time::timeout;
use tokio::sync::Semaphore;

use super::cluster::{Cluster, KEEP_ALL, throughout, wait_for};
use crate::LEASE;

#[test]
fn the_log_is_purged_only_up_to_what_is_persisted_and_a_slow_flush_delays_no_other_group() {
    let cluster = Cluster::new(1, 256);
    (0..2).for_each(|group| cluster.found(group, &[0]));
    let stuck = cluster.machine(0, 0);
    let gate = stuck.persist_gate.blocking_write();
    let purged_index = |group| {
        cluster.commit(group, "filler");
        let purged = cluster.at(0).group(group).progress().purged_index;
        assert!(purged <= cluster.machine(0, group).durable.lock().applied.position.unwrap().index);
        purged
    };
    wait_for(|| purged_index(0) == 1 && purged_index(1) > 10);
    drop(gate);
    wait_for(|| purged_index(0) > 10);
}

#[test]
fn a_slow_apply_pushes_back_on_its_own_group_alone_and_recovers() {
    let cluster = Cluster::start(2, KEEP_ALL);
    let [leader, followers @ ..] = cluster.settled();
    let machines = followers.map(|at| cluster.machine(at, 0));
    let gates = machines.each_ref().map(|machine| machine.apply_gate.blocking_write());
    let process = cluster.at(leader);
    let group = cluster.at(leader).group(0);
    let commits = |count| {
        let term = group.progress().term;
        let proposals = (0..count).map(|_| group.propose(term, "x".into()));
        let all = futures_util::future::try_join_all(proposals);
        process.run(async { timeout(LEASE * 4, all).await }).is_ok_and(|all| all.is_ok())
    };
    assert!((0..200).any(|_| !commits(8)), "the followers took all that they were sent");

    assert!(cluster.machine(cluster.commit(1, "unaffected"), 1).has("unaffected"));
    drop(gates);
    cluster.commit(0, "recovered");
    wait_for(|| machines.iter().all(|machine| machine.has("recovered")));
}

#[test]
fn large_and_small_entries_keep_their_order_through_a_restart() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    for size in [1, 5 << 20, 2, 100 << 10, 3] {
        cluster.commit(0, vec![size as u8; size]);
    }
    let entries = cluster.machine(cluster.commit(0, "last"), 0).live.lock().entries.clone();
    (0..3).for_each(|at| cluster.restart(at));
    wait_for(|| (0..3).all(|at| cluster.machine(at, 0).live.lock().entries == entries));
}

#[test]
fn a_sleeping_group_gives_up_its_log_without_waking_and_wakes_without_a_snapshot() {
    let cluster = Cluster::start(1, KEEP_ALL);
    (0..40).for_each(|_| _ = cluster.commit(0, "filler"));
    let cluster = cluster.allowing_sleep();
    super::sleep::until_asleep(&cluster, 1);

    let purges = Arc::new(Semaphore::new(1));
    for (_, group) in cluster.replicas(0) {
        group.purge_what_is_due(true, &purges);
        wait_for(|| group.progress().purged_index == group.progress().last_index - 1);
    }
    throughout(LEASE / 2, || assert!(cluster.replicas(0).all(|(_, group)| group.is_asleep())));
    let leader = cluster.commit(0, "awake");
    wait_for(|| (0..3).all(|at| cluster.machine(at, 0).has("awake")));
    assert_eq!(cluster.machine(leader, 0).exports.load(std::sync::atomic::Ordering::Relaxed), 0);
}
