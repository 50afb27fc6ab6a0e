//! The Redis protocol as every role sees it: RESP, the command table and hash slots.

pub mod c_string;
mod eviction;
pub mod float;
pub mod frame;
pub mod glob;
pub mod integer;
pub mod limits;
pub mod reply;
pub mod request;
pub mod slot;
pub mod stream_id;
pub mod table;
pub mod transaction;

pub use eviction::Eviction;
pub use reply::{Protocol, Reply};

/// The version of Redis that Roost answers as.
pub const REDIS_VERSION: &str = "7.2.0";

/// The three kinds of Pub/Sub subscription, each with names of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subscription {
    Channel,
    Pattern,
    ShardChannel,
}

impl Subscription {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];

    /// The kind that names a message's channel exactly.
    pub fn exact(is_sharded: bool) -> Self {
        if is_sharded { Self::ShardChannel } else { Self::Channel }
    }
}
