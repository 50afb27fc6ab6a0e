//! What the meta group, nodes and proxies share. They never import each other; they meet here.

pub mod agent;
mod batch;
mod bucket;
pub mod clock;
pub mod dir;
pub mod failpoint;
pub mod fatal;
pub mod format;
mod ids;
mod map;
mod mechanism;
pub mod memory;
pub mod net;
mod nodes;
pub mod password;
pub mod priority;
mod request_units;
pub mod runs;
pub mod telemetry;
pub mod tls;
mod watchdog;

use std::sync::LazyLock;
use std::time::Duration;

use tokio::time::Instant;

pub use batch::{Batch, RepliesBuilder};
pub use bucket::Bucket;
pub use clock::unix_time;
pub use generated::{backup, cluster, common, meta, node, raft};
pub use ids::{ClusterId, GroupId, MemberId, SessionId, TenantId};
pub use map::{DEFAULT_POOL, DEFAULT_TENANT};
pub use mechanism::Mechanism;
pub use nodes::{DumpStream, Nodes, RemoteNodes};
pub use request_units::{RequestUnits, SATURATED_DEMAND};
pub use watchdog::Watchdog;

/// Runs `work` where it may block. If the runtime is shutting down, never returns.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_) => std::future::pending().await,
    }
}

/// Sleeps until the next multiple of `period` on a clock that the whole process shares. Periodic
/// chores then wake together, and waking is most of what an idle process spends.
pub fn next_tick(period: Duration) -> tokio::time::Sleep {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    let ticks = ORIGIN.elapsed().as_nanos() / period.as_nanos() + 1;
    tokio::time::sleep_until(*ORIGIN + Duration::from_nanos((ticks * period.as_nanos()) as u64))
}

mod generated {
    pub mod backup {
        tonic::include_proto!("roost.gated.backup");
    }
    pub mod cluster {
        tonic::include_proto!("roost.gated.cluster");
    }
    pub mod common {
        tonic::include_proto!("roost.gated.common");
    }
    pub mod meta {
        tonic::include_proto!("roost.gated.meta");
    }
    pub mod node {
        tonic::include_proto!("roost.gated.node");
    }
    pub mod raft {
        tonic::include_proto!("roost.gated.raft");
    }
}
