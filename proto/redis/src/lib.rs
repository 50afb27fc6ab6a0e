//! The Redis protocol as every role sees it: RESP, the command table and hash slots.

pub mod float;
pub mod glob;
pub mod integer;
pub mod limits;
pub mod reference;
mod reply;
pub mod request;
pub mod slot;
pub mod table;

pub use reply::{Protocol, Reply};
