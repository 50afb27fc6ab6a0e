//! The admin API. Any meta member takes a request and passes it to the leader.

mod changes;
mod check;
pub(crate) mod execute;
mod guard;
pub(crate) mod http;
mod operations;
mod scaling;
pub(crate) mod status;
mod usage;

pub use guard::{Guard, Tokens};
pub use http::router;
