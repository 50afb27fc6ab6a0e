//! The admin API and the console. A request passes the `guard`, then `forward` takes it to the
//! leader, and there a handler answers it through an `Api`.

mod api;
mod audit;
mod backups;
mod check;
mod cluster;
mod console;
mod facts;
mod forward;
mod guard;
mod json;
mod passwords;
mod storage_limit;
mod tenants;

use std::sync::Arc;

use axum::Router;
use axum::middleware::from_fn_with_state;
use axum::routing::get;
pub(crate) use forward::serve_forwarded;
pub use guard::{Guard, Tokens};
use json::ApiError;
use roost_api::AdminError;

use crate::handle::MetaHandle;

type Routes = Router<Arc<MetaHandle>>;

pub(crate) fn router(meta: &Arc<MetaHandle>) -> Router {
    let status = Router::new().route("/v1/status", get(cluster::status));
    tenants::routes()
        .merge(cluster::routes())
        .merge(backups::routes())
        .route_layer(from_fn_with_state(meta.clone(), forward::require_leader))
        .merge(status.route_layer(from_fn_with_state(meta.clone(), forward::for_status)))
        .merge(
            console::routes().route_layer(from_fn_with_state(meta.clone(), forward::for_console)),
        )
        // Any member answers these by itself.
        .merge(console::files::routes())
        .route("/v1/dump", get(backups::dump))
        .fallback(async || ApiError(AdminError::not_found("no such route; try /v1/status")))
        .with_state(meta.clone())
}
