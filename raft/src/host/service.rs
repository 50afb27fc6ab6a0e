//! Takes peers' calls. It answers those about the process, and passes the others to their groups.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use prost::Message;
use roost_member::clock_sync::Stopwatch;
use roost_net::{Answers, MAX_MESSAGE_BYTES, answer_calls};
use roost_proto::common::Frames;
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::raft::raft_server::{Raft, RaftServer};
use roost_proto::raft::{Answer, Call, SnapshotPart};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::Host;
use crate::group::incoming::{accepted, accepted_if, dispatch, verdict};
use crate::group::{Group, snapshot};

struct Service(Arc<Host>);

impl Host {
    /// What peers call.
    pub fn routes(self: &Arc<Self>) -> Routes {
        let server = RaftServer::new(Service(self.clone()));
        Routes::new(server.max_decoding_message_size(MAX_MESSAGE_BYTES))
    }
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
        let host = self.0.clone();
        let parts = host.transport.directory.accept(host.transport.me, request)?;
        let replies = snapshot::receive(host.transport.clone(), parts, move |id| host.group(id));
        Ok(Response::new(replies))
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
        clocks: stopwatch.map(Stopwatch::readings),
        ..answer.unwrap_or(verdict(Verdict::Unavailable))
    };
    answer.encode_to_vec().into()
}

async fn route(host: &Host, call: Call) -> Option<Answer> {
    match *call.kind.as_ref()? {
        Kind::Ping(ping) => {
            let pong = host.transport.liveness.answer_ping(call.caller, ping);
            return Some(Answer { pong: Some(pong), ..accepted() });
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
    dispatch(&group, call).await
}
