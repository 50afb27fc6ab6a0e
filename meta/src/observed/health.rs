//! The members' reports, judged at one moment: who is live, and who leads.

use std::cmp::Reverse;
use std::time::Duration;

use roost_api::State;
use roost_member::agent::HEARTBEAT_INTERVAL;
use roost_proto::MemberId;
use roost_proto::cluster::Partition;
use roost_proto::meta::ReplicaReport;
use roost_runtime::time::Instant;

use super::{MemberState, Observed};

pub const SUSPECT_AFTER: Duration = HEARTBEAT_INTERVAL.saturating_mul(4);

/// A new leader, or one that was paused, may not have been hearing members. In this time every live
/// one gets through to it.
pub const LISTENING_PERIOD: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct Health<'a> {
    pub observed: &'a Observed,
    pub now: Instant,
}

impl<'a> Health<'a> {
    pub fn state(self, member: MemberId) -> State {
        if self.is_live(member) {
            State::Live
        } else if self.silence(member) < self.observed.dead_after.max(SUSPECT_AFTER) {
            State::Suspect
        } else {
            State::Dead
        }
    }

    fn if_live(self, member: MemberId) -> Option<&'a MemberState> {
        if self.may_be_live(member) { self.observed.members.get(&member) } else { None }
    }

    pub fn is_live(self, member: MemberId) -> bool {
        self.if_live(member).is_some()
    }

    /// Unlike [`Health::is_live`], true of a member that has had no time to report yet.
    pub fn may_be_live(self, member: MemberId) -> bool {
        self.silence(member) < SUSPECT_AFTER
    }

    pub fn is_dead(self, member: MemberId) -> bool {
        self.state(member) == State::Dead
    }

    pub fn count_live(self, members: &[MemberId]) -> usize {
        members.iter().filter(|&&member| self.is_live(member)).count()
    }

    pub fn silence(self, member: MemberId) -> Duration {
        let Observed { members, started, .. } = self.observed;
        self.now.saturating_duration_since(members.get(&member).map_or(*started, |seen| seen.at))
    }

    /// Whether it was dead less than `--dead-after` ago.
    pub fn has_just_returned(self, member: MemberId) -> bool {
        let Observed { members, dead_after, .. } = self.observed;
        let returned_at = members.get(&member).and_then(|seen| seen.returned_at);
        returned_at.is_some_and(|at| self.now.saturating_duration_since(at) < *dead_after)
    }

    /// Whether the member is live in another process than that of `run`.
    pub fn has_other_run(self, member: MemberId, run: u64) -> bool {
        self.if_live(member).is_some_and(|seen| seen.run != run)
    }

    pub fn is_disk_full(self, node: MemberId) -> bool {
        self.if_live(node).is_some_and(|seen| seen.is_disk_full)
    }

    fn live_replicas(self, of: &Partition) -> impl Iterator<Item = (MemberId, &'a ReplicaReport)> {
        of.holders().filter_map(move |node| Some((node, self.if_live(node)?.replicas.get(&of.id)?)))
    }

    /// The live replica that leads in the highest term that any live replica reports.
    pub fn leader(self, partition: &Partition) -> Option<(MemberId, &'a ReplicaReport)> {
        let latest = self.live_replicas(partition).max_by_key(|(_, it)| (it.term, it.leading));
        latest.filter(|(_, report)| report.leading)
    }

    pub fn leader_id(self, partition: &Partition) -> Option<MemberId> {
        self.leader(partition).map(|(leader, _)| leader)
    }

    /// The live replicas that hold data, the one with the latest configuration first.
    pub fn survivors(self, partition: &Partition) -> Vec<(MemberId, &'a ReplicaReport)> {
        let mut survivors = Vec::from_iter(self.live_replicas(partition));
        survivors.retain(|(_, report)| report.applied_index > 0);
        survivors.sort_by_key(|(_, it)| Reverse((it.epoch, it.term, it.last_index)));
        survivors
    }
}
