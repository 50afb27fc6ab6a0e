//! The web console: its files, which are in `meta/console`, and one view for each of its pages.
//!
//! The views follow the pages, so unlike the rest of the admin API they may change with any version.

mod activity;
mod cause;
mod cluster;
mod figures;
mod files;
mod tenants;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::routing::get;
use axum::{Json, Router};
use roost_api::{AdminError, ErrorKind};
use roost_proto::MemberId;
use roost_runtime::time::timeout;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::admin::execute::{AdminRequest, Answer};
use crate::admin::http::{self, Shared, refuse};
use crate::plan::name_of;
use crate::{Meta, plan};

const LEADER_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    Cluster,
    Tenants(tenants::Selection),
    Tenant(String),
    Activity(activity::Selection),
}

pub fn routes() -> Router<Arc<Meta>> {
    files::routes()
        .route("/v1/console/cluster", get(|meta| answer(meta, Request::Cluster)))
        .route("/v1/console/tenants", get(|meta, query| select(meta, query, Request::Tenants)))
        .route(
            "/v1/console/tenants/{name}",
            get(|meta, Path(name)| answer(meta, Request::Tenant(name))),
        )
        .route("/v1/console/activity", get(|meta, query| select(meta, query, Request::Activity)))
}

async fn select<T>(
    meta: Shared,
    query: Result<Query<T>, QueryRejection>,
    request: fn(T) -> Request,
) -> http::Answer {
    let Query(selection) = query.map_err(|it| refuse(AdminError::invalid(it.body_text())))?;
    answer(meta, request(selection)).await
}

/// The console matters most when things are broken. Every member hears every heartbeat, so without
/// a leader this one answers.
async fn answer(State(meta): Shared, request: Request) -> http::Answer {
    if meta.group.leader().is_some() {
        let asked = meta.execute(AdminRequest::Console(request.clone()));
        match timeout(LEADER_PATIENCE, asked).await {
            Ok(Err(AdminError { kind: ErrorKind::Unavailable | ErrorKind::Undecided, .. }))
            | Err(_) => {}
            Ok(answer) => return answer.map(Json).map_err(refuse),
        }
    }
    meta.view(request, None).await.map(Json).map_err(refuse)
}

impl Meta {
    pub(crate) async fn execute_for_console(&self, request: &Request) -> Answer {
        self.view(request.clone(), Some(self.me)).await
    }

    async fn view(&self, request: Request, leader: Option<MemberId>) -> Answer {
        let stored = &self.stored();
        let mut view = match request {
            Request::Cluster => self.survey(|picture| cluster::view(&picture)).await,
            Request::Tenants(selection) => {
                self.survey(move |picture| tenants::list(&picture, &selection)).await
            }
            Request::Tenant(name) => {
                let tenant = plan::tenants::find(&stored.map, &name)?;
                self.describe(stored, |picture| tenants::view(&picture, tenant))
            }
            Request::Activity(selection) => {
                let events = self.machine.events();
                self.survey(move |picture| activity::view(&picture, events, &selection)).await
            }
        };
        view["meta_leader"] = json!(leader.map(|leader| name_of(&stored.map, leader)));
        Ok(view)
    }
}
