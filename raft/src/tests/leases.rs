//! Leases that pings between processes renew.

use std::sync::Arc;

use roost_runtime::time::Instant;

use super::cluster::{Cluster, KEEP_ALL, id, member, throughout, until, wait_for};
use super::sleep::until_asleep;
use crate::timing::TRUSTED_LEASE;
use crate::{Group, LEASE};

/// Of a group whose leader holds its lease.
fn leader_and_term(cluster: &Cluster, group: usize) -> (Arc<Group>, u64) {
    until(|| {
        let leader = cluster.at(cluster.leader(group)?).group(group);
        let term = leader.leading_term().filter(|&term| leader.holds_lease(term))?;
        Some((leader, term))
    })
}

#[test]
fn a_group_that_sends_nothing_keeps_its_lease_and_its_followers_do_not_vote() {
    let cluster = Cluster::start(1, KEEP_ALL).allowing_sleep();
    let [_, follower, candidate] = cluster.settled();
    until_asleep(&cluster, 1);
    let (leader, term) = leader_and_term(&cluster, 0);
    throughout(LEASE * 2, || {
        assert!(!cluster.grants_vote(follower, candidate, 1000));
        assert!(cluster.at(follower).group(0).instance().is_none(), "it was sent an append");
    });
    wait_for(|| leader.holds_lease(term));
}

#[test]
fn a_lease_ends_with_the_pings_of_a_majority() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [_, first, second] = cluster.settled();
    let (leader, term) = leader_and_term(&cluster, 0);
    cluster.crash(first);
    cluster.crash(second);
    let crashed = Instant::now();
    wait_for(|| crashed.elapsed() > TRUSTED_LEASE);
    assert!(!leader.holds_lease(term));
}

#[test]
fn a_vote_that_gets_past_every_check_is_stored_only_once_the_lease_is_over() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [_, follower, third] = cluster.settled();
    cluster.crash(third);
    let (leader, term) = leader_and_term(&cluster, 0);
    let process = cluster.at(follower);
    let candidate = cluster.at(follower).group(0);
    process.run(candidate.instance().unwrap().raft.trigger().elect(false)).unwrap();
    wait_for(|| candidate.log.vote().is_some_and(|vote| vote.leader_id.term > term));
    assert!(!leader.holds_lease(term));
}

#[test]
fn a_withdrawn_promise_costs_the_other_groups_a_heartbeat_and_no_election() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [at, follower, third] = cluster.settled();
    cluster.crash(third);
    let (leader, term) = leader_and_term(&cluster, 0);
    let lease = &cluster.at(follower).group(0).log.lease;
    let until = lease.withdraw(member(at)).unwrap();
    wait_for(|| Instant::now() > until && leader.holds_lease(term));
    assert!(lease.binds_until(leader.log.vote()) > Some(until), "it is covered again");
}

#[test]
fn a_follower_that_is_erased_and_started_again_keeps_its_promise() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [_, follower, third] = cluster.settled();
    cluster.crash(third);
    let (leader, term) = leader_and_term(&cluster, 0);
    cluster.remove_replica(follower, 0);
    cluster.start_replica(follower, 0, Default::default());
    throughout(LEASE * 3, || {
        assert!(!cluster.grants_vote(follower, third, 1000) || !leader.holds_lease(term));
    });
}

#[test]
fn an_append_that_is_answered_after_its_leader_has_resigned_binds_nobody() {
    let cluster = Cluster::start(1, KEEP_ALL);
    let [at, follower, _] = cluster.settled();
    let follower = cluster.at(follower).group(0);
    let vote = follower.log.vote().unwrap();
    let lease = &follower.log.lease;
    follower.note_resignation(vote);
    follower.follow(member(at), vote.leader_id.term);
    assert_eq!(lease.support(member(at), vote.leader_id.term), None);
    assert_eq!((lease.binds_until(Some(vote)), follower.has_working_leader()), (None, false));
}

#[test]
fn a_replica_that_missed_a_handover_while_it_was_stopped_votes_for_the_old_leader() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [old, follower, new] = cluster.settled();
    let process = cluster.at(follower);
    let machine = cluster.machine(follower, 0);
    process.run(process.host.stop(id(0)));
    wait_for(|| cluster.at(old).run(cluster.at(old).group(0).hand_over_to(member(new))));
    cluster.commit(0, "before");
    cluster.crash(new);
    let process = cluster.at(follower);
    process.run(process.host.start(id(0), machine.clone(), machine.applied()));
    assert_eq!(cluster.commit(0, "after"), old);
}
