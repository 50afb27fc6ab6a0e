//! Groups that sleep, wake and fail over.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use super::cluster::{Cluster, KEEP_ALL, member, members, throughout, until, wait_for};
use crate::LEASE;
use crate::timing::IDLE;

/// Until each group has a leader that sleeps with all of the replicas that run.
#[track_caller]
pub fn until_asleep(cluster: &Cluster, groups: usize) {
    let sleeps = |group| {
        let Some(leader) = cluster.leader(group) else { return false };
        let led = cluster.at(leader).group(group).progress();
        cluster.replicas(group).all(|(at, replica)| {
            replica.is_asleep()
                && replica.progress().applied_index == led.last_index
                && led.caught_up.contains(&member(at))
        })
    };
    wait_for(|| (0..groups).all(sleeps));
}

/// Group 0's leader comes first.
fn asleep(groups: usize) -> (Cluster, [usize; 3]) {
    let cluster = Cluster::new(3, KEEP_ALL).allowing_sleep();
    for group in 0..groups {
        cluster.found(group, &[0, 1, 2]);
        until(|| cluster.leader(group));
    }
    until_asleep(&cluster, groups);
    let leader = until(|| cluster.leader(0));
    (cluster, [leader, (leader + 1) % 3, (leader + 2) % 3])
}

fn terms(cluster: &Cluster, groups: usize) -> Vec<Option<u64>> {
    let term = |group| cluster.at(cluster.leader(group)?).group(group).leading_term();
    (0..groups).map(term).collect()
}

#[test]
fn a_sleeping_leader_wakes_in_the_same_term_again_and_again() {
    let (cluster, [leader, follower, _]) = asleep(1);
    let group = cluster.at(leader).group(0);
    let term = group.leading_term().unwrap();
    let saw_it_awake = Arc::new(AtomicBool::new(false));
    let (seen, watched) = (saw_it_awake.clone(), group.clone());
    group.on_role_change(move || _ = seen.fetch_or(!watched.is_asleep(), Ordering::Relaxed));

    wait_for(|| cluster.at(leader).propose(0, "first"));
    wait_for(|| saw_it_awake.load(Ordering::Relaxed));
    until_asleep(&cluster, 1);
    wait_for(|| cluster.at(follower).run(cluster.at(follower).group(0).catch_up()).is_ok());
    wait_for(|| cluster.at(leader).propose(0, "second"));
    wait_for(|| (0..3).all(|at| cluster.machine(at, 0).has("second")));
    assert_eq!(group.leading_term(), Some(term));
}

#[test]
fn reads_keep_only_the_leader_awake() {
    let (cluster, [leader, follower, _]) = asleep(1);
    let group = cluster.at(leader).group(0);
    throughout(IDLE + LEASE, || {
        group.stay_awake();
        assert!(!group.is_asleep() && cluster.at(follower).group(0).is_asleep());
    });
}

#[test]
fn a_follower_that_wakes_alone_starts_no_election() {
    let (cluster, [_, follower, _]) = asleep(1);
    let before = terms(&cluster, 1);
    // As after a heartbeat that came late.
    cluster.at(follower).run(cluster.at(follower).group(0).wake());
    until_asleep(&cluster, 1);
    assert_eq!(terms(&cluster, 1), before);
}

#[test]
fn groups_fail_over_by_themselves_and_a_returning_process_is_caught_up_with_no_election() {
    const GROUPS: usize = 24;
    let (mut cluster, [leader, ..]) = asleep(GROUPS);
    cluster.crash(leader);
    until_asleep(&cluster, GROUPS);
    cluster.commit(0, "missed");
    until_asleep(&cluster, GROUPS);

    let before = terms(&cluster, GROUPS);
    cluster.restart(leader);
    until_asleep(&cluster, GROUPS);
    assert!(cluster.machine(leader, 0).has("missed"));
    assert_eq!(terms(&cluster, GROUPS), before);
}

#[test]
fn a_quick_restart_of_the_leader_or_of_everyone_is_noticed() {
    let (mut cluster, [leader, ..]) = asleep(3);
    for restarted in [vec![leader], vec![0, 1, 2]] {
        let before = terms(&cluster, 1);
        restarted.into_iter().for_each(|at| cluster.restart(at));
        until_asleep(&cluster, 3);
        assert!(terms(&cluster, 1) > before);
    }
}

#[test]
fn a_sleeping_leader_reports_a_lost_follower_without_waking() {
    let (mut cluster, [leader, live, dead]) = asleep(1);
    let group = cluster.at(leader).group(0);
    let reported = Arc::new(AtomicUsize::new(0));
    let (report, watched) = (reported.clone(), group.clone());
    group.on_role_change(move || {
        report.store(watched.progress().caught_up.len(), Ordering::Relaxed)
    });
    wait_for(|| reported.load(Ordering::Relaxed) == 3);

    cluster.crash(dead);
    wait_for(|| reported.load(Ordering::Relaxed) == 2);
    assert_eq!(group.progress().caught_up, members(&[leader, live]));
    assert!(group.is_asleep());
}

#[test]
fn a_follower_with_no_majority_in_reach_stays_asleep() {
    let (mut cluster, [leader, survivor, other]) = asleep(1);
    cluster.crash(other);
    let group = cluster.at(survivor).group(0);
    cluster.crash(leader);
    wait_for(|| !group.has_working_leader());
    throughout(LEASE * 2, || assert!(group.is_asleep()));
    cluster.restart(other);
    until_asleep(&cluster, 1);
}

#[test]
fn a_leader_that_stops_in_a_live_process_is_replaced() {
    let (cluster, [leader, ..]) = asleep(1);
    cluster.remove_replica(leader, 0);
    until(|| cluster.leader(0));
}

#[test]
fn a_request_finds_a_leader_that_has_gone_without_a_word_and_wakes_nobody() {
    let (cluster, [leader, follower, _]) = asleep(1);
    let group = cluster.at(follower).group(0);
    throughout(LEASE / 2, || {
        group.check_leader_soon();
        assert!(cluster.at(leader).group(0).is_asleep());
    });
    cluster.at(leader).run(cluster.at(leader).group(0).stop());
    until(|| {
        group.check_leader_soon();
        cluster.leader(0)
    });
}

#[test]
fn a_process_that_shuts_down_hands_its_sleeping_groups_over() {
    let (cluster, [leader, ..]) = asleep(3);
    cluster.at(leader).run(cluster.at(leader).host.shut_down());
    // Its pings still answer and no request comes, so nothing else would bring a new leader.
    wait_for(|| (0..3).all(|group| cluster.leader(group).is_some()));
}
