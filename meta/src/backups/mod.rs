//! Dumps of tenants' data, scheduled backups, and the record of unfinished restores.

mod definition;
mod holds;
mod relay;
mod restores;
mod runner;
mod schedules;

use std::sync::Arc;

use axum::Router;
use axum::extract::Path;
use axum::routing::{get, post};
use roost_api::{BackupStatus, NewRestore, NewSchedule};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::Meta;
use crate::admin::execute::{AdminRequest, Answer};
use crate::admin::http::{answer, answer_with};
use crate::plan::tenants;

#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    Status,
    Definition(String),
    Schedule(String, NewSchedule),
    Unschedule(String),
    BeginRestore(String, Box<NewRestore>),
    EndRestore(String),
}

impl From<Request> for AdminRequest {
    fn from(request: Request) -> Self {
        Self::Backups(request)
    }
}

pub fn routes() -> Router<Arc<Meta>> {
    Router::new()
        .route("/v1/dump", get(relay::serve))
        .route("/v1/backups", get(|meta| answer(meta, Request::Status)))
        .route(
            "/v1/tenants/{name}/definition",
            get(|meta, Path(name)| answer(meta, Request::Definition(name))),
        )
        .route(
            "/v1/tenants/{name}/schedule",
            post(|meta, Path(name), body| {
                answer_with(meta, body, |it| Request::Schedule(name, it))
            })
            .delete(|meta, Path(name)| answer(meta, Request::Unschedule(name))),
        )
        .route(
            "/v1/tenants/{name}/restore",
            post(|meta, Path(name), body| {
                answer_with(meta, body, |it| Request::BeginRestore(name, it))
            })
            .delete(|meta, Path(name)| answer(meta, Request::EndRestore(name))),
        )
}

impl Meta {
    pub(crate) async fn execute_for_backups(&self, request: &Request) -> Answer {
        let stored = &self.stored();
        Ok(match request {
            Request::Status => json!(BackupStatus {
                schedules: schedules::describe_all(stored),
                restores: restores::describe_all(stored),
            }),
            Request::Definition(name) => {
                json!(definition::of(stored, tenants::find(&stored.map, name)?)?)
            }
            Request::Schedule(name, new) => json!(self.schedule(name, new).await?),
            Request::Unschedule(name) => {
                self.unschedule(name).await.map(|()| json!({ "unscheduled": name }))?
            }
            Request::BeginRestore(name, new) => json!(self.begin_restore(name, new).await?),
            Request::EndRestore(name) => {
                self.end_restore(name).await.map(|()| json!({ "ended": name }))?
            }
        })
    }
}
