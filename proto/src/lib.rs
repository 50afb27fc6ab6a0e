//! The messages and ids that the meta group, nodes and proxies exchange. Roles never import each other.

mod batch;
mod ids;
mod map;
mod request_units;
mod waits;

pub use batch::{Batch, RepliesBuilder};
pub use ids::{ClusterId, GroupId, MemberId, SessionId, TenantId};
pub use map::{DEFAULT_POOL, DEFAULT_TENANT, OLDEST_WRITTEN_FORMAT};
pub use request_units::{RequestUnits, SATURATED_DEMAND};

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
