//! Peers' calls to this process's groups.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use openraft::raft::{AppendEntriesRequest, AppendError, TransferLeaderRequest, VoteRequest};
use prost::Message;
use roost_member::clock_sync::Stopwatch;
use roost_net::{Answers, MAX_MESSAGE_BYTES, answer_calls};
use roost_proto::common::Frames;
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::raft::raft_server::{Raft, RaftServer};
use roost_proto::raft::{self as wire, Answer, Call, SnapshotPart};
use roost_runtime::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use super::snapshot;
use crate::types::{LogId, Types, Vote, Wired};
use crate::{Group, Host};

/// A follower takes no more entries while it has this many that are committed but not applied.
const MAX_UNAPPLIED: u64 = 512;
const MAX_WAIT_FOR_APPLY: Duration = Duration::from_secs(5);

pub struct Service(Arc<Host>);

pub fn service(host: Arc<Host>) -> RaftServer<Service> {
    RaftServer::new(Service(host)).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

#[tonic::async_trait]
impl Raft for Service {
    type ExchangeStream = Answers;
    type InstallSnapshotStream = snapshot::Replies;

    async fn exchange(
        &self,
        request: Request<Streaming<Frames>>,
    ) -> Result<Response<Answers>, Status> {
        let host = self.0.clone();
        let calls = host.transport.directory.accept(host.transport.me, request)?;
        Ok(Response::new(answer_calls(calls, move |body| answer(host.clone(), body))))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<SnapshotPart>>,
    ) -> Result<Response<snapshot::Replies>, Status> {
        let parts = self.0.transport.directory.accept(self.0.transport.me, request)?;
        Ok(Response::new(snapshot::receive(self.0.clone(), parts)))
    }
}

async fn answer(host: Arc<Host>, body: Bytes) -> Bytes {
    let Ok(call) = Call::decode(body) else {
        return verdict(Verdict::Unavailable).encode_to_vec().into();
    };
    let dir = &host.transport.dir;
    let caller = call.caller;
    dir.expect_not_behind(call.seen);
    let tells_time = matches!(call.kind, Some(Kind::Ping(_) | Kind::VoteRequest(_)));
    let stopwatch = tells_time.then(Stopwatch::start);
    let answer = if dir.watchdog.is_hung() { None } else { route(&host, call).await };
    let answer = Answer {
        run: dir.runs.current(),
        seen: dir.runs.seen(caller),
        clocks: stopwatch.map(Stopwatch::tell),
        ..answer.unwrap_or(verdict(Verdict::Unavailable))
    };
    answer.encode_to_vec().into()
}

async fn route(host: &Host, call: Call) -> Option<Answer> {
    let liveness = &host.transport.liveness;
    match *call.kind.as_ref()? {
        Kind::Ping(ping) => {
            return Some(Answer {
                pong: Some(liveness.answer_ping(call.caller, ping)),
                ..accepted()
            });
        }
        Kind::StillLeading(_) => {
            let leads = |group: Arc<Group>| {
                !group.has_stopped() && !group.log.lease.was_given_up(call.vote.term)
            };
            return Some(accepted_if(host.group(call.group).is_some_and(leads)));
        }
        Kind::HandOverTo(successor)
            if successor == host.transport.me && host.is_stopping.load(Ordering::Relaxed) =>
        {
            return None;
        }
        _ => {}
    }
    let group = host.group(call.group)?;
    let _room = group.incoming_calls.try_acquire().ok()?;
    dispatch(&group, call).await
}

fn verdict(verdict: Verdict) -> Answer {
    Answer { verdict: verdict.into(), ..Answer::default() }
}

fn accepted() -> Answer {
    verdict(Verdict::Accepted)
}

fn accepted_if(is_accepted: bool) -> Answer {
    verdict(if is_accepted { Verdict::Accepted } else { Verdict::Rejected })
}

async fn dispatch(group: &Group, call: Call) -> Option<Answer> {
    let vote = Vote::from_wire(call.vote);
    let position = Option::<LogId>::from_wire(call.position);
    match call.kind? {
        Kind::Append(wire::Append { entries, committed }) => {
            let request = AppendEntriesRequest {
                vote,
                prev_log_id: position,
                entries: entries.into_iter().map(Wired::from_wire).collect(),
                leader_commit: Wired::from_wire(committed),
            };
            append(group, request).await
        }
        Kind::VoteRequest(wire::VoteRequest { pre_vote: true, .. }) => {
            Some(accepted_if(group.grants_pre_vote(vote, position)))
        }
        Kind::VoteRequest(wire::VoteRequest { handed_over_by, .. }) => {
            let leadership_transfer_from = Wired::from_wire(handed_over_by);
            let request = VoteRequest { vote, last_log_id: position, leadership_transfer_from };
            let response = group.cast_vote(request).await?;
            Some(Answer {
                vote: Some(response.vote.to_wire()),
                last: response.last_log_id.to_wire(),
                ..accepted_if(response.vote_granted)
            })
        }
        Kind::HandOverTo(successor) => {
            group.note_resignation(vote);
            let request = TransferLeaderRequest::new(vote, successor, position);
            group.wake().await?.raft.handle_transfer_leader(request).await.ok()?.ok()?;
            Some(accepted())
        }
        Kind::ReadIndex(_) => {
            let index = group.read_index().await?;
            if position.is_none_or(|applied| applied.index < index) {
                group.send_heartbeats().await;
            }
            Some(Answer { read_index: Some(index), ..accepted() })
        }
        Kind::Resigned(_) => {
            group.note_resignation(vote);
            Some(accepted())
        }
        Kind::Stopped(_) => {
            group.note_ack(call.caller, None);
            Some(accepted())
        }
        Kind::Excuse(_) => group.excuse(call.caller).await.map(|()| accepted()),
        Kind::Ping(_) | Kind::StillLeading(_) => None,
    }
}

async fn append(group: &Group, request: AppendEntriesRequest<Types>) -> Option<Answer> {
    let instance = group.wake().await?;
    // Entries wait for a slow state machine. Heartbeats do not, so the leader can confirm reads.
    if !request.entries.is_empty()
        && let Some(committed) = instance.inspect(|metrics| metrics.local_committed)
    {
        let needed = committed.index.saturating_sub(MAX_UNAPPLIED);
        if group.machine.applied_index() < needed {
            Box::pin(timeout(MAX_WAIT_FOR_APPLY, group.machine.until_applied(needed)))
                .await
                .ok()?;
        }
    }
    let was_erased = group.machine.is_empty() || group.log.is_owed_entries();
    let leader = request.vote.leader_id;
    let answer = match instance.raft.append_entries(request).await.ok()? {
        Ok(_) => accepted(),
        Err(AppendError::Conflict { log_id: _, hint }) => Answer {
            samples: hint.iter().flat_map(|hint| &hint.log_ids).map(Wired::to_wire).collect(),
            ..verdict(if was_erased { Verdict::Erased } else { Verdict::Conflict })
        },
        Err(AppendError::HigherVote(vote)) => {
            return Some(Answer { vote: Some(vote.to_wire()), ..verdict(Verdict::Rejected) });
        }
    };
    group.follow(leader.voted_for, leader.term);
    Some(Answer { epoch: group.log.lease.support(leader.voted_for, leader.term), ..answer })
}
