//! TLS, the admin token, and what can be reached without them.

mod browsers;
mod certificates;
mod credentials;
pub mod fixture;
