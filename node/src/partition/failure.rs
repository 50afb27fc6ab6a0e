//! What a fault stops: one command, or one replica.
//!
//! A command that panics is undone and gets an error. That is a reply like any other, so no proxy
//! takes the command to another replica.
//!
//! Anything else that goes wrong in a partition calls [`Partition::fail`], which stops its replica:
//!
//! 1. From its next turn on it refuses requests and applies nothing. Its store stays as it was.
//! 2. The node hands its leadership over, stops its Raft group, and reports the reason.
//! 3. It stays so until the map removes it or the node restarts.
//!
//! Invariant: between the first two steps Raft takes the skipped entries for applied. So the failure
//! is set before any is skipped, and whatever relies on Raft's applied index checks for one.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use roost_proto::fatal;
use roost_redis::Reply;
use roost_redis::table::Command;

use super::Partition;

pub const PANICKED: Reply = Reply::Error(Bytes::from_static(
    b"ERR internal error in this command; nothing was changed. Tell your operator: the node's log \
      has the cause",
));

impl Partition {
    /// Stops this replica, and no other. Works from any thread, in a turn too. The first reason stands.
    pub fn fail(self: &Arc<Self>, reason: impl Display) {
        {
            let mut failure = self.failure.write();
            if failure.is_some() {
                return;
            }
            *failure = Some(reason.to_string());
        }
        let (partition, tenant) = (self.id, self.tenant.id);
        tracing::error!(%partition, %tenant, "a replica has stopped: {reason}");
        self.wake();
        self.nursery.changed.notify_one();
    }

    /// Why it has stopped, if it has.
    pub fn failure(&self) -> Option<String> {
        self.failure.read().clone()
    }

    pub fn has_failed(&self) -> bool {
        self.failure.read().is_some()
    }

    /// Runs work of this replica, which fails if that panics.
    pub fn guard<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> Option<T> {
        let fail = |panic| self.fail(format_args!("internal error ({panic})"));
        fatal::contain(work).map_err(fail).ok()
    }

    /// Evaluates a command. After `None` the caller must undo it, and reply with [`PANICKED`].
    pub(super) fn guard_command<T>(
        &self,
        command: &Command,
        evaluate: impl FnOnce() -> T,
    ) -> Option<T> {
        let report = |panic| {
            if self.tenant.effort.note_panic(Instant::now()) {
                let (partition, tenant, command) = (self.id, self.tenant.id, command.spec.name);
                tracing::error!(%partition, %tenant, command, "a command has failed: {panic}");
            }
        };
        fatal::contain(evaluate).map_err(report).ok()
    }
}
