//! What makes a process a member of a cluster: its data directory, its heartbeats to the meta group,
//! and agreeing with the others on the time.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod agent;
pub mod clock_sync;
pub mod dir;
