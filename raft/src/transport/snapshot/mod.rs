//! Streams a state machine to a replica that the log can no longer bring up to date.
//!
//! The sender makes an offer, and waits in line until the receiver has room. Only a few chunks are
//! in memory at a time, on a connection of their own. The receiver stages them all and checks their
//! checksum before anything is installed. Nothing times out while the connection is alive.

mod receive;
mod send;
mod throttle;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
pub use receive::{Replies, receive};
use roost_proto::MemberId;
pub use send::Sending;
use throttle::Throttle;
use tokio::sync::Semaphore;

/// For each receiver. Each one ties up a thread and a view of the store, on both sides.
const CONCURRENT_SNAPSHOTS: usize = 4;

/// The limits that all of a process's snapshots share.
pub struct Copies {
    sent: Throttle,
    received: Throttle,
    /// By receiver, so that a slow one holds up no other.
    sending: Mutex<HashMap<MemberId, Arc<Semaphore>>>,
    receiving: Semaphore,
}

impl Default for Copies {
    fn default() -> Self {
        Self {
            sent: Throttle::default(),
            received: Throttle::default(),
            sending: Mutex::default(),
            receiving: Semaphore::new(CONCURRENT_SNAPSHOTS),
        }
    }
}

impl Copies {
    pub fn set_rate(&self, bytes_per_second: u64) {
        self.sent.set_rate(bytes_per_second);
        self.received.set_rate(bytes_per_second);
    }

    fn turns_to(&self, member: MemberId) -> Arc<Semaphore> {
        let turns = || Arc::new(Semaphore::new(CONCURRENT_SNAPSHOTS));
        self.sending.lock().entry(member).or_insert_with(turns).clone()
    }
}
