//! The admin API's routes.

use std::sync::Arc;

use axum::extract::rejection::{JsonRejection, PathRejection};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, patch, post};
use axum::{Json, Router};
use roost_api::{AdminError, ErrorKind};
use serde_json::Value;

use super::changes::Change;
use super::execute::AdminRequest as Request;
use super::guard::Caller;
use super::record::CALLER;
use crate::Meta;

pub(crate) type Shared = State<Arc<Meta>>;
pub(crate) type Body<T> = Result<Json<T>, JsonRejection>;
type Id = Result<Path<u64>, PathRejection>;
pub(crate) type Refusal = (StatusCode, Json<AdminError>);
pub(crate) type Answer = Result<Json<Value>, Refusal>;

pub fn router(meta: Arc<Meta>) -> Router {
    Router::new()
        .route("/v1/status", get(|meta| answer_at_length(meta, Request::Status)))
        .route("/v1/events", get(|meta| answer_at_length(meta, Request::ListEvents)))
        .route("/v1/rebalance", post(|meta, body| answer_with(meta, body, Request::Rebalance)))
        .merge(tenants())
        .merge(members())
        .merge(operations())
        .merge(crate::backups::routes())
        .merge(crate::console::routes())
        .fallback(async || refuse(AdminError::not_found("no such route; try /v1/status")))
        .layer(middleware::from_fn(note_caller))
        .with_state(meta)
}

async fn note_caller(request: axum::extract::Request, next: Next) -> Response {
    let caller = request.extensions().get::<Caller>().map(|caller| caller.address);
    CALLER.scope(caller, next.run(request)).await
}

fn tenants() -> Router<Arc<Meta>> {
    Router::new()
        .route(
            "/v1/tenants",
            get(|meta| answer_at_length(meta, Request::ListTenants))
                .post(|meta, body| answer_with(meta, body, Change::CreateTenant)),
        )
        .route(
            "/v1/tenants/{name}",
            get(|meta, Path(name)| answer(meta, Request::ShowTenant(name)))
                .patch(|meta, Path(name), body| {
                    answer_with(meta, body, |it| Change::Tenant(name, it))
                })
                .delete(|meta, Path(name)| answer(meta, Change::DeleteTenant(name))),
        )
        .route(
            "/v1/tenants/{name}/tables/{table}",
            patch(|meta, Path((name, table)), body| {
                answer_with(meta, body, |it| Change::Table(name, table, it))
            }),
        )
        .route(
            "/v1/tenants/{name}/credentials/{credential}",
            patch(|meta, Path((name, credential)), body| {
                answer_with(meta, body, |it| Change::Credential(name, credential, it))
            })
            .delete(|meta, Path((name, credential))| {
                answer(meta, Change::Revoke(name, credential))
            }),
        )
        .route(
            "/v1/tenants/{name}/history",
            get(|meta, Path(name)| answer(meta, Request::History(name))),
        )
        .route(
            "/v1/tenants/{name}/hot",
            get(|meta, Path(name)| answer(meta, Request::HotKeys(name))),
        )
        .route(
            "/v1/tenants/{name}/check",
            post(|meta, Path(name)| answer(meta, Request::Check(name))),
        )
        .route(
            "/v1/tenants/{name}/recover",
            post(|meta, Path(name), body| {
                answer_with(meta, body, |it| Change::RecoverTenant(name, it))
            }),
        )
}

fn members() -> Router<Arc<Meta>> {
    Router::new()
        .route("/v1/format", patch(|meta, body| answer_with(meta, body, Change::Format)))
        .route("/v1/nodes", get(|meta| answer(meta, Request::ListNodes)))
        .route(
            "/v1/nodes/{name}",
            patch(|meta, Path(name), body| answer_with(meta, body, |it| Change::Node(name, it)))
                .delete(|meta, Path(name)| answer(meta, Change::RemoveNode(name))),
        )
        .route(
            "/v1/nodes/{name}/drain",
            post(|meta, Path(name)| answer(meta, Change::DrainNode(name)))
                .delete(|meta, Path(name)| answer(meta, Change::UndrainNode(name))),
        )
        .route(
            "/v1/members/{name}",
            delete(|meta, Path(name)| answer(meta, Change::RemoveMember(name))),
        )
        .route(
            "/v1/pools",
            get(|meta| answer(meta, Request::ListPools))
                .post(|meta, body| answer_with(meta, body, Change::CreatePool)),
        )
        .route(
            "/v1/pools/{name}",
            patch(|meta, Path(name), body| answer_with(meta, body, |it| Change::Pool(name, it)))
                .delete(|meta, Path(name)| answer(meta, Change::DeletePool(name))),
        )
}

fn operations() -> Router<Arc<Meta>> {
    Router::new()
        .route("/v1/operations", get(|meta| answer(meta, Request::ListOperations)))
        .route(
            "/v1/operations/{id}",
            get(async |meta, id| answer(meta, Request::ShowOperation(number(id)?)).await)
                .delete(async |meta, id| answer(meta, Change::Cancel(number(id)?)).await),
        )
        .route(
            "/v1/partitions/{id}/move",
            post(async |meta, id, body| {
                let id = number(id)?;
                answer_with(meta, body, |it| Change::MoveReplica(id, it)).await
            }),
        )
        .route(
            "/v1/partitions/{id}/lead",
            post(async |meta, id, body| {
                let id = number(id)?;
                answer_with(meta, body, |it| Change::Leader(id, it)).await
            }),
        )
}

fn number(id: Id) -> Result<u64, Refusal> {
    id.map(|Path(id)| id).map_err(|rejection| refuse(AdminError::invalid(rejection.body_text())))
}

pub(crate) async fn answer(State(meta): Shared, request: impl Into<Request>) -> Answer {
    meta.execute(request.into()).await.map(Json).map_err(refuse)
}

/// Writes the answer out off the runtime, since it may have megabytes.
async fn answer_at_length(meta: Shared, request: Request) -> Response {
    let answer = answer(meta, request).await;
    roost_runtime::task::blocking(move || answer.into_response()).await
}

pub(crate) async fn answer_with<T, R: Into<Request>>(
    meta: Shared,
    body: Body<T>,
    request: impl FnOnce(T) -> R,
) -> Answer {
    let Json(body) =
        body.map_err(|rejection| refuse(AdminError::invalid(rejection.body_text())))?;
    answer(meta, request(body)).await
}

pub(crate) fn refuse(error: AdminError) -> Refusal {
    let status = match error.kind {
        ErrorKind::Invalid => StatusCode::BAD_REQUEST,
        ErrorKind::NotFound => StatusCode::NOT_FOUND,
        ErrorKind::Conflict | ErrorKind::Unconfirmed => StatusCode::CONFLICT,
        ErrorKind::Denied => StatusCode::FORBIDDEN,
        ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        ErrorKind::Undecided => StatusCode::GATEWAY_TIMEOUT,
    };
    (status, Json(error))
}
