//! Many Raft groups in one process, over one fsynced log and one transport.
//!
//! openraft's types stay inside this crate. Entries are opaque bytes here, and what is stored or
//! sent is defined in `proto/schema/raft.proto`.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod cycle;
mod election;
mod excuse;
mod group;
mod handover;
mod host;
mod instance;
mod lease;
mod log;
mod machine;
mod members;
mod metrics;
mod promise;
mod reads;
mod retention;
mod sleep;
#[cfg(test)]
mod tests;
mod timing;
mod transport;
mod types;
mod upkeep;

pub use cycle::{Cycle, let_others_run};
pub use group::{Group, NotLeader, Progress};
pub use host::Host;
pub use log::{LogError, SharedLog};
pub use machine::{Committed, SnapshotSink, StateMachine, founding_state};
pub use timing::LEASE;
