//! Raft's messages between processes. All groups share two streams to each peer.

mod incoming;
mod outgoing;
mod snapshot;

use futures_util::FutureExt;
pub use incoming::service;
pub use outgoing::Network;
use roost_proto::net::{Directory, Links, MAX_MESSAGE_BYTES};
use roost_proto::raft::raft_client::RaftClient;
use tokio::sync::Semaphore;

/// Each one ties up a thread and a view of the store, on both sides.
const CONCURRENT_SNAPSHOTS: usize = 4;

pub struct Transport {
    pub directory: Directory,
    /// Votes and heartbeats have a connection of their own, so they never queue behind entries.
    control: Links,
    entries: Links,
    snapshots_out: Semaphore,
    snapshots_in: Semaphore,
}

impl Transport {
    pub fn new(directory: Directory) -> Self {
        let links = || {
            Links::new(directory.clone(), |channel, calls| {
                let mut client =
                    RaftClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
                async move { client.exchange(calls).await }.boxed()
            })
        };
        Self {
            control: links(),
            entries: links(),
            directory,
            snapshots_out: Semaphore::new(CONCURRENT_SNAPSHOTS),
            snapshots_in: Semaphore::new(CONCURRENT_SNAPSHOTS),
        }
    }
}
