//! The way of a batch through the proxy, as tower layers: auth, observe, route, fan out, dispatch.
//!
//! A stage takes a batch and gives it back with replies in place of commands. It may leave some
//! unanswered, to bound memory or to keep order, but always answers the first; the connection
//! writes out what is ready and sends the rest through again.

mod auth;
mod dispatch;
mod fan_out;
mod merge;
mod observe;
mod route;

use std::convert::Infallible;
use std::sync::Arc;

pub use auth::logged_out;
use bytes::Bytes;
pub use merge::merge;
use roost_proto::TenantId;
use roost_proto::node::request::Purpose;
use roost_redis::table::Command;
use roost_redis::{Protocol, Reply};
pub use route::{CROSS_SLOT, common};
use tower::{Service, ServiceBuilder, ServiceExt};

use crate::blocking::Block;
use crate::client::Client;
use crate::delivery::{Courier, Failure};
use crate::routing::{Routing, Tenant};

/// What one connection has pipelined, under one login, table and protocol.
pub struct Batch {
    pub client: Arc<Client>,
    pub login: Option<TenantId>,
    /// Set by auth. Without it, every item is answered.
    pub tenant: Option<Arc<Tenant>>,
    pub table: u8,
    pub protocol: Protocol,
    pub items: Vec<Item>,
    pub purpose: Option<Arc<Purpose>>,
    /// A node cut it short on its last way through.
    pub is_resumed: bool,
}

pub enum Item {
    New(Command),
    /// For one partition, by its position among the tenant's.
    Routed(Command, usize),
    /// For several partitions.
    Spanning(Command),
    Answered(Bytes),
    Blocked(Box<Block>),
    Failed(Failure),
}

impl Item {
    pub fn is_answered(&self) -> bool {
        matches!(self, Self::Answered(_) | Self::Blocked(_) | Self::Failed(_))
    }

    pub fn into_reply(self) -> Option<Bytes> {
        match self {
            Self::Answered(reply) => Some(reply),
            Self::Failed(failure) => Some(failure.reply().to_bytes(Protocol::Resp2)),
            _ => None,
        }
    }

    pub fn error(error: &Reply) -> Self {
        Self::Answered(error.to_bytes(Protocol::Resp2))
    }

    /// Leaves a placeholder, which the caller must overwrite.
    fn take(&mut self) -> Self {
        std::mem::replace(self, Self::Failed(Failure::MayHaveRun))
    }
}

pub trait Stage:
    Service<Batch, Response = Batch, Error = Infallible, Future: Send> + Clone + Send + 'static
{
    fn run(&mut self, batch: Batch) -> impl Future<Output = Batch> + Send {
        async move {
            let Ok(stage) = self.ready().await;
            let Ok(batch) = stage.call(batch).await;
            batch
        }
    }
}

impl<S> Stage for S where
    S: Service<Batch, Response = Batch, Error = Infallible, Future: Send> + Clone + Send + 'static
{
}

pub fn stack(routing: Arc<Routing>, courier: Arc<Courier>) -> impl Stage {
    ServiceBuilder::new()
        .map_request(move |batch| auth::authorize(&routing, batch))
        .layer_fn(observe::Observe)
        .map_request(route::assign)
        .layer_fn(fan_out::FanOut)
        .service(dispatch::Dispatch(courier))
}
