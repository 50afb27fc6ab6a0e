//! A client whose command found nothing, from then until it is served, times out or leaves.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use roost_proto::Batch;
use roost_proto::node::request::Purpose;
use roost_proto::node::{Blocked, Wait};
use roost_redis::table::Command;
use roost_runtime::random;
use roost_runtime::task::spawn;
use roost_runtime::time::Instant;

use crate::delivery::Courier;
use crate::routing::Route;

/// What a partition said of a command that blocked.
pub struct Block {
    pub command: Command,
    pub route: Route,
    pub blocked: Blocked,
    pub timeout_reply: Bytes,
}

/// A place in the leader's queue, which is given up when this is dropped.
pub struct Waiter {
    id: u64,
    pub command: Command,
    /// `None` waits for ever.
    pub deadline: Option<Instant>,
    wait: Batch,
    courier: Arc<Courier>,
    route: Route,
    /// Whether the leader may still know of it.
    is_queued: bool,
}

impl Waiter {
    /// The timeout counts from `started`, when the command was first sent.
    pub fn new(block: &Block, table: u8, started: Instant, courier: Arc<Courier>) -> Self {
        let id = random::u64(..);
        let mut blocked = block.blocked.clone();
        let route = block.route.clone();
        let retry_args = std::mem::take(&mut blocked.retry_args);
        let args = if retry_args.is_empty() { block.command.args.clone() } else { retry_args };
        let command = Command { args, ..block.command };
        let deadline =
            blocked.timeout_ms.and_then(|ms| started.checked_add(Duration::from_millis(ms)));
        let wait = Batch {
            table,
            commands: [command.clone()].into(),
            ..route.errand(Purpose::Wait(Wait { id, blocked }))
        };
        Self { id, command, deadline, wait, courier, route, is_queued: false }
    }

    /// Returns when the command is worth another try. It keeps its place through failovers and
    /// splits: after a split the try finds the new route.
    pub async fn woken(&mut self) {
        self.is_queued = true;
        self.courier.call_patiently(&self.route, self.wait.clone()).await;
    }

    /// The purpose of that try.
    pub fn resume(&self) -> Arc<Purpose> {
        Arc::new(Purpose::Resume(self.id))
    }

    /// The try has run on `route`, which took the waiter out of the queue, and has found nothing.
    pub fn block_again(&mut self, route: Route) {
        self.wait.partition = route.partition.id;
        self.wait.epoch = route.epoch;
        self.route = route;
        self.is_queued = false;
    }

    /// After an error the try may not have run, and others would wait behind its place.
    pub fn finish(mut self, reply: &[u8]) {
        self.is_queued = reply.starts_with(b"-");
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        if self.is_queued {
            let courier = self.courier.clone();
            let route = self.route.clone();
            let id = self.id;
            // If this is lost, the leader wakes the waiter once in vain and then forgets it.
            spawn(
                async move { courier.call_once(&route, route.errand(Purpose::Cancel(id))).await },
            );
        }
    }
}
