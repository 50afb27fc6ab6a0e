//! Changes who is in a group.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;

use openraft::type_config::alias::InstantOf;
use openraft::{ChangeMembers, EmptyNode, Instant};
use roost_proto::MemberId;
use roost_runtime::time::timeout;

use super::Group;
use crate::timing::LEASE;
use crate::types::{Metrics, Types};

type IsCaughtUp<'a> = &'a dyn Fn(MemberId) -> bool;

enum Step {
    Change(ChangeMembers<MemberId, EmptyNode>),
    HandOver(Vec<MemberId>),
}

impl Group {
    /// On a leader, starts one step toward having exactly the voters `wanted`, unless the last is
    /// still under way. It does not wait for the step.
    ///
    /// A newcomer is a learner until it has caught up, so the group never depends on a replica that
    /// is empty. A leader that is not wanted hands over, and its successor removes it.
    pub async fn move_toward(&self, wanted: &[MemberId]) {
        let wanted: BTreeSet<_> = wanted.iter().copied().collect();
        if self.next_step(&wanted).is_some()
            && !self.is_changing_members.swap(true, Ordering::SeqCst)
        {
            self.spawn(|group| async move {
                // If this fails part way, the next call goes on from what was reached.
                let _ = timeout(LEASE * 8, group.take_step(&wanted)).await;
                group.is_changing_members.store(false, Ordering::SeqCst);
                group.announce_role();
            });
        }
    }

    async fn take_step(&self, wanted: &BTreeSet<MemberId>) -> Option<()> {
        let term = self.leading_term()?;
        // A change that cannot commit would keep any other from being made.
        self.confirm_leadership(term).await.ok()?;
        let instance = self.wake_to_lead(term).await.ok()?;
        match self.next_step(wanted)? {
            Step::Change(change) => drop(instance.raft.change_membership(change, false).await),
            Step::HandOver(candidates) => self.hand_over_among(candidates).await,
        }
        Some(())
    }

    fn next_step(&self, wanted: &BTreeSet<MemberId>) -> Option<Step> {
        self.inspect_members(|metrics, is_caught_up| next_step(metrics, is_caught_up, wanted))
    }

    /// Gives `read` a test of whether, as this leader sees it, a member answers and is not behind.
    pub(crate) fn inspect_members<T>(&self, read: impl FnOnce(&Metrics, IsCaughtUp) -> T) -> T {
        let recent_index = self.recent_index.load(Ordering::Relaxed);
        self.inspect(|metrics| {
            let peers = self.peers.lock();
            let follows = |member| {
                peers.answers(member, metrics.current_term)
                    && matched_index(metrics, member) >= Some(recent_index)
            };
            read(metrics, &|member| {
                metrics.state.is_leader() && (member == self.me || follows(member))
            })
        })
    }
}

/// Whether the voters for which `counts` is true are a majority; during a change, of both sets.
pub fn has_majority(metrics: &Metrics, counts: impl Fn(MemberId) -> bool) -> bool {
    let configs = metrics.membership_config.get_joint_config();
    let is_majority = |voters: &BTreeSet<MemberId>| {
        voters.iter().filter(|&&voter| counts(voter)).nth(voters.len() / 2).is_some()
    };
    !configs.is_empty() && configs.iter().all(is_majority)
}

fn next_step(
    metrics: &Metrics,
    is_caught_up: IsCaughtUp,
    wanted: &BTreeSet<MemberId>,
) -> Option<Step> {
    if wanted.is_empty() || !metrics.state.is_leader() || !is_committed(metrics) {
        return None;
    }
    let members = metrics.membership_config.membership();
    let is_voter = |id: MemberId| members.voter_ids().any(|voter| voter == id);
    let hand_over_within = |voters: &BTreeSet<MemberId>| {
        let candidates: Vec<_> =
            voters.iter().copied().filter(|&id| is_voter(id) && is_caught_up(id)).collect();
        (!voters.contains(&metrics.id) && !candidates.is_empty())
            .then_some(Step::HandOver(candidates))
    };
    let replace = |voters| Step::Change(ChangeMembers::ReplaceAllVoters(voters));

    let voters = match &members.get_joint_config()[..] {
        [voters] => voters,
        // A change was cut short. It is finished, or undone if the move has been cancelled.
        [old, new] => {
            let next = if old == wanted { old } else { new };
            return hand_over_within(next).or_else(|| Some(replace(next.clone())));
        }
        _ => return None,
    };
    let newcomers = wanted.iter().filter(|id| members.get_node(id).is_none());
    let newcomers = BTreeMap::from_iter(newcomers.map(|&id| (id, EmptyNode {})));
    if !newcomers.is_empty() {
        return Some(Step::Change(ChangeMembers::AddNodes(newcomers)));
    }
    let unwanted: BTreeSet<_> =
        members.non_write_voter_ids().filter(|id| !wanted.contains(id)).collect();
    if !unwanted.is_empty() {
        return Some(Step::Change(ChangeMembers::RemoveNodes(unwanted)));
    }
    let is_ready = voters != wanted
        && wanted.iter().all(|&id| is_voter(id) || is_caught_up(id))
        && wanted.iter().filter(|&&id| is_caught_up(id)).count() > wanted.len() / 2;
    // If no wanted member can take over yet, the leader stays while they are promoted.
    is_ready.then(|| {
        let with_leader = || wanted.iter().copied().chain([metrics.id]).collect();
        hand_over_within(wanted).unwrap_or_else(|| replace(with_leader()))
    })
}

fn is_committed(metrics: &Metrics) -> bool {
    metrics.committed_membership_config.log_id() == metrics.membership_config.log_id()
}

pub fn is_settled(metrics: &Metrics) -> bool {
    metrics.state.is_leader()
        && is_committed(metrics)
        && metrics.membership_config.membership().get_joint_config().len() == 1
}

pub fn matched_index(metrics: &Metrics, member: MemberId) -> Option<u64> {
    Some(metrics.replication.as_ref()?.get(&member)?.as_ref()?.index)
}

/// When the newest message that `member` has answered was sent.
pub fn last_heard(metrics: &Metrics, member: MemberId) -> Option<InstantOf<Types>> {
    Some((*metrics.heartbeat.as_ref()?.get(&member)?)?.into_inner())
}

/// Whether `member` has just answered this leader, and has its log up to `index`.
pub fn has_reached(metrics: &Metrics, member: MemberId, index: u64) -> bool {
    matched_index(metrics, member) >= Some(index)
        && last_heard(metrics, member).is_some_and(|sent| sent.elapsed() < LEASE)
}
