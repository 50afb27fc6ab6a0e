//! Streams a state machine to a replica that the log can no longer bring up to date.
//!
//! The sender makes an offer, and waits in line until the receiver has room. Only a few chunks are
//! in memory at a time, on a connection of their own. The receiver stages them all and checks their
//! checksum before anything is installed. Nothing times out while the connection is alive.

mod receive;
mod send;

pub use receive::{Replies, receive};
pub use send::Sending;
