//! Many Raft groups in one process, over one fsynced log and one transport.
//!
//! openraft's types stay inside this crate. Entries are opaque bytes here, and what is stored or
//! sent is defined in `proto/schema/raft.proto`.
//!
//! From the top down, each layer uses only those after it: `host` (all groups of a process), `group`
//! (one replica), `transport` and `log` (which the groups share), `lease`, `promise` and `machine`,
//! and then `types`, `cycle` and `timing`. `log/writer.rs` is where a write is fsynced.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod cycle;
mod group;
mod host;
mod lease;
mod log;
mod machine;
mod promise;
#[cfg(test)]
mod tests;
mod timing;
mod transport;
mod types;

pub use cycle::{Cycle, let_others_run};
pub use group::{Group, NotLeader, Progress};
pub use host::Host;
pub use log::{LogError, SharedLog};
pub use machine::{Committed, SnapshotSink, StateMachine, founding_state};
pub use timing::LEASE;
