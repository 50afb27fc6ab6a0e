//! The meta group: a Raft group that stores what the cluster should look like.
//!
//! Members report what they observe and fetch the map; operators change it through the admin API.
//! No client request waits on anything here.
//!
//! `state` is what is stored, and `observed` is what members report. `edit` and `operations` change a
//! draft of the state, with no I/O, and `handle` commits it. The services (`controller`, `scaling`,
//! `backups` and `http`) work through that handle, and `meta` starts them.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod allowances;
mod background;
mod backups;
mod controller;
mod edit;
mod founding;
mod handle;
mod heartbeat;
mod history;
pub mod http;
mod local_node;
mod machine;
mod meta;
mod metrics;
mod observed;
mod operations;
mod recovery;
mod scaling;
mod service;
mod state;
#[cfg(test)]
mod testing;
mod tuning;
mod view;

pub use founding::{Founding, StartError};
pub use local_node::LocalAndRemoteNodes;
pub use meta::{Config, Meta};
pub use recovery::{Recovery, RecoveryError, plan_recovery, recover_alone};
pub use service::PeerService;
pub use tuning::Tuning;
