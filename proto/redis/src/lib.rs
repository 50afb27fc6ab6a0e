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
pub mod transaction;

pub use reply::{Protocol, Reply};

/// The three kinds of Pub/Sub subscription, each with names of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subscription {
    Channel,
    Pattern,
    ShardChannel,
}
