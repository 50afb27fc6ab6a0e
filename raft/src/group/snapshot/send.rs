//! The leader's side of a snapshot.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use roost_net::format;
use roost_proto::MemberId;
use roost_proto::raft::raft_client::RaftClient;
use roost_proto::raft::snapshot_part::Part;
use roost_proto::raft::{
    Applied, SnapshotHeader, SnapshotOffer, SnapshotPart, SnapshotReply, Vote,
};
use roost_runtime::task::spawn;
use roost_runtime::thread::in_background;
use roost_runtime::time::sleep;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tonic::codegen::tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::Group;
use crate::group::retention::Hold;
use crate::machine::SnapshotSink;
use crate::timing::PING_INTERVAL;
use crate::transport::pace;

/// The wait after an export that was wasted doubles up to this many times.
const MAX_DOUBLINGS: u32 = 6;

/// Lasts through openraft's attempts to send one snapshot.
#[derive(Default)]
pub struct Sending {
    accepted: Option<Box<Accepted>>,
    wasted_exports: u32,
    /// After a success, keeps the log until openraft has been told.
    hold: Option<Hold>,
}

/// An offer that the receiver has made room for.
struct Accepted {
    parts: mpsc::Sender<SnapshotPart>,
    replies: Streaming<SnapshotReply>,
    hold: Hold,
    _permit: OwnedSemaphorePermit,
}

impl Sending {
    /// After a success, openraft goes on from `index`, though the export may be newer.
    pub async fn send(
        &mut self,
        group: &Arc<Group>,
        member: MemberId,
        vote: Vote,
        index: u64,
    ) -> Result<Vote, Status> {
        let accepted = match self.accepted.take() {
            Some(accepted) => accepted,
            None => Box::new(offer(group, member).await?),
        };
        if index < accepted.hold.after_index {
            // The next attempt comes with a newer index, and does not wait in line again.
            self.accepted = Some(accepted);
            return Err(Status::aborted("the log was purged while the offer waited"));
        }
        let hold = accepted.hold.clone();
        match stream(group.clone(), *accepted, vote).await {
            Ok(vote) => {
                self.hold = Some(hold);
                Ok(vote)
            }
            Err(error) => {
                drop(hold);
                sleep(PING_INTERVAL * (1 << self.wasted_exports.min(MAX_DOUBLINGS))).await;
                self.wasted_exports += 1;
                Err(error)
            }
        }
    }
}

async fn offer(group: &Group, member: MemberId) -> Result<Accepted, Status> {
    let permits = group.transport.snapshots.sending_to(member);
    let _permit = permits.acquire_owned().await.expect("the semaphore is never closed");
    let directory = &group.transport.directory;
    let mut client = RaftClient::new(directory.connect(member).await?);

    let (parts, outgoing) = mpsc::channel(2);
    let offer = Part::Offer(SnapshotOffer { group: group.id });
    let _ = parts.send(SnapshotPart { part: Some(offer) }).await;
    let request = directory.addressed(member, ReceiverStream::new(outgoing));
    let mut replies = client.install_snapshot(request).await?.into_inner();
    replies.message().await?.ok_or_else(|| Status::unavailable("the offer got no answer"))?;
    Ok(Accepted { parts, replies, hold: group.retention.hold(), _permit })
}

async fn stream(group: Arc<Group>, accepted: Accepted, vote: Vote) -> Result<Vote, Status> {
    let Accepted { parts, mut replies, hold, _permit } = accepted;
    // Dropped with this future, which ends the export.
    let (_wanted, is_wanted) = mpsc::channel(1);
    let mut sink = Sink { group, vote, parts, hold, is_wanted, checksum: crc32fast::Hasher::new() };
    // On failure the stream ends without its checksum, and the receiver refuses it.
    spawn(in_background(move || {
        sink.group.machine.inner.clone().export(&mut sink)?;
        sink.send(Part::Checksum(sink.checksum.clone().finalize()))
    }));
    let installed = replies.message().await?.and_then(|reply| reply.vote);
    installed.ok_or_else(|| Status::unavailable("the snapshot got no answer"))
}

struct Sink {
    group: Arc<Group>,
    vote: Vote,
    parts: mpsc::Sender<SnapshotPart>,
    hold: Hold,
    is_wanted: mpsc::Receiver<()>,
    checksum: crc32fast::Hasher,
}

impl Sink {
    fn send(&self, part: Part) -> io::Result<()> {
        self.parts.blocking_send(SnapshotPart { part: Some(part) }).map_err(io::Error::other)
    }
}

impl SnapshotSink for Sink {
    fn begin(&mut self, applied: Applied) -> io::Result<()> {
        // The export is as of now, and by now this replica may be following a newer leader.
        if applied.position.is_none_or(|position| position.term > self.vote.term) {
            return Err(io::Error::other("this replica no longer leads"));
        }
        let header = SnapshotHeader { vote: self.vote, applied, format: format::in_force() };
        self.send(Part::Header(header))
    }

    fn chunk(&mut self, chunk: Bytes) -> io::Result<()> {
        pace(&self.group.transport.snapshots.sent_bytes, chunk.len(), || {
            self.is_wanted.is_closed()
        })?;
        self.hold.count_copied(chunk.len() as u64);
        self.checksum.update(&chunk);
        self.send(Part::Chunk(chunk))
    }
}
