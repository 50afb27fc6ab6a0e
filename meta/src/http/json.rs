//! Reads requests and writes errors, so that a malformed request too gets an [`AdminError`].

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{FromRequest, Path, Request};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use roost_api::{AdminError, ErrorKind};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub type Answer<T> = Result<Json<T>, ApiError>;

pub type Name = Path<String>;
pub type Id = Result<Path<u64>, PathRejection>;
pub type Query<T> = Result<axum::extract::Query<T>, QueryRejection>;

pub struct Body<T>(pub T);

/// The answer to a change that has nothing more to show, such as `{"deleted": "shop"}`.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Done {
    Created(String),
    Deleted(String),
    Ended(String),
    Leader(String),
    Revoked(String),
    Undrained(String),
    Unscheduled(String),
}

pub struct ApiError(pub AdminError);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        let json = Json::from_request(request, state).await;
        Ok(Self(json.map_err(|it| AdminError::invalid(it.body_text()))?.0))
    }
}

impl From<AdminError> for ApiError {
    fn from(error: AdminError) -> Self {
        Self(error)
    }
}

impl From<PathRejection> for ApiError {
    fn from(rejection: PathRejection) -> Self {
        Self(AdminError::invalid(rejection.body_text()))
    }
}

impl From<QueryRejection> for ApiError {
    fn from(rejection: QueryRejection) -> Self {
        Self(AdminError::invalid(rejection.body_text()))
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let status = match self.0.kind {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Conflict | ErrorKind::Unconfirmed => StatusCode::CONFLICT,
            ErrorKind::Denied => StatusCode::FORBIDDEN,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::Undecided => StatusCode::GATEWAY_TIMEOUT,
        };
        (status, Json(self.0)).into_response()
    }
}
