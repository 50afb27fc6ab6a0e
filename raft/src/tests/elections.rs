//! Leases, elections and handovers, where openraft's own behaviour is not enough.

use std::time::Duration;

use roost_runtime::time::Instant;

use super::cluster::{Cluster, KEEP_ALL, member, members, throughout, until, wait_for};
use crate::group::handover::name_successor;
use crate::{LEASE, founding_state};

#[test]
fn a_restarted_follower_votes_for_nobody_for_one_lease() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [_, follower, candidate] = cluster.settled();
    (0..3).for_each(|at| cluster.crash(at));

    let restarted = Instant::now();
    cluster.restart(follower);
    wait_for(|| cluster.grants_vote(follower, candidate, 1000));
    assert!(restarted.elapsed() >= LEASE);
}

#[test]
fn a_restarted_leader_must_be_elected_again() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let leader = cluster.commit(0, "before");
    let term = cluster.at(leader).group(0).progress().term;
    cluster.restart(leader);

    let leader = cluster.commit(0, "after");
    assert!(cluster.at(leader).group(0).progress().term > term);
    assert!(cluster.machine(leader, 0).has("before"));
}

#[test]
fn a_replica_that_cannot_win_does_not_raise_its_term() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [leader, survivor, other] = cluster.settled();
    cluster.crash(leader);
    cluster.crash(other);
    let survivor = cluster.at(survivor).group(0);
    let term = survivor.progress().term;
    throughout(LEASE * 4, || assert_eq!(survivor.progress().term, term));
}

#[test]
fn a_claim_to_the_first_term_wins_once_a_majority_runs() {
    let cluster = Cluster::new(3, KEEP_ALL);
    let start = |at| {
        let group = cluster.start_replica(at, 0, founding_state(&members(&[0, 1, 2])));
        // So that only the claim can win.
        group.timers.lock().postpone_campaign(Instant::now() + Duration::from_secs(3600));
        group
    };
    let claimant = start(0);
    claimant.claim_first_term();
    throughout(LEASE, || assert_eq!(claimant.progress().term, 0));
    start(1);
    assert_eq!(cluster.commit(0, "first"), 0);
}

#[test]
fn a_leader_that_reaches_only_a_minority_steps_out_of_its_way() {
    let mut cluster = Cluster::new(5, KEEP_ALL);
    cluster.found(0, &[0, 1, 2, 3, 4]);
    let leader = cluster.commit(0, "before");
    let group = cluster.at(leader).group(0);
    (1..=3).for_each(|steps| cluster.crash((leader + steps) % 5));
    wait_for(|| group.leading_term().is_none());
    let follower = cluster.at((leader + 4) % 5).group(0);
    wait_for(|| !follower.has_working_leader());

    cluster.restart((leader + 1) % 5);
    let leader = cluster.commit(0, "after");
    assert!(cluster.machine(leader, 0).has("before"));
}

#[test]
fn a_leader_gives_up_its_lease_to_hand_over_and_survives_a_dead_successor() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [leader, successor, _] = cluster.settled();
    cluster.crash(successor);

    let old = cluster.at(leader).group(0);
    let term = old.progress().term;
    cluster.at(leader).run(name_successor(&old.instance().unwrap(), member(successor)));
    assert!(!old.holds_lease(term));
    let leader = cluster.commit(0, "writes go on");
    assert!(cluster.at(leader).group(0).progress().term > term);
}

#[test]
fn a_handover_goes_only_to_a_live_voter() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [leader, dead, live] = cluster.settled();
    cluster.crash(dead);
    let process = cluster.at(leader);
    let old = cluster.at(leader).group(0);
    let term = old.progress().term;
    for unfit in [dead, 7] {
        assert!(!process.run(old.hand_over_to(member(unfit))));
        assert!(!old.log.lease.was_given_up(term));
    }
    wait_for(|| !old.is_caught_up_voter(member(dead)));
    wait_for(|| process.run(old.hand_over()));
    assert_eq!(old.leader(), Some(member(live)));

    let new = cluster.at(live).group(0);
    wait_for(|| cluster.at(live).run(new.hand_over_to(member(leader))));
    assert_eq!(until(|| cluster.leader(0)), leader);
}

#[test]
fn a_follower_catches_up_only_by_applying_and_only_with_a_leader() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [_, follower, _] = cluster.settled();
    let group = cluster.at(follower).group(0);
    let machine = cluster.machine(follower, 0);
    let gate = machine.apply_gate.blocking_write();
    let leader = cluster.commit(0, "committed");
    assert!(cluster.at(follower).run(group.catch_up()).is_err());
    drop(gate);
    wait_for(|| cluster.at(follower).run(group.catch_up()).is_ok());
    assert!(machine.has("committed"));
    wait_for(|| cluster.at(leader).run(cluster.at(leader).group(0).catch_up()).is_ok());

    (0..3).filter(|&at| at != follower).for_each(|at| cluster.crash(at));
    assert!(cluster.at(follower).run(group.catch_up()).is_err());
}
