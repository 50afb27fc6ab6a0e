//! The meta group: a Raft group that stores what the cluster should look like.
//!
//! Members report what they observe and fetch the map; operators change it through the admin API.
//! No client request waits on anything here.

pub mod admin;
mod allowances;
mod chores;
mod founding;
mod heartbeat;
mod machine;
mod meta;
mod observed;
mod plan;
mod service;
mod state;

pub use founding::Founding;
pub use meta::{Config, Meta, StartError};
pub use service::Reception;
