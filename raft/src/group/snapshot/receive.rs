//! The follower's side of a snapshot.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use roost_net::format;
use roost_proto::GroupId;
use roost_proto::raft::snapshot_part::Part;
use roost_proto::raft::{Applied, SnapshotPart, SnapshotReply, Vote};
use roost_runtime::task::spawn;
use roost_runtime::thread::in_background;
use tempfile::TempPath;
use tokio::sync::mpsc;
use tonic::codegen::tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::Group;
use crate::machine::SnapshotData;
use crate::transport::{Transport, pace};
use crate::types::WireForm;

type Reply = Result<SnapshotReply, Status>;
pub type Replies = ReceiverStream<Reply>;

pub fn receive(
    transport: Arc<Transport>,
    parts: Streaming<SnapshotPart>,
    find_group: impl FnOnce(GroupId) -> Option<Arc<Group>> + Send + 'static,
) -> Replies {
    let (replies, stream) = mpsc::channel(2);
    spawn(async move {
        let installed = accept(&transport, parts, find_group, &replies).await;
        let _ = replies.send(installed.map(|vote| SnapshotReply { vote: Some(vote) })).await;
    });
    ReceiverStream::new(stream)
}

async fn next(parts: &mut Streaming<SnapshotPart>) -> Option<Part> {
    parts.message().await.ok()??.part
}

async fn accept(
    transport: &Transport,
    mut parts: Streaming<SnapshotPart>,
    find_group: impl FnOnce(GroupId) -> Option<Arc<Group>>,
    replies: &mpsc::Sender<Reply>,
) -> Result<Vote, Status> {
    let Some(Part::Offer(offer)) = next(&mut parts).await else {
        return Err(Status::invalid_argument("the snapshot does not begin with an offer"));
    };
    let _permit = tokio::select! {
        permit = transport.snapshots.receiving.acquire() => permit,
        () = replies.closed() => return Err(Status::cancelled("the offer was withdrawn")),
    };
    let absent = || Status::unavailable("no such group here");
    let group = find_group(offer.group).ok_or_else(absent)?;
    let instance = group.wake().await.ok_or_else(absent)?;
    let _ = replies.send(Ok(SnapshotReply::default())).await;
    let Some(Part::Header(header)) = next(&mut parts).await else {
        return Err(Status::invalid_argument("the snapshot has no header"));
    };

    format::adopt(header.format, "a snapshot").await;
    let installed = async {
        let stager = group.clone();
        let applied = header.applied.clone();
        let replies = replies.clone();
        let staging = in_background(move || stage(&stager, &applied, parts, &replies));
        let staged = staging.await.map_err(|error| {
            tracing::warn!(group = %group.id, "cannot stage a snapshot: {error}");
            Status::aborted(error.to_string())
        })?;
        let snapshot = openraft::Snapshot {
            meta: WireForm::from_wire(header.applied),
            snapshot: SnapshotData::Staged(staged),
        };
        let installed =
            instance.raft.install_full_snapshot(WireForm::from_wire(header.vote), snapshot);
        installed.await.map_err(|error| Status::unavailable(error.to_string()))
    };
    let installed = installed.await;
    group.received_bytes.store(0, Ordering::Relaxed);
    Ok(installed?.vote.to_wire())
}

/// Blocks.
fn stage(
    group: &Group,
    applied: &Applied,
    mut parts: Streaming<SnapshotPart>,
    replies: &mpsc::Sender<Reply>,
) -> io::Result<TempPath> {
    let mut checksum = crc32fast::Hasher::new();
    let mut received_bytes = 0;
    let is_cancelled = || replies.is_closed() || group.has_stopped();
    let mut chunks = std::iter::from_fn(|| match group.runtime.block_on(next(&mut parts)) {
        Some(Part::Chunk(chunk)) => {
            let passed = pace(&group.transport.snapshots.received_bytes, chunk.len(), is_cancelled);
            checksum.update(&chunk);
            received_bytes += chunk.len() as u64;
            group.received_bytes.store(received_bytes, Ordering::Relaxed);
            Some(passed.map(|()| chunk))
        }
        Some(Part::Checksum(sent)) if sent == checksum.clone().finalize() => None,
        _ => Some(Err(io::Error::other("the snapshot is damaged or was cut short"))),
    });
    group.machine.inner.stage(applied, &mut chunks)
}
