//! One group's calls to its peers.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{BoxStream, Fuse};
use futures_util::{FutureExt, Stream, StreamExt, stream};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendError, AppendResult, ConflictHint, SnapshotResponse,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use roost_member::clock_sync;
use roost_proto::MemberId;
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::raft::{self as wire, Answer, Call};
use roost_runtime::time::timeout;
use tokio::sync::RwLock;

use super::Group;
use super::election::Ack;
use super::snapshot::Sending;
use crate::machine::SnapshotData;
use crate::timing::LEASE;
use crate::transport::{Caller, Contact};
use crate::types::{LARGE_APPEND_BYTES, LogId, Types, Vote, WireForm, entry_bytes};

/// Only for a peer that is connected but stuck: a dead one fails its pings long before.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// The longest that a follower goes without hearing of a commit.
const COMMIT_DELAY: Duration = Duration::from_millis(25);

/// Small appends that may be on their way to one follower.
const APPENDS_IN_FLIGHT: usize = 4;

/// A follower whose process is silent is tried this often, by a leader that is awake and by one that
/// sleeps. The log is not purged in between.
const SILENT_RETRY: Duration = Duration::from_secs(2);
const SLEEPING_RETRY: Duration = Duration::from_secs(30);

type Appended = Result<AppendResult<Types>, RPCError<Types>>;

/// openraft's client for one other member.
pub struct PeerClient {
    group: Arc<Group>,
    member: MemberId,
    contact: Arc<Contact>,
    snapshot: Sending,
    /// Appends on different links could overtake each other, so a large one travels alone.
    order: RwLock<()>,
}

impl RaftNetworkFactory<Types> for Arc<Group> {
    type Network = PeerClient;

    async fn new_client(&mut self, member: MemberId, _: &EmptyNode) -> PeerClient {
        PeerClient {
            group: self.clone(),
            member,
            snapshot: Sending::default(),
            contact: self.transport.liveness.contact(member),
            order: RwLock::default(),
        }
    }
}

fn unreachable(cause: impl Display) -> Unreachable<Types> {
    Unreachable::new(&std::io::Error::other(cause.to_string()))
}

impl Group {
    pub(super) fn new_call(&self, vote: Vote, position: Option<LogId>, kind: Kind) -> Call {
        let call = Call { group: self.id, kind: Some(kind), ..Call::default() };
        Call { vote: vote.to_wire(), position: position.to_wire(), ..call }
    }

    /// Makes a call of our own, not openraft's. Gives an answer only if it comes soon.
    pub(super) async fn call_control(&self, member: MemberId, call: Call) -> Option<Answer> {
        timeout(LEASE, self.transport.control.call(member, call)).await.ok()?
    }
}

impl PeerClient {
    async fn call(&self, caller: &Caller, call: Call) -> Result<Answer, Unreachable<Types>> {
        let answer = timeout(CALL_TIMEOUT, caller.call(self.member, call)).await.ok().flatten();
        let answer = answer.ok_or_else(|| unreachable("the peer does not answer"))?;
        match answer.verdict() {
            Verdict::Unavailable => Err(unreachable("the peer cannot take the call now")),
            _ => Ok(answer),
        }
    }

    /// Thousands of groups must not keep retrying a process that is down.
    async fn wait_if_silent(&self) {
        if self.contact.is_unreachable() {
            let retry = if self.group.is_asleep() { SLEEPING_RETRY } else { SILENT_RETRY };
            let _ = Box::pin(timeout(retry, self.contact.until_reachable())).await;
        }
    }

    /// A stream's first request is a heartbeat or a probe if it has no entries.
    async fn append(&self, request: AppendEntriesRequest<Types>, is_first: bool) -> Appended {
        let Self { group, member, contact, .. } = self;
        let bytes: usize = request.entries.iter().map(entry_bytes).sum();
        let (_alone, _together) = match bytes > LARGE_APPEND_BYTES {
            true => (Some(self.order.write().await), None),
            false => (None, Some(self.order.read().await)),
        };
        self.wait_if_silent().await;
        let caller = match bytes {
            0 if is_first => &*group.transport.control,
            // openraft purges nothing that a follower is being sent, until a call to it fails.
            1.. if group.retention.has_abandoned(request.prev_log_id.map_or(0, |at| at.index)) => {
                return Err(unreachable("the follower is too far behind").into());
            }
            ..=LARGE_APPEND_BYTES => &group.transport.small_appends,
            _ => &group.transport.large_appends,
        };
        let kind = Kind::Append(wire::Append {
            entries: request.entries.iter().map(WireForm::to_wire).collect(),
            committed: request.leader_commit.to_wire(),
        });
        let term = request.vote.leader_id.term;
        let generation = contact.generation();
        let answer =
            self.call(caller, group.new_call(request.vote, request.prev_log_id, kind)).await;
        let followed = answer.as_ref().ok().filter(|it| it.verdict() != Verdict::Rejected);
        group.note_ack(*member, followed.map(|it| Ack { term, generation, epoch: it.epoch }));
        let answer = answer?;
        if answer.verdict() == Verdict::Erased
            && let Some(instance) = group.instance()
        {
            // It may have been erased after it acknowledged entries to this leader.
            let _ = Box::pin(instance.raft.trigger().allow_next_revert(member, true)).await;
        }
        // It may have overtaken the one before it on the follower. openraft would take that for a
        // log that has gone back, so the stream begins again instead.
        if answer.verdict() == Verdict::Conflict && !is_first {
            return Err(unreachable("the follower has taken appends out of order").into());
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
}

fn vote_in(answer: &Answer) -> Result<Vote, Unreachable<Types>> {
    answer.vote.map(Vote::from_wire).ok_or_else(|| unreachable("the answer has no vote"))
}

/// Drops an append that only announces a commit, if another follows soon. Sending each would double
/// a busy group's calls. A stream's first request goes at once.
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

impl RaftNetworkV2<Types> for PeerClient {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Appended {
        self.append(request, true).await
    }

    /// openraft drops the stream at the first answer that is not an acknowledgement.
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Appended>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let peer = &*self;
        let requests = without_bare_commits(requests).enumerate();
        let appends = requests.map(|(nth, request)| peer.append(request, nth == 0));
        std::future::ready(Ok(appends.buffered(APPENDS_IN_FLIGHT).boxed())).boxed()
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        if self.group.log.lacks_erased_entries() {
            return Err(unreachable("this replica lacks entries that it acknowledged").into());
        }
        let kind = Kind::VoteRequest(wire::VoteRequest {
            pre_vote: false,
            handed_over_by: request.leadership_transfer_from.to_wire(),
        });
        let call = self.group.new_call(request.vote, request.last_log_id, kind);
        let answer = self.call(&self.group.transport.control, call).await?;
        // A leader sets deadlines and expires keys, so it must know the time.
        if !clock_sync::may_lead(answer.clocks) {
            return Err(unreachable("this process does not know the time yet").into());
        }
        let granted = answer.verdict() == Verdict::Accepted;
        Ok(VoteResponse::new(vote_in(&answer)?, WireForm::from_wire(answer.last), granted))
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        // For the rest of the term, since this message may arrive at any time.
        self.group.log.lease.give_up_before(request.from_leader().leader_id.term + 1);
        self.group.needs_tick();
        let kind = Kind::HandOverTo(*request.to_node_id());
        let last = request.last_log_id().copied();
        let call = self.group.new_call(*request.from_leader(), last, kind);
        self.call(&self.group.transport.control, call).await?;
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
            self.wait_if_silent().await;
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
        let log_id = WireForm::from_wire(wire::Position { term: 1, index: 2 });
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
