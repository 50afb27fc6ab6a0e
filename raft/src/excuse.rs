//! Lets one replica of a group at a time be erased, so that it can be fetched again.
//!
//! Invariant: a replica is excused only while a majority without it has all that is committed. So
//! self-repair never takes the last good copy, and never stops a group.

use std::time::Duration;

use futures_util::future::join_all;
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::raft::{Call, Plain};
use roost_proto::{GroupId, MemberId};
use roost_runtime::time::{Instant, timeout};

use crate::members::{has_majority, has_reached};
use crate::timing::LEASE;
use crate::{Group, Host};

/// By then the leader has noticed that the one it excused is behind.
const EXCLUSIVE: Duration = Duration::from_secs(5);

impl Host {
    /// Whether the group's leader can do without this host's replica for now. That may be running or
    /// not, and may be the leader. Any other is among `peers`.
    pub async fn is_excused(&self, group: GroupId, peers: &[MemberId]) -> bool {
        if let Some(own) = self.group(group).filter(|own| own.leading_term().is_some()) {
            return own.excuse(own.me).await.is_some();
        }
        let ask = async |&peer: &MemberId| {
            let call = Call { group, kind: Some(Kind::Excuse(Plain {})), ..Call::default() };
            let answer = timeout(LEASE * 3, self.transport.call_control(peer, call)).await;
            answer.is_ok_and(|it| it.is_some_and(|answer| answer.verdict() == Verdict::Accepted))
        };
        join_all(peers.iter().map(ask)).await.contains(&true)
    }
}

impl Group {
    pub(crate) async fn excuse(&self, member: MemberId) -> Option<()> {
        self.confirm_leadership(self.leading_term()?).await.ok()?;
        let instance = self.instance()?;
        let committed = self.machine.applied_index();
        let others_suffice = |metrics: &crate::types::Metrics| {
            has_majority(metrics, |voter| {
                voter != member && (voter == self.me || has_reached(metrics, voter, committed))
            })
        };
        // Under load the follower that counts may be an entry behind for a moment.
        instance.raft.wait(Some(LEASE)).metrics(others_suffice, "a majority").await.ok()?;

        let mut excused = self.excused.lock();
        if excused.is_some_and(|(other, at)| other != member && at.elapsed() < EXCLUSIVE) {
            return None;
        }
        *excused = Some((member, Instant::now()));
        Some(())
    }
}
