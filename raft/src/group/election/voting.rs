//! Asking for votes, and giving them.
//!
//! A candidate first asks for pre-votes, which change nothing and wake nobody. So a member that
//! returns from isolation does not unseat a working leader.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::raft::{VoteRequest, VoteResponse};
use roost_member::clock_sync;
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::{MemberId, raft as wire};
use roost_runtime::time::{Instant, sleep};

use super::{Leader, Situation};
use crate::Group;
use crate::group::members::has_majority;
use crate::timing::{LEASE, PING_INTERVAL};
use crate::types::{LogId, Metrics, Types, Vote};

impl Group {
    /// Campaigns ahead of the other replicas of a group that has never had a leader. That spreads
    /// leaders as placement meant, and saves a new tenant or a split a wait.
    pub fn claim_first_term(&self) {
        self.spawn(|group| async move {
            // The other replicas are being started at about the same time.
            let claimed = Instant::now();
            while claimed.elapsed() < LEASE * 4
                && group.inspect(|metrics| metrics.current_term == 0)
                && !group.has_stopped()
            {
                group.campaign().await;
                sleep(PING_INTERVAL / 10 + claimed.elapsed() / 20).await;
            }
        });
    }

    /// Returns once the election is decided, or has taken too long.
    pub(super) async fn campaign(&self) {
        let metrics = self.inspect(Metrics::clone);
        if self.log.lacks_erased_entries() || !self.wins_pre_vote(&metrics).await {
            return;
        }
        let Some(instance) = self.wake().await else { return };
        let term = metrics.current_term;
        let is_alone = has_majority(&metrics, |voter| voter == self.me);
        let has_voted_since = instance.inspect(|metrics| metrics.current_term) != term;
        if has_voted_since || !is_alone && self.refuses_votes() {
            return;
        }
        self.timers.lock().postpone_campaign(Instant::now() + LEASE);
        let _ = instance.raft.trigger().elect(false).await;
        let is_decided = |now: &Metrics| now.current_term > term && now.current_leader.is_some();
        let _ = instance.raft.wait(Some(LEASE)).metrics(is_decided, "a leader").await;
    }

    async fn wins_pre_vote(&self, metrics: &Metrics) -> bool {
        let voters = Vec::from_iter(metrics.membership_config.voter_ids());
        let vote = Vote::new(metrics.current_term + 1, self.me);
        let ask = |voter: MemberId| async move {
            let kind =
                Kind::VoteRequest(wire::VoteRequest { pre_vote: true, handed_over_by: None });
            let answer =
                self.call_control(voter, self.new_call(vote, self.log.last(), kind)).await?;
            // A leader sets deadlines and expires keys, so it must know the time.
            let counts =
                answer.verdict() == Verdict::Accepted && clock_sync::may_lead(answer.clocks);
            counts.then_some(voter)
        };
        // Waiting for a dead one would delay other groups' elections.
        let may_answer =
            |&voter: &MemberId| voter != self.me && !self.peers.lock().is_silent(voter);
        let others = voters.iter().copied().filter(may_answer);
        let mut answers = FuturesUnordered::from_iter(others.map(ask));
        let mut granted = vec![self.me];
        while !has_majority(metrics, |voter| granted.contains(&voter)) {
            let Some(voter) = answers.next().await else { return false };
            granted.extend(voter);
        }
        voters.contains(&self.me)
    }

    /// Whether a promise keeps it from voting.
    pub(super) fn is_bound(&self) -> bool {
        self.log.lease.binds_until(self.log.vote()).is_some_and(|until| Instant::now() < until)
    }

    /// Whether it has a leader that may well be working, or has promised not to vote.
    fn refuses_votes(&self) -> bool {
        match self.situation() {
            Situation::Leading { is_stuck, .. } => !is_stuck,
            Situation::NotLeading { leader, .. } => {
                matches!(leader, Leader::Trusted | Leader::Doubtful) || self.is_bound()
            }
        }
    }

    /// `last` is where the candidate's log ends.
    pub(crate) fn grants_pre_vote(&self, vote: Vote, last: Option<LogId>) -> bool {
        self.learn_from_campaign(vote);
        if self.refuses_votes() {
            return false;
        }
        let is_up_to_date = self.log.is_covered_by(last) && last >= self.log.last();
        if is_up_to_date {
            self.timers.lock().postpone_campaign(Instant::now() + LEASE);
        } else {
            self.timers.lock().skip_stagger();
        }
        self.needs_tick();
        is_up_to_date
    }

    pub(crate) async fn cast_vote(
        &self,
        mut request: VoteRequest<Types>,
    ) -> Option<VoteResponse<Types>> {
        // A leader that hands over has given up its own lease, but not that of a later leader.
        let handover = request.leadership_transfer_from.filter(|&it| Some(it) == self.log.vote());
        match handover {
            Some(leader) => self.note_resignation(leader),
            None => self.learn_from_campaign(request.vote),
        }
        if !self.log.is_covered_by(request.last_log_id)
            || handover.is_none() && self.refuses_votes()
        {
            return None;
        }
        let instance = self.wake().await?;
        // openraft's own lease is endless, and only a handover gets past it.
        request.leadership_transfer_from = Some(instance.inspect(|metrics| metrics.vote));
        self.timers.lock().postpone_campaign(Instant::now() + LEASE);
        instance.raft.vote(request).await.ok()
    }

    /// A candidate neither leads nor follows, whatever this replica thought.
    fn learn_from_campaign(&self, vote: Vote) {
        let candidate = vote.leader_id.voted_for;
        let followed = self.peers.lock().followed();
        match followed {
            _ if self.leading_term().is_some() => self.note_ack(candidate, None),
            Some((leader, term)) if leader == candidate && term < vote.leader_id.term => {
                self.lose_leader(term);
            }
            // The candidate may know better: the leader's process can outlive its leadership.
            _ => self.check_leader_soon(),
        }
    }
}
