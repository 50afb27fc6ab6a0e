//! A client whose command found nothing, from then until it is served, times out or leaves.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use roost_proto::Batch;
use roost_proto::node::Wait;
use roost_proto::node::request::Purpose;
use roost_redis::limits::{MAX_BLOCKED_COMMAND_BYTES, MAX_BLOCKED_INPUT_BYTES};
use roost_redis::table::Command;
use roost_runtime::random;
use roost_runtime::task::spawn;
use roost_runtime::time::{Instant, sleep_until};

use super::{Connection, PUSH_ROOM_BYTES};
use crate::activity::STEP_BYTES;
use crate::routing::{PartitionClient, Route};
use crate::session::Session;
use crate::stages::{Block, Item, Stage};

impl<S: Stage> Connection<S> {
    /// Returns the reply. The timeout counts from `started`, when the command was first sent.
    pub(super) async fn wait(&mut self, block: Block, started: Instant) -> io::Result<Bytes> {
        let client = self.session.client.clone();
        let size_bytes = block.command.size_bytes();
        if size_bytes > MAX_BLOCKED_COMMAND_BYTES {
            return Ok("-ERR the command is too large to block; name fewer keys\r\n".into());
        }
        let waiter = Waiter::new(&block, &self.session, started);
        self.release_permits();
        self.running_bytes = 0;
        self.blocked_bytes = size_bytes;
        self.account_while_blocked();
        client.profile.lock().is_blocked = true;
        let reply = self.wait_as(waiter, block).await;
        self.blocked_bytes = 0;
        // What came behind it has not waited for the quota.
        self.session.note_arrival();
        let mut profile = client.profile.lock();
        profile.is_blocked = false;
        profile.unblock_with_error = None;
        reply
    }

    async fn wait_as(&mut self, mut waiter: Waiter, block: Block) -> io::Result<Bytes> {
        let client = self.session.client.clone();
        let mut timed_out = std::pin::pin!(OptionFuture::from(waiter.deadline.map(sleep_until)));
        loop {
            {
                let mut woken = std::pin::pin!(waiter.woken());
                loop {
                    tokio::select! {
                        biased;
                        () = client.close.requested.cancelled() => return Err(io::ErrorKind::ConnectionAborted.into()),
                        exchanged = self.socket.exchange() => exchanged?,
                        () = &mut woken => break,
                        Some(()) = &mut timed_out => return Ok(block.timeout_reply),
                        () = client.wakeup.notified() => {}
                    }
                    if self.socket.input.len() > MAX_BLOCKED_INPUT_BYTES {
                        return Err(io::ErrorKind::OutOfMemory.into());
                    }
                    if self.socket.output.len() < PUSH_ROOM_BYTES {
                        self.socket.output.extend(self.session.take_pushes());
                    }
                    self.account_while_blocked();
                    match client.profile.lock().unblock_with_error {
                        Some(true) => {
                            return Ok("-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n".into());
                        }
                        Some(false) => return Ok(block.timeout_reply),
                        None => {}
                    }
                }
            }
            // Nothing has been taken yet, so a client that has left loses nothing.
            if self.socket.has_hung_up() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.session.note_arrival();
            let mut batch = self.session.batch(vec![Item::New(waiter.command.clone())]);
            batch.purpose = Some(Arc::new(Purpose::Resume(waiter.id)));
            batch.is_observed = true;
            // It has waited for the quota once. Held again, it might pop for a client that has left.
            batch.is_admitted = true;
            match self.stages.answer(batch).await {
                Item::Blocked(again) => waiter.block_again(again.route),
                item => {
                    let reply = item.into_reply().unwrap_or_default();
                    // After an error the retry may not have run, and its place would hold others up.
                    waiter.is_queued = reply.starts_with(b"-");
                    return Ok(reply);
                }
            }
        }
    }

    /// A blocked client is always read from, or its leaving would go unnoticed.
    fn account_while_blocked(&mut self) {
        self.account();
        if self.input_bytes() + self.blocked_bytes >= STEP_BYTES {
            self.session.over_buffer_limit().inspect(|over| over.close_worst_holders());
        }
    }
}

/// A place in the leader's queue, which is given up when this is dropped.
struct Waiter {
    id: u64,
    command: Command,
    /// `None` waits for ever.
    deadline: Option<Instant>,
    wait: Batch,
    partitions: Arc<PartitionClient>,
    route: Route,
    /// Whether the leader may still know of it.
    is_queued: bool,
}

impl Waiter {
    fn new(block: &Block, session: &Session, started: Instant) -> Self {
        let id = random::u64(..);
        let mut blocked = block.blocked.clone();
        let route = block.route.clone();
        let retry_args = std::mem::take(&mut blocked.retry_args);
        let args = if retry_args.is_empty() { block.command.args.clone() } else { retry_args };
        let command = Command { args, ..block.command };
        let deadline =
            blocked.timeout_ms.and_then(|ms| started.checked_add(Duration::from_millis(ms)));
        let wait = Batch {
            table: session.table,
            commands: [command.clone()].into(),
            ..route.control_request(Purpose::Wait(Wait { id, blocked }))
        };
        let partitions = session.shared.partitions.clone();
        Self { id, command, deadline, wait, partitions, route, is_queued: false }
    }

    /// Returns when the command is worth a retry. It keeps its place through failovers and
    /// splits: after a split the retry finds the new route.
    async fn woken(&mut self) {
        self.is_queued = true;
        self.partitions.call_until_answered(&self.route, self.wait.clone()).await;
    }

    /// The retry has run on `route`, which took the waiter out of the queue, and has found nothing.
    fn block_again(&mut self, route: Route) {
        self.wait.partition = route.partition.id;
        self.wait.epoch = route.epoch;
        self.route = route;
        self.is_queued = false;
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        if self.is_queued {
            let partitions = self.partitions.clone();
            let route = self.route.clone();
            let cancel = route.control_request(Purpose::Cancel(self.id));
            // If this is lost, the leader wakes the waiter once in vain and then forgets it.
            spawn(async move { partitions.call_once(&route, cancel).await });
        }
    }
}
