//! The proxy: Redis connections in, batches to partitions out.
//!
//! It keeps no data. What a connection has pipelined goes through the [`stages`] as one batch.

mod connection;
mod delivery;
mod ledger;
mod listener;
mod login;
mod routing;
mod session;
mod stages;

pub use listener::{Config, Proxy};
