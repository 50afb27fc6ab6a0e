//! The admin API. Any meta member takes a request and passes it to the leader.

mod changes;
mod check;
mod credentials;
pub(crate) mod execute;
mod facts;
mod guard;
pub(crate) mod http;
pub(crate) mod operations;
pub(crate) mod record;
pub(crate) mod scaling;
pub(crate) mod status;
mod storage_limit;
mod usage;

pub use guard::{Guard, Tokens};
pub use http::router;
