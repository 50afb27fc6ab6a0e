//! Raft's messages between processes. All groups share three streams to each peer.
//!
//! Every call and every answer says what its sender has seen of the receiver's directory, and the
//! receiver checks that first. So an old copy learns what it is before any of its votes can count.
//! A process whose disk hangs makes no call and takes none, so its peers go on without it.

mod liveness;
mod snapshot_limits;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use futures_util::FutureExt;
pub use liveness::{Contact, Liveness, Presence};
use prost::Message;
use roost_member::clock_sync::Stopwatch;
use roost_member::dir::DataDir;
use roost_net::{Directory, Links, MAX_MESSAGE_BYTES};
use roost_proto::MemberId;
use roost_proto::raft::raft_client::RaftClient;
use roost_proto::raft::{Answer, Call};
pub use snapshot_limits::{SnapshotLimits, pace};

use crate::promise::Promises;

pub struct Transport {
    pub me: MemberId,
    pub dir: Arc<DataDir>,
    pub trusts_leases: AtomicBool,
    pub directory: Directory,
    pub liveness: Arc<Liveness>,
    pub snapshots: SnapshotLimits,
    /// Pings, votes and heartbeats have a connection of their own, so they never queue behind entries.
    pub control: Arc<Caller>,
    pub small_appends: Caller,
    pub large_appends: Caller,
}

/// Makes calls over one stream to each peer.
pub struct Caller {
    dir: Arc<DataDir>,
    links: Links,
}

impl Caller {
    pub async fn call(&self, member: MemberId, call: Call) -> Option<Answer> {
        let dir = &self.dir;
        let stopwatch = Stopwatch::start();
        if dir.watchdog.is_hung() {
            return None;
        }
        let call = Call { caller: dir.member(), seen: dir.runs.seen(member), ..call };
        let answer = self.links.call(member, call.encode_to_vec().into()).await.ok()?;
        let answer = Answer::decode(answer).ok()?;
        dir.expect_not_behind(answer.seen);
        answer.run.inspect(|&run| dir.runs.note(member, run));
        answer.clocks.inspect(|&clocks| stopwatch.record(member, clocks));
        Some(answer)
    }
}

impl Transport {
    pub fn new(dir: Arc<DataDir>, directory: Directory, promises: Arc<Promises>) -> Self {
        let caller = || Caller {
            dir: dir.clone(),
            links: Links::new(directory.clone(), |channel, calls| {
                let mut client =
                    RaftClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
                async move { client.exchange(calls).await }.boxed()
            }),
        };
        let control = Arc::new(caller());
        Self {
            me: dir.member(),
            trusts_leases: true.into(),
            liveness: Arc::new(Liveness::new(control.clone(), promises)),
            snapshots: SnapshotLimits::default(),
            control,
            small_appends: caller(),
            large_appends: caller(),
            directory,
            dir,
        }
    }
}
