//! Replicas that are removed, come back, or are all that is left.

use roost_proto::raft::{Applied, Position};
use roost_runtime::time::timeout;

use super::cluster::{Cluster, KEEP_ALL, id, members, throughout, until, wait_for};
use crate::{LEASE, Progress, founding_state};

#[test]
fn a_removed_replica_comes_back_empty_though_its_leader_never_dropped_it() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    cluster.commit(0, "before");
    let [_, follower, _] = cluster.settled();
    cluster.remove_replica(follower, 0);
    cluster.start_replica(follower, 0, Applied::default());
    cluster.commit(0, "after");
    wait_for(|| cluster.machine(follower, 0).has("after"));

    cluster.restart(follower);
    wait_for(|| cluster.machine(follower, 0).has("after"));
    assert!(cluster.machine(follower, 0).has("before"));
}

#[test]
fn a_removed_founder_keeps_its_term_and_votes_only_for_one_that_has_all_it_had() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [leader, other, third] = cluster.settled();
    let Progress { term, last_index, .. } = cluster.at(leader).group(0).progress();
    cluster.crash(other);
    cluster.crash(third);
    cluster.remove_replica(leader, 0);
    cluster.restart(leader);

    let group = cluster.start_replica(leader, 0, founding_state(&members(&[0, 1, 2])));
    group.claim_first_term();
    let grants = |index| cluster.grants_vote_to(leader, other, 1000, Position { term, index });
    throughout(LEASE * 2, || assert!(!grants(last_index - 1)));
    let progress = group.progress();
    assert_eq!((progress.term, progress.last_index, group.leader()), (term, 0, None));
    assert!(progress.voters.is_empty());
    wait_for(|| grants(last_index));
}

/// As a split's child is on a node that missed the split.
#[test]
fn a_voter_that_never_held_data_helps_to_elect_a_leader() {
    let mut cluster = Cluster::new(3, KEEP_ALL);
    cluster.crash(2);
    cluster.start_replica(0, 0, founding_state(&members(&[0, 1, 2])));
    cluster.start_replica(1, 0, Applied::default());
    assert_eq!(cluster.commit(0, "first"), 0);
    wait_for(|| cluster.machine(1, 0).has("first"));
}

#[test]
fn one_replica_at_a_time_may_be_erased_and_only_while_the_others_suffice() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    let [leader, first, second] = cluster.settled();
    let may_erase = |cluster: &Cluster, at: usize| {
        let others = members(&[(at + 1) % 3, (at + 2) % 3]);
        cluster.at(at).run(cluster.at(at).host.may_erase(id(0), &others))
    };
    wait_for(|| may_erase(&cluster, first));
    assert!(!may_erase(&cluster, second) && !may_erase(&cluster, leader));

    cluster.crash(second);
    wait_for(|| !may_erase(&cluster, first));
    cluster.restart(second);
    wait_for(|| may_erase(&cluster, first));
}

#[test]
fn a_survivor_salvages_its_uncommitted_entries_and_can_found_the_group_anew() {
    let mut cluster = Cluster::start(1, KEEP_ALL);
    cluster.commit(0, "committed");
    // An entry is appended under the lease that is left, which a slow machine may have used up.
    let leader = until(|| {
        let [leader, followers @ ..] = cluster.settled();
        followers.into_iter().for_each(|at| cluster.crash(at));
        let group = cluster.at(leader).group(0);
        let proposal = group.propose(group.progress().term, "uncommitted".into());
        let _ = cluster.at(leader).run(async { timeout(LEASE, proposal).await });
        let progress = group.progress();
        if progress.last_index > progress.applied_index {
            return Some(leader);
        }
        followers.into_iter().for_each(|at| cluster.restart(at));
        None
    });
    // Without a majority, it cannot learn that any of its log was committed.
    cluster.restart(leader);

    let process = cluster.at(leader);
    let machine = cluster.machine(leader, 0);
    process.run(process.host.stop(id(0)));
    assert!(!machine.has("committed"));
    let reached = process.run(process.host.salvage(id(0), machine.clone(), machine.applied()));
    assert!(machine.has("committed") && machine.has("uncommitted"));
    assert_eq!(machine.durable.lock().applied, reached);

    process.run(process.host.forget(id(0)));
    cluster.found(0, &[leader]);
    assert_eq!(cluster.commit(0, "anew"), leader);
}
