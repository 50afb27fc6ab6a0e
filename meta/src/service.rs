//! What other members call.

use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use futures_util::future::{Either, ready};
use roost_proto::agent::{HEARTBEAT_INTERVAL, MetaLink};
use roost_proto::cluster::Member;
use roost_proto::meta::guidance::Advice;
use roost_proto::meta::meta_server::{self, MetaServer};
use roost_proto::meta::{Guidance, IdentifyRequest, Identity, Json, Report};
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use tower::ServiceExt;

use crate::Meta;
use crate::meta::ChangeError;
use crate::plan::members;

#[async_trait::async_trait]
impl MetaLink for Meta {
    async fn heartbeat(&self, report: Report) -> Result<Guidance, Status> {
        Ok(Guidance { advice: self.advise(report).await, allowances: None })
    }
}

impl Meta {
    async fn advise(&self, report: Report) -> Option<Advice> {
        let (member, known_version) = (report.member.clone(), report.known_version);
        let ours = self.first_map.cluster;
        if let Some(theirs) = report.cluster.filter(|&theirs| theirs != ours) {
            return Some(Advice::Expelled(format!(
                "belongs to cluster {theirs}, but --join leads to cluster {ours}; \
                 correct --join, or choose an empty --dir"
            )));
        }
        let map = self.map();
        if let Some(reason) = members::expulsion(&map, &member) {
            return Some(Advice::Expelled(reason));
        }
        self.directory.learn([&member]);
        self.observed.send_modify(|observed| observed.record(report, Instant::now()));

        if map.member(member.id) != Some(&member) {
            let admission = self.change(|map, is_live| match members::expulsion(map, &member) {
                Some(reason) => Err(Advice::Expelled(reason)),
                None => members::admit(map, &member, is_live),
            });
            if let Err(ChangeError::Refused(advice)) = admission.await {
                return Some(advice);
            }
        }
        let mut maps = self.machine.map.subscribe();
        let newer =
            maps.wait_for(|map| map.version > known_version && map.member(member.id).is_some());
        // A newcomer that no leader has admitted yet asks again sooner.
        let patience = HEARTBEAT_INTERVAL / if known_version == 0 { 10 } else { 1 };
        let map = tokio::time::timeout(patience, newer).await.ok()?.ok()?.clone();
        Some(Advice::NewerMap(Arc::unwrap_or_clone(map).into()))
    }
}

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
        Routes::new(MetaServer::new(self.clone())).into_axum_router().fallback_service(raft).into()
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
    async fn heartbeat(&self, request: Request<Report>) -> Result<Response<Guidance>, Status> {
        self.meta()?.heartbeat(request.into_inner()).await.map(Response::new)
    }

    async fn identify(&self, _: Request<IdentifyRequest>) -> Result<Response<Identity>, Status> {
        let founding = self.meta().ok().map(|meta| meta.first_map.clone());
        Ok(Response::new(Identity { member: self.me.clone(), founding }))
    }

    async fn administer(&self, request: Request<Json>) -> Result<Response<Json>, Status> {
        let meta = self.meta()?;
        let request = meta.directory.accept(meta.me, request)?;
        meta.execute_forwarded(&request).await.map(Response::new)
    }
}
