//! One group's calls to its peers.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use prost::Message;
use roost_proto::net::Links;
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::raft::{self as wire, Answer, Call};
use roost_proto::{GroupId, MemberId};
use tokio::time::timeout;

use super::{Transport, snapshot};
use crate::lease::Lease;
use crate::machine::{SnapshotData, StateMachine};
use crate::retention::Retention;
use crate::types::{LogId, Types, Vote, Wired};

/// Only for a peer that is connected but stuck: a dead one fails its pings long before.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Network {
    pub transport: Arc<Transport>,
    pub group: GroupId,
    pub lease: Arc<Lease>,
    pub machine: Arc<dyn StateMachine>,
    pub retention: Arc<Retention>,
}

pub struct Peer {
    network: Network,
    member: MemberId,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, member: MemberId, _: &EmptyNode) -> Peer {
        Peer { network: self.clone(), member }
    }
}

fn unreachable(cause: impl Display) -> Unreachable<Types> {
    Unreachable::new(&std::io::Error::other(cause.to_string()))
}

impl Peer {
    async fn call(
        &self,
        links: &Links,
        vote: &Vote,
        position: Option<LogId>,
        kind: Kind,
    ) -> Result<Answer, Unreachable<Types>> {
        let (group, vote, position) = (self.network.group, vote.to_wire(), position.to_wire());
        let call = Call { group, vote, position, kind: Some(kind) }.encode_to_vec();
        let answer = timeout(CALL_TIMEOUT, links.call(self.member, call.into())).await;
        let answer = answer.map_err(unreachable)?.map_err(unreachable)?;
        let answer = Answer::decode(answer).map_err(unreachable)?;
        match answer.verdict() {
            Verdict::Unavailable => Err(unreachable("the peer cannot take the call now")),
            _ => Ok(answer),
        }
    }

    async fn ask_for_vote(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let kind = Kind::VoteRequest(wire::VoteRequest {
            pre_vote,
            handed_over: request.leadership_transfer,
        });
        let links = &self.network.transport.control;
        let answer = self.call(links, &request.vote, request.last_log_id, kind).await?;
        let granted = answer.verdict() == Verdict::Accepted;
        Ok(VoteResponse::new(vote_in(&answer)?, Wired::from_wire(answer.last), granted))
    }
}

fn vote_in(answer: &Answer) -> Result<Vote, Unreachable<Types>> {
    answer.vote.map(Vote::from_wire).ok_or_else(|| unreachable("the answer has no vote"))
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let transport = &self.network.transport;
        let links =
            if request.entries.is_empty() { &transport.control } else { &transport.entries };
        let kind = Kind::Append(wire::Append {
            entries: request.entries.iter().map(Wired::to_wire).collect(),
            committed: request.leader_commit.to_wire(),
        });
        let answer = self.call(links, &request.vote, request.prev_log_id, kind).await?;
        Ok(match answer.verdict() {
            Verdict::Accepted => AppendEntriesResponse::Success,
            Verdict::Conflict => AppendEntriesResponse::Conflict,
            _ => AppendEntriesResponse::HigherVote(vote_in(&answer)?),
        })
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
        self.network.lease.give_up_before(request.from_leader().leader_id.term + 1);
        let (links, kind) =
            (&self.network.transport.control, Kind::HandOverTo(*request.to_node_id()));
        self.call(links, request.from_leader(), request.last_log_id().copied(), kind).await?;
        Ok(Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        _: SnapshotOf<Types, SnapshotData>,
        cancelled: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancelled => Err(closed.into()),
            vote = snapshot::send(&self.network, self.member, vote.to_wire()) => {
                Ok(SnapshotResponse::new(Vote::from_wire(vote.map_err(unreachable)?)))
            }
        }
    }
}
