//! Moves, as a node drives them.

use roost_proto::raft::Applied;

use super::cluster::{Cluster, KEEP_ALL, member, members, throughout, until, wait_for};
use crate::LEASE;

fn three_of_four() -> Cluster {
    let cluster = Cluster::new(4, KEEP_ALL);
    cluster.found(0, &[0, 1, 2]);
    cluster
}

/// Also checks that no leader is ever taken out from under itself.
fn finish_move(cluster: &Cluster, wanted: &[usize]) {
    wait_for(|| {
        for (at, group) in cluster.replicas(0) {
            let is_own_voter = group.inspect(|metrics| {
                let voters = metrics.membership_config.membership().get_joint_config();
                !metrics.state.is_leader() || voters.last().unwrap().contains(&member(at))
            });
            assert!(is_own_voter);
        }
        cluster.move_toward(0, wanted)
    });
    cluster.commit(0, "after");
    for &at in wanted {
        wait_for(|| cluster.machine(at, 0).has("after"));
        assert!(cluster.machine(at, 0).has("before"));
    }
}

#[test]
fn one_voter_grows_to_three() {
    let cluster = Cluster::new(3, KEEP_ALL);
    cluster.found(0, &[0]);
    cluster.commit(0, "before");
    (1..3).for_each(|at| _ = cluster.start_replica(at, 0, Applied::default()));
    finish_move(&cluster, &[0, 1, 2]);
}

#[test]
fn an_only_voter_moves() {
    let cluster = Cluster::new(2, KEEP_ALL).allowing_sleep();
    cluster.found(0, &[0]);
    cluster.commit(0, "before");
    cluster.start_replica(1, 0, Applied::default());
    finish_move(&cluster, &[1]);
}

#[test]
fn a_leader_that_is_not_wanted_hands_over_and_then_disturbs_nobody() {
    let cluster = three_of_four();
    cluster.commit(0, "before");
    let [old, second, third] = cluster.settled();
    cluster.start_replica(3, 0, Applied::default());
    finish_move(&cluster, &[second, third, 3]);

    // It was never told, and so may campaign.
    let cluster = cluster.allowing_sleep();
    let leader = cluster.at(until(|| cluster.leader(0))).group(0);
    let term = leader.progress().term;
    let mut stayers = cluster.replicas(0).filter(|&(at, _)| at != old).collect::<Vec<_>>();
    wait_for(|| stayers.iter().all(|(_, group)| group.is_asleep()));
    throughout(LEASE * 3, || {
        cluster.at(old).group(0).check_leader_soon();
        stayers.retain(|(_, group)| group.is_asleep());
    });
    assert_eq!((stayers.len(), leader.leading_term()), (3, Some(term)));
}

#[test]
fn a_dead_voter_is_replaced_in_a_sleeping_group() {
    let mut cluster = three_of_four().allowing_sleep();
    cluster.commit(0, "before");
    let [leader, live, dead] = cluster.settled();
    cluster.crash(dead);
    let group = cluster.at(leader).group(0);
    wait_for(|| group.is_asleep());
    assert!(cluster.move_toward(0, &[0, 1, 2]) && group.is_asleep(), "nothing is to change");

    cluster.start_replica(3, 0, Applied::default());
    finish_move(&cluster, &[leader, live, 3]);
}

#[test]
fn a_newcomer_that_never_answers_stays_a_learner_until_the_move_is_cancelled() {
    let cluster = three_of_four();
    cluster.commit(0, "before");
    let progress = || {
        cluster.move_toward(0, &[0, 1, 3]);
        cluster.at(until(|| cluster.leader(0))).group(0).progress()
    };
    wait_for(|| progress().learners == [member(3)]);
    throughout(LEASE, || assert_eq!(progress().voters, members(&[0, 1, 2])));
    finish_move(&cluster, &[0, 1, 2]);
}

#[test]
fn a_change_that_would_leave_no_live_majority_waits() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [leader, _, dead] = cluster.settled();
    cluster.crash(dead);
    let group = cluster.at(leader).group(0);
    wait_for(|| !group.is_caught_up_voter(member(dead)));
    throughout(LEASE, || assert!(!cluster.move_toward(0, &[leader, dead])));
    cluster.commit(0, "writes go on");
}
