//! Takes HTTP requests to the leader, which runs them through the same router.
//!
//! Invariant: no change runs twice. A request is repeated only after a 503, which says that nothing
//! was changed. If its answer is lost, the client gets a 504.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes, to_bytes};
use axum::extract::{FromRequest, Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use roost_api::AdminError;
use roost_member::agent::RemoteMeta;
use roost_proto::MemberId;
use roost_proto::meta::{HttpRequest, HttpResponse};
use roost_runtime::time::{Instant, sleep, timeout_at};
use tonic::Status;
use tower::ServiceExt;

use super::guard::Caller;
use super::json::ApiError;
use crate::handle::{ChangeError, MetaHandle};

/// Long enough for an election or two.
const LEADER_PATIENCE: Duration = Duration::from_secs(5);
const STATUS_PATIENCE: Duration = Duration::from_secs(1);
const CONSOLE_PATIENCE: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

type Shared = State<Arc<MetaHandle>>;

/// An extension of a request: this member has confirmed that it leads, so the request stays here.
#[derive(Clone)]
pub struct OnLeader;

pub async fn require_leader(State(meta): Shared, request: Request, next: Next) -> Response {
    if request.extensions().get::<OnLeader>().is_some() {
        return next.run(request).await;
    }
    let (parts, body) = request.into_parts();
    match Bytes::from_request(Request::new(body), &()).await {
        Ok(body) => run_on_leader(&meta, &Request::from_parts(parts, body), next).await,
        Err(rejection) => ApiError(AdminError::invalid(rejection.body_text())).into_response(),
    }
}

pub async fn for_status(State(meta): Shared, request: Request, next: Next) -> Response {
    prefer_leader(&meta, request, next, STATUS_PATIENCE).await
}

pub async fn for_console(State(meta): Shared, request: Request, next: Next) -> Response {
    let patience = if meta.group.leader().is_some() { CONSOLE_PATIENCE } else { Duration::ZERO };
    prefer_leader(&meta, request, next, patience).await
}

/// For the reads that matter most when things are broken. Every member hears every heartbeat, so if
/// no leader answers in time, this one does.
async fn prefer_leader(
    meta: &MetaHandle,
    request: Request,
    next: Next,
    patience: Duration,
) -> Response {
    if request.extensions().get::<OnLeader>().is_some() {
        return next.run(request).await;
    }
    let deadline = Instant::now() + patience;
    let mut request = request.map(|_| Bytes::new());
    if let Ok(Some(_)) = timeout_at(deadline, meta.confirm_leadership()).await {
        request.extensions_mut().insert(OnLeader);
    } else if let Ok(response) =
        timeout_at(deadline, run_on_leader(meta, &request, next.clone())).await
        && !response.status().is_server_error()
    {
        return response;
    }
    next.run(request.map(Body::from)).await
}

async fn run_on_leader(meta: &MetaHandle, request: &Request<Bytes>, next: Next) -> Response {
    let deadline = Instant::now() + LEADER_PATIENCE;
    loop {
        let response = match meta.group.leader() {
            Some(leader) if leader != meta.me => {
                send(meta, leader, request).await.unwrap_or_else(refuse)
            }
            _ => run_here(meta, request.clone(), |request| next.clone().run(request)).await,
        };
        if response.status() != StatusCode::SERVICE_UNAVAILABLE || Instant::now() >= deadline {
            return response;
        }
        sleep(RETRY_PAUSE).await;
    }
}

async fn run_here<F: Future<Output: IntoResponse>>(
    meta: &MetaHandle,
    mut request: Request<Bytes>,
    handler: impl FnOnce(Request) -> F,
) -> Response {
    if meta.confirm_leadership().await.is_none() {
        return refuse(ChangeError::NotLeader);
    }
    request.extensions_mut().insert(OnLeader);
    handler(request.map(Body::from)).await.into_response()
}

async fn send(
    meta: &MetaHandle,
    leader: MemberId,
    request: &Request<Bytes>,
) -> Result<Response, ChangeError<AdminError>> {
    // The answer to a HEAD gives the length of the body, which the router here then drops.
    let method = if request.method() == Method::HEAD { "GET" } else { request.method().as_str() };
    let request = HttpRequest {
        method: method.into(),
        path: request.uri().to_string(),
        content_type: content_type(request.headers()),
        body: request.body().clone(),
        caller: request.extensions().get::<Caller>().map(|caller| caller.address.to_string()),
    };
    let channel = meta.directory.connect(leader).await.map_err(|_| ChangeError::NotLeader)?;
    let RemoteMeta(mut client) = RemoteMeta::over(channel);
    let answer = client.forward(meta.directory.addressed(leader, request)).await;
    let answer = answer.map_err(|_| ChangeError::Undecided)?.into_inner();
    let mut response = Response::builder().status(answer.status as u16);
    if let Some(content_type) = answer.content_type {
        response = response.header(CONTENT_TYPE, &content_type[..]);
    }
    response.body(answer.body.into()).map_err(|_| ChangeError::Undecided)
}

/// The leader's side. If it no longer leads it answers 503, and the follower looks for the next.
pub async fn serve_forwarded(
    meta: &MetaHandle,
    router: &Router,
    forwarded: HttpRequest,
) -> Result<HttpResponse, Status> {
    let mut request = Request::builder().method(&*forwarded.method).uri(forwarded.path);
    if let Some(content_type) = forwarded.content_type {
        request = request.header(CONTENT_TYPE, &content_type[..]);
    }
    if let Some(address) = forwarded.caller.and_then(|address| address.parse().ok()) {
        request = request.extension(Caller { address });
    }
    let request = request.body(forwarded.body).map_err(|it| Status::from_error(it.into()))?;
    let response = run_here(meta, request, |request| router.clone().oneshot(request)).await;
    let (head, body) = response.into_parts();
    Ok(HttpResponse {
        status: head.status.as_u16().into(),
        content_type: content_type(&head.headers),
        body: to_bytes(body, usize::MAX).await.map_err(|it| Status::from_error(it.into()))?,
    })
}

fn content_type(headers: &HeaderMap) -> Option<Bytes> {
    headers.get(CONTENT_TYPE).map(|value| Bytes::copy_from_slice(value.as_bytes()))
}

fn refuse(error: ChangeError<AdminError>) -> Response {
    ApiError(error.into()).into_response()
}
