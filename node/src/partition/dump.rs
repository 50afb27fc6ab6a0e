//! Streaming a replica's keys as RDB, while it goes on serving.
//!
//! 1. The replica, leader or not, applies all that was committed before the request.
//! 2. A background thread takes one RocksDB snapshot, and reads the slots, the catalog and the keys
//!    from that alone. A later split, flush, collection or removal only writes tombstones, and
//!    compaction keeps what they hide for as long as the snapshot lives.
//! 3. The summary goes last. Without it the stream is incomplete.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use roost_engine::Context;
use roost_engine::rdb::dump::dump_slots;
use roost_net::DumpStream;
use roost_proto::backup::{DumpPiece, DumpRequest, DumpSummary};
use roost_raft::Group;
use roost_redis::slot::SlotRange;
use roost_runtime::clock::unix_ms;
use roost_runtime::fatal;
use roost_runtime::rate::Pacer;
use roost_runtime::task::spawn;
use roost_runtime::thread::in_background;
use roost_runtime::time::{Instant, timeout};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tonic::Status;

use super::Partition;
use crate::store::slots_of;

const CONCURRENT_DUMPS: usize = 4;
const PIECE_BYTES: usize = 256 << 10;

/// A reader that takes nothing for this long loses its dump, which holds on to disk space.
const READER_TIMEOUT: Duration = Duration::from_secs(300);

/// What all of a node's dumps share.
pub struct Dumper {
    permits: Arc<Semaphore>,
    pacer: Pacer,
}

type Piece = Result<DumpPiece, Status>;
type Pieces = mpsc::Sender<Piece>;

impl Dumper {
    /// A rate of 0 is no limit.
    pub fn new(bytes_per_second: u64) -> Arc<Self> {
        let pacer = Pacer::default();
        pacer.set_rate(bytes_per_second, Duration::ZERO);
        Arc::new(Self { permits: Arc::new(Semaphore::new(CONCURRENT_DUMPS)), pacer })
    }

    pub async fn start(
        self: &Arc<Self>,
        partition: &Arc<Partition>,
        group: &Group,
        request: DumpRequest,
    ) -> Result<DumpStream, Status> {
        let permit = self.permits.clone().try_acquire_owned();
        let permit = permit.or(Err(Status::resource_exhausted("it is busy with other dumps")))?;
        group.catch_up().await.or(Err(Status::unavailable("it is not in step with a leader")))?;
        if partition.has_failed() {
            return Err(Status::unavailable("its replica has stopped"));
        }

        let (pinned, is_pinned) = oneshot::channel();
        let (made, unpaced) = mpsc::channel(1);
        let partition = partition.clone();
        spawn(in_background(move || {
            // After a panic only the dump fails. Stopping the replica would stop each one that is asked
            // next.
            if let Err(panic) = fatal::contain(|| write(&partition, request, pinned, &made)) {
                partition.fail_if_damaged();
                tracing::error!(partition = %partition.id, "a dump has failed: {panic}");
                let _ = made.blocking_send(Err(Status::internal(panic.to_string())));
            }
            drop(permit);
        }));
        is_pinned.await.map_err(|_| Status::not_found("its replica does not have those slots"))?;
        let (paced, mut pieces) = mpsc::channel(1);
        spawn(self.clone().pace(unpaced, paced));
        Ok(stream::poll_fn(move |context| pieces.poll_recv(context)).boxed())
    }

    async fn pace(self: Arc<Self>, mut from: mpsc::Receiver<Piece>, to: Pieces) {
        while let Some(piece) = from.recv().await {
            let bytes = piece.as_ref().map_or(0, |piece| piece.data.len());
            let pause = self.pacer.book(bytes as f64, Instant::now());
            let is_sent = to.send_timeout(piece, READER_TIMEOUT).await.is_ok();
            // The pause ends early if the reader leaves.
            if !is_sent || timeout(pause, to.closed()).await.is_ok() {
                return;
            }
        }
    }
}

/// Drops `pinned` unanswered if the replica does not have the first slot. Blocks.
fn write(partition: &Partition, request: DumpRequest, pinned: oneshot::Sender<()>, to: &Pieces) {
    let frozen = partition.store.freeze();
    let taken_ms = unix_ms();
    let Some(owned) = frozen.progress().map(|state| slots_of(&state)) else { return };
    let start = request.start_slot;
    let end = request.end_slot.min(owned.end.into());
    if !(owned.start.into()..end).contains(&start) || pinned.send(()).is_err() {
        return;
    }
    let slots = SlotRange { start: start as u16, end: end as u16 };
    let catalog = frozen.catalog();

    let send = |data| to.blocking_send(Ok(DumpPiece { data, summary: None })).ok();
    let mut rdb_bytes = 0;
    let mut sink = |batch: Vec<u8>| {
        rdb_bytes += batch.len() as u64;
        // One element may be far larger than a message.
        let batch = Bytes::from(batch);
        // A damaged store cannot be replaced while this holds on to it.
        !partition.has_left_group()
            && batch.chunks(2 * PIECE_BYTES).all(|piece| send(batch.slice_ref(piece)).is_some())
    };
    let context = Context { slots, ..Context::plain(taken_ms) };
    let last = dump_slots(&frozen, catalog, context, PIECE_BYTES, &mut sink).map(|dumped| {
        let summary = DumpSummary {
            end_slot: end,
            taken_ms,
            keys: dumped.keys,
            stored_bytes: dumped.stored_bytes,
            rdb_bytes,
            notifications: dumped.notifications,
        };
        DumpPiece { data: Bytes::new(), summary: Some(summary) }
    });
    let _ = to.blocking_send(last.map_err(|error| Status::internal(format!("{error:?}"))));
}
