//! The admin API's routes.

use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, patch, post};
use axum::{Json, Router};
use serde_json::Value;

use super::execute::AdminRequest as Request;
use crate::Meta;
use roost_admin::{AdminError, ErrorKind};

type Shared = State<Arc<Meta>>;
type Body<T> = Result<Json<T>, JsonRejection>;
type Refusal = (StatusCode, Json<AdminError>);
type Answer = Result<Json<Value>, Refusal>;

pub fn router(meta: Arc<Meta>) -> Router {
    Router::new()
        .route("/v1/status", get(|meta| answer(meta, Request::Status)))
        .route(
            "/v1/tenants",
            get(|meta| answer(meta, Request::ListTenants))
                .post(|meta, body| answer_with(meta, body, Request::CreateTenant)),
        )
        .route(
            "/v1/tenants/{name}",
            get(|meta, Path(name)| answer(meta, Request::ShowTenant(name)))
                .patch(|meta, Path(name), body| {
                    answer_with(meta, body, |change| Request::ChangeTenant(name, change))
                })
                .delete(|meta, Path(name)| answer(meta, Request::DeleteTenant(name))),
        )
        .route(
            "/v1/tenants/{name}/tables/{table}",
            patch(|meta, Path((name, table)), body| {
                answer_with(meta, body, |change| Request::ChangeTable(name, table, change))
            }),
        )
        .route(
            "/v1/tenants/{name}/hot",
            get(|meta, Path(name)| answer(meta, Request::HotKeys(name))),
        )
        .route(
            "/v1/tenants/{name}/check",
            post(|meta, Path(name)| answer(meta, Request::Check(name))),
        )
        .fallback(async || refuse(AdminError::not_found("no such route; try /v1/status")))
        .with_state(meta)
}

async fn answer(State(meta): Shared, request: Request) -> Answer {
    meta.execute(request).await.map(Json).map_err(refuse)
}

async fn answer_with<T>(meta: Shared, body: Body<T>, request: impl FnOnce(T) -> Request) -> Answer {
    let Json(body) =
        body.map_err(|rejection| refuse(AdminError::invalid(rejection.body_text())))?;
    answer(meta, request(body)).await
}

fn refuse(error: AdminError) -> Refusal {
    let status = match error.kind {
        ErrorKind::Invalid => StatusCode::BAD_REQUEST,
        ErrorKind::NotFound => StatusCode::NOT_FOUND,
        ErrorKind::Conflict => StatusCode::CONFLICT,
        ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        ErrorKind::Undecided => StatusCode::GATEWAY_TIMEOUT,
    };
    (status, Json(error))
}
