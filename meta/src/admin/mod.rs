//! The admin API. Any meta member takes a request and passes it to the leader.

mod check;
mod execute;
mod http;
mod status;
mod usage;

pub use http::router;
