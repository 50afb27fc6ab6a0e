//! Peers' calls to this process's groups.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest,
};
use prost::Message;
use roost_proto::common::Frames;
use roost_proto::net::{Answers, MAX_MESSAGE_BYTES, answer_calls};
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::raft::raft_server::{Raft, RaftServer};
use roost_proto::raft::{self as wire, Answer, Call, SnapshotPart};
use tonic::{Request, Response, Status, Streaming};

use super::snapshot;
use crate::types::{Vote, Wired};
use crate::{Group, Host};

pub struct Service(Arc<Host>);

pub fn service(host: Arc<Host>) -> RaftServer<Service> {
    RaftServer::new(Service(host)).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

#[tonic::async_trait]
impl Raft for Service {
    type ExchangeStream = Answers;

    async fn exchange(
        &self,
        request: Request<Streaming<Frames>>,
    ) -> Result<Response<Answers>, Status> {
        let host = self.0.clone();
        let calls = host.transport.directory.accept(host.me, request)?;
        Ok(Response::new(answer_calls(calls, move |body| answer(host.clone(), body))))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<SnapshotPart>>,
    ) -> Result<Response<wire::Vote>, Status> {
        let parts = self.0.transport.directory.accept(self.0.me, request)?;
        snapshot::receive(&self.0, parts).await.map(Response::new)
    }
}

async fn answer(host: Arc<Host>, body: Bytes) -> Bytes {
    let answer = async {
        let call = Call::decode(body).ok()?;
        if call.kind == Some(Kind::HandOverTo(host.me)) && host.is_stopping.load(Ordering::Relaxed)
        {
            return None;
        }
        let group = host.group(call.group)?;
        let _room = group.incoming_calls.try_acquire().ok()?;
        dispatch(&group, call).await
    };
    answer.await.unwrap_or(verdict(Verdict::Unavailable)).encode_to_vec().into()
}

fn verdict(verdict: Verdict) -> Answer {
    Answer { verdict: verdict.into(), vote: None, last: None }
}

async fn dispatch(group: &Group, call: Call) -> Option<Answer> {
    let (vote, position) = (Vote::from_wire(call.vote), Wired::from_wire(call.position));
    match call.kind? {
        Kind::Append(append) => {
            let request = AppendEntriesRequest {
                vote,
                prev_log_id: position,
                entries: append.entries.into_iter().map(Wired::from_wire).collect(),
                leader_commit: Wired::from_wire(append.committed),
            };
            match group.raft.append_entries(request).await.ok()? {
                AppendEntriesResponse::Success => Some(verdict(Verdict::Accepted)),
                AppendEntriesResponse::Conflict => Some(verdict(Verdict::Conflict)),
                AppendEntriesResponse::HigherVote(vote) => {
                    Some(Answer { vote: Some(vote.to_wire()), ..verdict(Verdict::Rejected) })
                }
                AppendEntriesResponse::PartialSuccess(_) => None,
            }
        }
        Kind::VoteRequest(wire::VoteRequest { pre_vote, handed_over }) => {
            // A leader that hands over has given up whatever lease it was promised.
            if !handed_over && !group.log.lease.may_vote() {
                return None;
            }
            let request =
                VoteRequest { vote, last_log_id: position, leadership_transfer: handed_over };
            let response = if pre_vote {
                group.raft.pre_vote(request).await.ok()?
            } else {
                group.raft.vote(request).await.ok()?
            };
            Some(Answer {
                vote: Some(response.vote.to_wire()),
                last: response.last_log_id.to_wire(),
                ..verdict(if response.vote_granted { Verdict::Accepted } else { Verdict::Rejected })
            })
        }
        Kind::HandOverTo(successor) => {
            let request = TransferLeaderRequest::new(vote, successor, position);
            group.raft.handle_transfer_leader(request).await.ok()?.ok()?;
            Some(verdict(Verdict::Accepted))
        }
    }
}
