//! The proxy: Redis connections in, batches to partitions out. It keeps no data.
//!
//! [`server`] starts a [`connection`] for each client. What the client has pipelined goes through
//! the [`stages`] as one batch, and [`routing`] gets that to the partitions' leaders. Commands about
//! the connection or the server are answered by its [`session`].

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod activity;
mod auth;
mod cache;
mod client;
mod connection;
mod memory_limit;
mod metrics;
mod quota;
mod reporter;
mod routing;
mod server;
mod session;
mod socket;
mod stages;

pub use auth::allow_logins_without_password;
pub use server::{Config, Proxy};
