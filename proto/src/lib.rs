//! What the meta group, nodes and proxies share. They never import each other; they meet here.

pub mod agent;
mod batch;
mod bucket;
pub mod dir;
pub mod failpoint;
pub mod fatal;
mod ids;
mod map;
mod mechanism;
pub mod net;
mod nodes;
pub mod password;
mod request_units;
pub mod telemetry;
pub mod tls;

use std::sync::LazyLock;
use std::time::Duration;

use tokio::time::Instant;

pub use batch::{Batch, RepliesBuilder};
pub use bucket::Bucket;
pub use generated::{backup, cluster, common, meta, node, raft};
pub use ids::{ClusterId, GroupId, MemberId, SessionId, TenantId};
pub use map::{DEFAULT_POOL, DEFAULT_TENANT};
pub use mechanism::Mechanism;
pub use nodes::{DumpStream, Nodes, RemoteNodes};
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

/// Sleeps until the next multiple of `period` on a clock that the whole process shares. Periodic
/// chores then wake together, and waking is most of what an idle process spends.
pub fn next_tick(period: Duration) -> tokio::time::Sleep {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    let ticks = ORIGIN.elapsed().as_nanos() / period.as_nanos() + 1;
    tokio::time::sleep_until(*ORIGIN + Duration::from_nanos((ticks * period.as_nanos()) as u64))
}

/// Makes the calling thread yield the CPU to clients' work, for as long as it lives.
pub fn lower_thread_priority() {
    const NICENESS: libc::c_int = 10;
    // SAFETY: it takes and returns only an integer. On Linux it affects only this thread.
    #[allow(unsafe_code)]
    let _ = unsafe { libc::nice(NICENESS) };
}

/// [`blocking`], at background priority. Priority cannot be raised again, so the thread is new.
pub async fn in_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (done, result) = tokio::sync::oneshot::channel();
    let thread = std::thread::Builder::new().name("background".into()).spawn(move || {
        lower_thread_priority();
        let _ = done.send(work());
    });
    thread.unwrap_or_else(|error| fatal::stop(format_args!("cannot start a thread: {error}")));
    result.await.expect("background work does not panic")
}

mod generated {
    pub mod backup {
        tonic::include_proto!("roost.backup");
    }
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
