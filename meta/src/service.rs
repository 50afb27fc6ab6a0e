//! What other members call.

use std::convert::Infallible;
use std::sync::{Arc, OnceLock};

use futures_util::future::{Either, ready};
use roost_member::agent::MetaLink;
use roost_member::clock_sync::Stopwatch;
use roost_net::MAX_MESSAGE_BYTES;
use roost_proto::cluster::{ClusterMap, Member};
use roost_proto::meta::meta_server::MetaServer;
use roost_proto::meta::{HeartbeatReply, IdentifyRequest, Identity, Json, Report, meta_server};
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use tower::ServiceExt;

use crate::Meta;

/// Answers peers from the start, since members must identify each other before a cluster exists.
#[derive(Clone)]
pub struct Reception {
    me: Member,
    started: Arc<OnceLock<(Arc<Meta>, Routes)>>,
}

impl Reception {
    pub fn new(me: Member) -> Self {
        Self { me, started: Arc::default() }
    }

    pub fn open(&self, meta: Arc<Meta>) {
        self.started.get_or_init(|| (meta.clone(), meta.host.routes()));
    }

    pub fn routes(&self) -> Routes {
        let started = self.started.clone();
        let raft = tower::service_fn(move |request: axum::extract::Request| match started.get() {
            Some((_, raft)) => Either::Left(raft.clone().oneshot(request)),
            None => Either::Right(ready(Ok::<_, Infallible>(not_started().into_http()))),
        });
        let meta = MetaServer::new(self.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        Routes::new(meta).into_axum_router().fallback_service(raft).into()
    }

    fn meta(&self) -> Result<&Meta, Status> {
        self.started.get().map(|(meta, _)| &**meta).ok_or_else(not_started)
    }
}

fn not_started() -> Status {
    Status::unavailable("this meta member has no cluster yet")
}

#[tonic::async_trait]
impl meta_server::Meta for Reception {
    async fn heartbeat(
        &self,
        request: Request<Report>,
    ) -> Result<Response<HeartbeatReply>, Status> {
        let stopwatch = Stopwatch::start();
        let reply = self.meta()?.heartbeat(request.into_inner()).await?;
        Ok(Response::new(HeartbeatReply { clocks: Some(stopwatch.tell()), ..reply }))
    }

    async fn identify(&self, _: Request<IdentifyRequest>) -> Result<Response<Identity>, Status> {
        let founding = self
            .meta()
            .ok()
            .map(|meta| ClusterMap { meta_group: meta.group_id, ..meta.first_map.clone() });
        Ok(Response::new(Identity { member: self.me.clone(), founding }))
    }

    async fn administer(&self, request: Request<Json>) -> Result<Response<Json>, Status> {
        let meta = self.meta()?;
        let request = meta.directory.accept(meta.me, request)?;
        meta.execute_forwarded(&request).await.map(Response::new)
    }
}
