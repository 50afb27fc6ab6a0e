//! The proxy: Redis connections in, batches to partitions out.
//!
//! It keeps no data. What a connection has pipelined goes through the [`stages`] as one batch.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod activity;
mod blocking;
mod buffers;
mod cache;
mod client;
mod connection;
mod delivery;
mod hot_keys;
mod hub;
mod ledger;
mod server;
mod login;
mod metrics;
mod pass;
mod quota;
mod refusals;
mod reporter;
mod routing;
mod session;
mod shortage;
mod socket;
mod stages;
mod traffic;
mod turnstile;

pub use server::{Config, Proxy};
pub use login::allow_logins_without_password;
