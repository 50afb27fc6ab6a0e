//! What a fault stops: one command, or one replica.
//!
//! A command that panics is undone and gets an error. That is a reply like any other, so no proxy
//! takes the command to another replica.
//!
//! Anything else that goes wrong in a partition stops its replica, and so does damage that a command
//! meets:
//!
//! 1. From its next time slice on it refuses requests and applies nothing. Its store stays as it was.
//! 2. The node hands its leadership over, stops its Raft group, and reports the reason.
//! 3. It stays so until it is fetched again (`node/repair.rs`), the map removes it, or the node restarts.
//!
//! Invariant: between the first two steps Raft takes the skipped entries for applied. So the failure
//! is set before any is skipped, and whatever relies on Raft's applied index checks for one.

use bytes::Bytes;
use roost_engine::{Interrupted, briefly};
use roost_redis::Reply;
use roost_redis::table::Command;
use roost_runtime::fatal;
use roost_runtime::time::Instant;

use super::Shared;
use crate::store::{has_met_damage, take_met_damage};

#[derive(Clone)]
pub struct Failure {
    pub reason: String,
    /// Otherwise it is a fault of Roost's own.
    pub is_damage: bool,
}

pub const PANICKED: Reply = Reply::Error(Bytes::from_static(
    b"ERR internal error in this command; nothing was changed. Tell your operator: the node's log \
      has the cause",
));

impl Shared {
    /// Stops this replica, and no other. Works from any thread, in a time slice too. The first reason
    /// stands.
    fn fail(&self, reason: String, is_damage: bool) {
        {
            let mut failure = self.failure.write();
            if failure.is_some() {
                return;
            }
            *failure = Some(Failure { reason: reason.clone(), is_damage });
        }
        let partition = self.id;
        let tenant = self.tenant.id;
        tracing::error!(%partition, %tenant, "a replica has stopped: {reason}");
        self.pending_replicas.changed.notify_one();
    }

    /// Why it has stopped, if it has.
    pub fn failure(&self) -> Option<Failure> {
        self.failure.read().clone()
    }

    pub fn has_failed(&self) -> bool {
        self.failure.read().is_some()
    }

    /// Runs work of this replica, which fails if that panics or meets damage.
    pub fn guard<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let result = fatal::contain(work);
        if self.fail_if_damaged() {
            return None;
        }
        result.map_err(|panic| self.fail(format!("internal error ({panic})"), false)).ok()
    }

    /// Comes after work of this replica on this thread.
    pub fn fail_if_damaged(&self) -> bool {
        take_met_damage().map(|reason| self.fail(reason, true)).is_some()
    }

    /// Evaluates a command, briefly if there is a deadline. Unless that gives a value, the caller must
    /// undo the command. After `None` it replies with [`PANICKED`].
    pub fn guard_command<T>(
        &self,
        command: &Command,
        deadline: Option<Instant>,
        evaluate: impl FnOnce() -> T,
    ) -> Result<Option<T>, Interrupted> {
        let report = |panic| {
            // The command is not at fault, and another replica can run it. This unwinds to `guard`.
            assert!(!has_met_damage(), "{panic}");
            if self.tenant.stats.note_panic(Instant::now()) {
                let partition = self.id;
                let tenant = self.tenant.id;
                let command = command.spec.name;
                tracing::error!(%partition, %tenant, command, "a command has failed: {panic}");
            }
        };
        fatal::contain(|| briefly(deadline, evaluate)).map_err(report).ok().transpose()
    }
}
