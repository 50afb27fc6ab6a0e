//! One group's calls to its peers.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, Fuse};
use futures_util::{Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendError, AppendResult, ConflictHint, SnapshotResponse,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EmptyNode, Instant as _, RaftNetworkFactory, RaftNetworkV2};
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::raft::{self as wire, Answer, Call};
use roost_proto::{MemberId, clock};
use tokio::time::{Instant, timeout};

use super::Caller;
use super::snapshot::Sending;
use crate::Group;
use crate::machine::SnapshotData;
use crate::timing::LEASE;
use crate::types::{LARGE_APPEND_BYTES, LogId, Types, Vote, Wired, entry_bytes};

/// Only for a peer that is connected but stuck: a dead one fails its pings long before.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// The longest that a follower goes without hearing of a commit.
const COMMIT_DELAY: Duration = Duration::from_millis(3);

/// A sleeping leader tries a follower that is behind this often. Its log is not purged in between.
const SLEEPING_RETRY: Duration = Duration::from_secs(30);

/// A leader that has heard from no majority for this long is silent for as long, and then tries again.
const UNHEARD: Duration = LEASE.saturating_mul(3);

type Appended = Result<AppendResult<Types>, RPCError<Types>>;

pub struct Network(pub Arc<Group>);

pub struct Peer {
    group: Arc<Group>,
    member: MemberId,
    snapshot: Sending,
    /// openraft makes new ones for each leadership.
    created: Instant,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, member: MemberId, _: &EmptyNode) -> Peer {
        Peer {
            group: self.0.clone(),
            member,
            snapshot: Sending::default(),
            created: Instant::now(),
        }
    }
}

fn unreachable(cause: impl Display) -> Unreachable<Types> {
    Unreachable::new(&std::io::Error::other(cause.to_string()))
}

impl Group {
    /// Makes a call of our own, not openraft's. Gives an answer only if it accepts, and soon.
    pub(crate) async fn ask(&self, member: MemberId, kind: Kind) -> Option<Answer> {
        self.ask_under(self.log.vote()?, member, None, kind).await
    }

    pub(crate) async fn ask_under(
        &self,
        vote: Vote,
        member: MemberId,
        position: Option<LogId>,
        kind: Kind,
    ) -> Option<Answer> {
        let call = self.call(&self.transport.control, member, &vote, position, kind);
        let answer = timeout(LEASE, call).await.ok()?.ok()?;
        (answer.verdict() == Verdict::Accepted).then_some(answer)
    }

    async fn call(
        &self,
        links: &Caller,
        member: MemberId,
        vote: &Vote,
        position: Option<LogId>,
        kind: Kind,
    ) -> Result<Answer, Unreachable<Types>> {
        let (group, vote, position) = (self.id, vote.to_wire(), position.to_wire());
        let call = Call { group, vote, position, kind: Some(kind), ..Call::default() };
        let answer = timeout(CALL_TIMEOUT, links.call(member, call)).await.ok().flatten();
        let answer = answer.ok_or_else(|| unreachable("the peer does not answer"))?;
        match answer.verdict() {
            Verdict::Unavailable => Err(unreachable("the peer cannot take the call now")),
            _ => Ok(answer),
        }
    }
}

impl Peer {
    /// A leader that sleeps sends nothing. Nor does one that can send but not hear, or its followers'
    /// leases would never lapse.
    fn is_muted(&self) -> bool {
        let Some(instance) = self.group.instance() else { return true };
        let acked = instance.inspect(|metrics| metrics.last_quorum_acked);
        let trying_for = instance.woke.max(self.created).elapsed();
        let unheard_for = acked.map_or(trying_for, |sent| sent.elapsed().min(trying_for));
        unheard_for.as_millis() / UNHEARD.as_millis() % 2 == 1
    }

    async fn ask_for_vote(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        if self.group.log.is_owed_entries() {
            return Err(unreachable("this replica lacks entries that it acknowledged").into());
        }
        let kind = Kind::VoteRequest(wire::VoteRequest {
            pre_vote,
            handed_over_by: request.leadership_transfer_from.to_wire(),
        });
        let links = &self.group.transport.control;
        let answer =
            self.group.call(links, self.member, &request.vote, request.last_log_id, kind).await?;
        // A leader sets deadlines and expires keys.
        if !clock::may_lead(answer.clocks) {
            return Err(unreachable("this process does not know the time yet").into());
        }
        let granted = answer.verdict() == Verdict::Accepted;
        Ok(VoteResponse::new(vote_in(&answer)?, Wired::from_wire(answer.last), granted))
    }
}

