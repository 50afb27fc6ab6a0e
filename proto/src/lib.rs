//! What the meta group, nodes and proxies share. They never import each other; they meet here.

pub mod agent;
mod batch;
pub mod dir;
pub mod failpoint;
pub mod fatal;
mod ids;
mod map;
pub mod net;
mod nodes;
pub mod password;
mod request_units;

pub use batch::{Batch, RepliesBuilder};
pub use generated::{cluster, common, meta, node, raft};
pub use ids::{ClusterId, GroupId, MemberId, SessionId, TenantId};
pub use map::{DEFAULT_POOL, DEFAULT_TENANT};
pub use nodes::{Nodes, RemoteNodes};
pub use request_units::RequestUnits;

/// The version of everything that is stored: directories, log entries, records and snapshots.
pub const FORMAT: u32 = 1;

/// Runs `work` where it may block. If the runtime is shutting down, never returns.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_) => std::future::pending().await,
    }
}

mod generated {
    pub mod cluster {
        tonic::include_proto!("roost.cluster");
    }
    pub mod common {
        tonic::include_proto!("roost.common");
    }
    pub mod meta {
        tonic::include_proto!("roost.meta");
    }
    pub mod node {
        tonic::include_proto!("roost.node");
    }
    pub mod raft {
        tonic::include_proto!("roost.raft");
    }
}
