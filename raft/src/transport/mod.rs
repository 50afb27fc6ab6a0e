//! Raft's messages between processes. All groups share three streams to each peer.

mod incoming;
mod liveness;
mod outgoing;
mod snapshot;

use std::sync::Arc;

use futures_util::FutureExt;
pub use incoming::service;
pub use liveness::{Contact, Liveness, Presence};
pub use outgoing::Network;
use roost_proto::MemberId;
use roost_proto::net::{Directory, Links, MAX_MESSAGE_BYTES};
use roost_proto::raft::raft_client::RaftClient;
use snapshot::Copies;

pub struct Transport {
    pub me: MemberId,
    pub directory: Directory,
    pub liveness: Arc<Liveness>,
    pub copies: Copies,
    /// Votes and heartbeats have a connection of their own, so they never queue behind entries.
    control: Arc<Links>,
    small_appends: Links,
    large_appends: Links,
}

impl Transport {
    pub fn new(me: MemberId, directory: Directory) -> Self {
        let links = || {
            Links::new(directory.clone(), |channel, calls| {
                let mut client =
                    RaftClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
                async move { client.exchange(calls).await }.boxed()
            })
        };
        let control = Arc::new(links());
        Self {
            me,
            liveness: Arc::new(Liveness::new(me, control.clone())),
            copies: Copies::default(),
            control,
            small_appends: links(),
            large_appends: links(),
            directory,
        }
    }
}