fn vote_in(answer: &Answer) -> Result<Vote, Unreachable<Types>> {
    answer.vote.map(Vote::from_wire).ok_or_else(|| unreachable("the answer has no vote"))
}

/// Lets the news of a commit ride on the next append, if one follows soon. By itself it would double
/// a busy group's calls, and hold up the entries behind it. A stream's first request is a heartbeat
/// or a probe if it has no entries, and goes at once.
fn without_bare_commits(
    requests: impl Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
) -> BoxStream<'static, AppendEntriesRequest<Types>> {
    let next = |(mut requests, is_first): (Fuse<_>, bool)| async move {
        let mut request: AppendEntriesRequest<Types> = requests.next().await?;
        if !is_first
            && request.entries.is_empty()
            && let Ok(Some(later)) = timeout(COMMIT_DELAY, requests.next()).await
        {
            request = later;
        }
        Some((request, (requests, false)))
    };
    stream::unfold((requests.fuse(), true), next).boxed()
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Appended {
        let Self { group, member, .. } = &*self;
        if group.is_asleep() {
            let _ = timeout(SLEEPING_RETRY, group.until_not_asleep()).await;
        }
        if self.is_muted() {
            return Err(unreachable("this leader is silent for now").into());
        }
        let links = match request.entries.iter().map(entry_bytes).sum::<usize>() {
            0 => &*group.transport.control,
            // openraft purges nothing that a follower is being sent, until a call to it fails.
            _ if group.retention.has_abandoned(request.prev_log_id.map_or(0, |at| at.index)) => {
                return Err(unreachable("the follower is too far behind").into());
            }
            1..=LARGE_APPEND_BYTES => &group.transport.small_appends,
            _ => &group.transport.large_appends,
        };
        let kind = Kind::Append(wire::Append {
            entries: request.entries.iter().map(Wired::to_wire).collect(),
            committed: request.leader_commit.to_wire(),
        });
        let answer = group.call(links, *member, &request.vote, request.prev_log_id, kind).await?;
        if answer.verdict() == Verdict::Erased
            && let Some(instance) = group.instance()
        {
            // It may have been erased after it acknowledged entries to this leader.
            let _ = instance.raft.trigger().allow_next_revert(member, true).await;
        }
        Ok(match (answer.verdict(), request.prev_log_id) {
            (Verdict::Accepted, before) => {
                Ok(request.entries.last().map(|it| it.log_id).or(before))
            }
            (Verdict::Conflict | Verdict::Erased, Some(log_id)) => {
                let samples = answer.samples.into_iter().map(LogId::from_wire).collect();
                Err(AppendError::Conflict { log_id, hint: Some(ConflictHint::new(samples)) })
            }
            _ => Err(AppendError::HigherVote(vote_in(&answer)?)),
        })
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Appended>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        stream_append_sequential(self, without_bare_commits(requests), option)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(request, false).await
    }

    /// The default would count as granted without asking.
    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(request, true).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        // For the rest of the term, since this message may arrive at any time.
        self.group.log.lease.give_up_before(request.from_leader().leader_id.term + 1);
        let (links, kind) =
            (&self.group.transport.control, Kind::HandOverTo(*request.to_node_id()));
        let last = request.last_log_id().copied();
        self.group.call(links, self.member, request.from_leader(), last, kind).await?;
        Ok(Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancelled: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let index = snapshot.meta.last_log_id.map_or(0, |last| last.index);
        let sending = async {
            self.group.until_not_asleep().await;
            self.snapshot.send(&self.group, self.member, vote.to_wire(), index).await
        };
        tokio::select! {
            closed = cancelled => Err(closed.into()),
            vote = sending => {
                Ok(SnapshotResponse::new(Vote::from_wire(vote.map_err(unreachable)?)))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use openraft::EntryPayload;

    use super::*;
    use crate::types::Entry;

    fn request(entries: usize) -> AppendEntriesRequest<Types> {
        let log_id = Wired::from_wire(wire::Position { term: 1, index: 2 });
        let entries = vec![Entry { log_id, payload: EntryPayload::Blank }; entries];
        let vote = Vote::from_wire(wire::Vote::default());
        AppendEntriesRequest { vote, prev_log_id: None, entries, leader_commit: None }
    }

    #[tokio::test]
    async fn only_news_of_a_commit_that_an_append_repeats_is_dropped() {
        let requests = stream::iter([0, 1, 0, 2, 0].map(request)).chain(stream::pending());
        let sent = without_bare_commits(requests).map(|request| request.entries.len());
        assert_eq!(sent.take(4).collect::<Vec<_>>().await, [0, 1, 2, 0]);
    }
}
