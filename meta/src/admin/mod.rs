//! The admin API. Any meta member takes a request and passes it to the leader.

mod changes;
mod check;
mod execute;
mod http;
mod operations;
mod scaling;
mod status;
mod usage;

pub use http::router;
