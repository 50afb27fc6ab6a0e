//! The gRPC service that other members call.

use std::convert::Infallible;
use std::sync::{Arc, OnceLock};

use futures_util::future::{Either, ready};
use roost_member::agent::MetaLink;
use roost_member::clock_sync::Stopwatch;
use roost_net::MAX_MESSAGE_BYTES;
use roost_proto::cluster::{ClusterMap, Member};
use roost_proto::meta::meta_server::MetaServer;
use roost_proto::meta::{
    HeartbeatReply, HttpRequest, HttpResponse, IdentifyRequest, Identity, Report, meta_server,
};
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use tower::ServiceExt;

use crate::{Meta, http};

/// Answers peers from the start, since members must identify each other before a cluster exists.
#[derive(Clone)]
pub struct PeerService {
    me: Member,
    started: Arc<OnceLock<Started>>,
}

struct Started {
    meta: Arc<Meta>,
    raft: Routes,
    admin: axum::Router,
}

impl PeerService {
    pub fn new(me: Member) -> Self {
        Self { me, started: Arc::default() }
    }

    pub fn open(&self, meta: Arc<Meta>) {
        self.started.get_or_init(|| Started {
            raft: meta.host.routes(),
            admin: meta.admin_routes(),
            meta,
        });
    }

    pub fn routes(&self) -> Routes {
        let started = self.started.clone();
        let raft = tower::service_fn(move |request: axum::extract::Request| match started.get() {
            Some(started) => Either::Left(started.raft.clone().oneshot(request)),
            None => Either::Right(ready(Ok::<_, Infallible>(not_started().into_http()))),
        });
        let meta = MetaServer::new(self.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        Routes::new(meta).into_axum_router().fallback_service(raft).into()
    }

    fn started(&self) -> Result<&Started, Status> {
        self.started.get().ok_or_else(not_started)
    }
}

fn not_started() -> Status {
    Status::unavailable("this meta member has no cluster yet")
}

#[tonic::async_trait]
impl meta_server::Meta for PeerService {
    async fn heartbeat(
        &self,
        request: Request<Report>,
    ) -> Result<Response<HeartbeatReply>, Status> {
        let stopwatch = Stopwatch::start();
        let reply = self.started()?.meta.heartbeat(request.into_inner()).await?;
        Ok(Response::new(HeartbeatReply { clocks: Some(stopwatch.readings()), ..reply }))
    }

    async fn identify(&self, _: Request<IdentifyRequest>) -> Result<Response<Identity>, Status> {
        let meta = self.started.get().map(|started| &started.meta);
        let founding =
            meta.map(|meta| ClusterMap { meta_group: meta.group_id, ..meta.first_map.clone() });
        Ok(Response::new(Identity { member: self.me.clone(), founding }))
    }

    async fn forward(
        &self,
        request: Request<HttpRequest>,
    ) -> Result<Response<HttpResponse>, Status> {
        let Started { meta, admin, .. } = self.started()?;
        let request = meta.handle.directory.accept(meta.handle.me, request)?;
        http::serve_forwarded(&meta.handle, admin, request).await.map(Response::new)
    }
}
