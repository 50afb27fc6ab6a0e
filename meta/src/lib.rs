//! The meta group: a Raft group that stores what the cluster should look like.
//!
//! Members report what they observe and fetch the map; operators change it through the admin API.
//! No client request waits on anything here.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod admin;
mod allowances;
mod backups;
mod chores;
mod console;
mod control;
mod founding;
mod heartbeat;
mod machine;
mod meta;
mod metrics;
mod nearby;
mod observed;
mod operations;
mod plan;
mod recovery;
mod scaling;
mod service;
mod state;
#[cfg(test)]
mod testing;

pub use founding::Founding;
pub use meta::{Config, Meta, StartError};
pub use nearby::Nearby;
pub use recovery::{Recovery, RecoveryError, plan_recovery, recover_alone};
pub use scaling::Tuning;
pub use service::Reception;
