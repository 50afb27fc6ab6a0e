//! Passes leadership to another voter.
//!
//! A leader refuses writes from the moment that it names a successor. So it names only one that has
//! just answered, and if that one dies all the same, it names the next. If none takes over, it steps down.

use openraft::Instant as _;
use roost_proto::MemberId;
use roost_runtime::time::{Instant, timeout};

use super::Group;
use super::instance::Instance;
use super::members::{last_heard, matched_index};
use crate::timing::LEASE;
use crate::types::Metrics;

impl Group {
    /// Whether this replica leads, and `member` is a voter that answers it and is not behind.
    #[cfg(test)]
    pub fn is_caught_up_voter(&self, member: MemberId) -> bool {
        self.inspect_members(|metrics, is_caught_up| {
            metrics.membership_config.voter_ids().any(|voter| voter == member)
                && is_caught_up(member)
        })
    }

    /// Passes leadership to a voter that is alive and caught up, if this replica leads and there
    /// is one. Returns whether another replica is known to lead.
    pub async fn hand_over(&self) -> bool {
        self.hand_over_among(self.successors()).await;
        self.inspect(is_led_by_another)
    }

    /// Passes leadership to `member`, if this replica leads and that is a voter that is alive and
    /// caught up. Returns whether `member` is known to lead.
    pub async fn hand_over_to(&self, member: MemberId) -> bool {
        let mut candidates = self.successors();
        candidates.retain(|&voter| voter == member);
        self.hand_over_among(candidates).await;
        self.leader() == Some(member)
    }

    pub(crate) async fn hand_over_among(&self, candidates: Vec<MemberId>) {
        if !candidates.is_empty()
            && let Some(instance) = self.wake().await
            && let Ok(Some(first)) = timeout(LEASE, first_to_answer(&instance, &candidates)).await
        {
            let others = self.successors().into_iter().filter(|&voter| voter != first);
            for successor in std::iter::once(first).chain(others) {
                if name_successor(&instance, successor).await {
                    break;
                }
            }
        }
    }

    fn successors(&self) -> Vec<MemberId> {
        self.inspect_members(|metrics, is_caught_up| {
            let voters = metrics.membership_config.voter_ids();
            voters.filter(|&voter| voter != self.me && is_caught_up(voter)).collect()
        })
    }
}

/// A candidate that answers a message sent after this call, and has all that was applied by then.
async fn first_to_answer(instance: &Instance, candidates: &[MemberId]) -> Option<MemberId> {
    let asked = Instant::now();
    let applied = instance.inspect(|metrics| metrics.last_applied)?.index;
    instance.raft.trigger().heartbeat().await.ok()?;
    let find = |metrics: &Metrics| {
        candidates.iter().copied().find(|&member| {
            matched_index(metrics, member) >= Some(applied)
                && last_heard(metrics, member).is_some_and(|sent| sent.elapsed() <= asked.elapsed())
        })
    };
    let wait = instance.raft.wait(None);
    find(&wait.metrics(|metrics| find(metrics).is_some(), "an answer").await.ok()?)
}

/// Returns whether another replica has taken over.
pub async fn name_successor(instance: &Instance, successor: MemberId) -> bool {
    let _ = instance.raft.trigger().transfer_leader(successor).await;
    instance.raft.wait(Some(LEASE)).metrics(is_led_by_another, "a successor").await.is_ok()
}

fn is_led_by_another(metrics: &Metrics) -> bool {
    metrics.current_leader.is_some_and(|leader| leader != metrics.id)
}
