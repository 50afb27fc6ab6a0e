//! Changing who is in a group, and who leads it.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use openraft::{ChangeMembers, EmptyNode, Instant};
use roost_proto::MemberId;
use tokio::time::timeout;

use crate::Group;
use crate::timing::LEASE;
use crate::types::Metrics;

impl Group {
    /// On a leader, takes one step toward having exactly the voters `wanted`. A newcomer is a
    /// learner until it has caught up, so the group never depends on a replica that is empty.
    pub async fn move_toward(&self, wanted: &[MemberId]) {
        let wanted: BTreeSet<_> = wanted.iter().copied().collect();
        if let Some(change) = self.inspect(|metrics| self.next_change(metrics, wanted)) {
            // If this fails part way, the next call goes on from what was reached.
            let _ = timeout(LEASE * 4, self.raft.change_membership(change, false)).await;
        }
    }

    fn next_change(
        &self,
        metrics: &Metrics,
        wanted: BTreeSet<MemberId>,
    ) -> Option<ChangeMembers<MemberId, EmptyNode>> {
        let members = metrics.membership_config.membership();
        let voters = members.get_joint_config();
        let is_known = |id: &&MemberId| members.get_node(id).is_some();
        let strays: BTreeSet<_> = members.learner_ids().filter(|id| !wanted.contains(id)).collect();
        let is_ready = |&id: &MemberId| {
            members.voter_ids().any(|voter| voter == id) || self.is_caught_up(metrics, id)
        };
        if !metrics.state.is_leader() {
            None
        } else if let [_, next] = &voters[..] {
            Some(ChangeMembers::ReplaceAllVoters(next.clone()))
        } else if let Some(&newcomer) = wanted.iter().find(|id| !is_known(id)) {
            Some(ChangeMembers::AddNodes([(newcomer, EmptyNode {})].into()))
        } else if !strays.is_empty() {
            Some(ChangeMembers::RemoveNodes(strays))
        } else {
            (voters[0] != wanted && wanted.iter().all(is_ready))
                .then_some(ChangeMembers::ReplaceAllVoters(wanted))
        }
    }

    /// Whether, as this leader sees it, `member` answers and is not behind.
    pub(crate) fn is_caught_up(&self, metrics: &Metrics, member: MemberId) -> bool {
        let matched = metrics.replication.as_ref().and_then(|all| *all.get(&member)?);
        let heard = metrics.heartbeat.as_ref().and_then(|all| *all.get(&member)?);
        metrics.state.is_leader()
            && (member == metrics.id
                || matched
                    .is_some_and(|last| last.index >= self.recent_index.load(Ordering::Relaxed))
                    && heard.is_some_and(|sent| sent.elapsed() < LEASE))
    }

    /// Passes leadership to a voter that is alive and caught up, if this replica leads and there
    /// is one. Returns whether another replica is known to lead.
    pub async fn hand_over(&self) -> bool {
        let successors = self.inspect(|metrics| {
            let mut voters: Vec<_> = metrics.membership_config.voter_ids().collect();
            voters.retain(|&voter| voter != metrics.id && self.is_caught_up(metrics, voter));
            voters.sort_by_key(|voter| {
                metrics.replication.as_ref().map(|all| all.get(voter).copied())
            });
            voters
        });
        // A leader refuses writes from the moment that it names a successor, so if that one has
        // just died, it must name the next.
        for successor in successors.into_iter().rev() {
            if self.hand_over_to(successor).await {
                break;
            }
        }
        self.inspect(is_led_by_another)
    }

    pub(crate) async fn hand_over_to(&self, successor: MemberId) -> bool {
        let _ = self.raft.trigger().transfer_leader(successor).await;
        self.raft.wait(Some(LEASE)).metrics(is_led_by_another, "a successor").await.is_ok()
    }
}

fn is_led_by_another(metrics: &Metrics) -> bool {
    metrics.current_leader.is_some_and(|leader| leader != metrics.id)
}
