//! The admin API. Any meta member takes a request and passes it to the leader.

mod check;
mod execute;
mod http;
mod status;

pub use http::router;
