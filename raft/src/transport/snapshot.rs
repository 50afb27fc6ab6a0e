//! Streams a state machine to a replica that the log can no longer bring up to date.
//!
//! Only a few chunks are in memory at a time, on a connection of their own. The receiver stages
//! them all and checks their checksum before anything is installed.

use std::io;

use bytes::Bytes;
use roost_proto::net::MAX_MESSAGE_BYTES;
use roost_proto::raft::raft_client::RaftClient;
use roost_proto::raft::snapshot_part::Part;
use roost_proto::raft::{Applied, SnapshotHeader, SnapshotPart, Vote};
use roost_proto::{FORMAT, MemberId, blocking};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::codegen::tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::Network;
use crate::Host;
use crate::machine::{SnapshotData, SnapshotSink};
use crate::types::Wired;

struct Sender {
    header: SnapshotHeader,
    parts: mpsc::Sender<SnapshotPart>,
    checksum: crc32fast::Hasher,
}

impl Sender {
    fn send(&self, part: Part) -> io::Result<()> {
        self.parts.blocking_send(SnapshotPart { part: Some(part) }).map_err(io::Error::other)
    }
}

impl SnapshotSink for Sender {
    fn begin(&mut self, applied: Applied) -> io::Result<()> {
        // The export is as of now, and by now this replica may be following a newer leader.
        if applied.position.is_none_or(|position| position.term > self.header.vote.term) {
            return Err(io::Error::other("this replica no longer leads"));
        }
        self.send(Part::Header(SnapshotHeader { applied, ..self.header.clone() }))
    }

    fn chunk(&mut self, chunk: Bytes) -> io::Result<()> {
        self.checksum.update(&chunk);
        self.send(Part::Chunk(chunk))
    }
}

pub async fn send(network: &Network, member: MemberId, vote: Vote) -> Result<Vote, Status> {
    let directory = &network.transport.directory;
    let channel = directory.connect(member).await?;
    let _turn = network.transport.snapshots_out.acquire().await;
    let _hold = network.retention.hold();

    let (parts, outgoing) = mpsc::channel(2);
    let header =
        SnapshotHeader { format: FORMAT, group: network.group, vote, ..Default::default() };
    let machine = network.machine.clone();
    // On failure the stream ends without its checksum, and the receiver refuses it.
    tokio::task::spawn_blocking(move || {
        let mut sender = Sender { header, parts, checksum: crc32fast::Hasher::new() };
        machine.export(&mut sender)?;
        sender.send(Part::Checksum(sender.checksum.clone().finalize()))
    });
    let outgoing = ReceiverStream::new(outgoing);
    let mut client = RaftClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
    Ok(client.install_snapshot(directory.addressed(member, outgoing)).await?.into_inner())
}

pub async fn receive(host: &Host, mut parts: Streaming<SnapshotPart>) -> Result<Vote, Status> {
    let Some(Part::Header(header)) = parts.message().await?.and_then(|part| part.part) else {
        return Err(Status::invalid_argument("the snapshot has no header"));
    };
    if header.format > FORMAT {
        let message = format!("the snapshot has format {}; upgrade this member", header.format);
        return Err(Status::failed_precondition(message));
    }
    let group =
        host.group(header.group).ok_or_else(|| Status::unavailable("no such group here"))?;
    let _turn =
        host.transport.snapshots_in.try_acquire().map_err(|_| Status::unavailable("busy"))?;

    let (machine, applied, runtime) =
        (group.machine.clone(), header.applied.clone(), Handle::current());
    let staging = blocking(move || {
        let mut checksum = crc32fast::Hasher::new();
        let mut chunks = std::iter::from_fn(|| {
            match runtime.block_on(parts.message()).ok().flatten().and_then(|part| part.part) {
                Some(Part::Chunk(chunk)) => {
                    checksum.update(&chunk);
                    Some(Ok(chunk))
                }
                Some(Part::Checksum(sent)) if sent == checksum.clone().finalize() => None,
                _ => Some(Err(io::Error::other("the snapshot is damaged or was cut short"))),
            }
        });
        machine.stage(&applied, &mut chunks)
    });
    let staged = staging.await.map_err(|error| {
        tracing::warn!(group = %header.group, "cannot stage a snapshot: {error}");
        Status::aborted(error.to_string())
    })?;
    let snapshot = openraft::Snapshot {
        meta: Wired::from_wire(header.applied),
        snapshot: SnapshotData::Staged(staged),
    };
    let installed = group.raft.install_full_snapshot(Wired::from_wire(header.vote), snapshot).await;
    Ok(installed.map_err(|error| Status::unavailable(error.to_string()))?.vote.to_wire())
}
