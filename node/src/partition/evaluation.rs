//! Runs one batch's commands into the open round.
//!
//! Invariant: a command's effects are added to the round whole or not at all. Until then it has changed
//! only the catalog, so putting that back undoes it.

use std::cell::Cell;
use std::time::Duration;

use bytes::Bytes;
use roost_engine::{Catalog, Context, Effects, TableKey, View};
use roost_proto::node::{Blocked, Replies};
use roost_proto::{Batch, RequestUnits, unix_time};
use roost_redis::Reply;
use roost_redis::table::{Access, Command, Keys};

use super::Partition;
use super::answers::{Answers, price};
use super::claims::OwedKeys;
use super::eviction;
use super::failure::PANICKED;
use super::leader::Leader;
use super::pending::Basis;
use super::workspace::max_command_bytes;
use crate::meter;

const TOO_LARGE: Reply = Reply::Error(Bytes::from_static(
    b"ERR the command's writes and reply are too large for one log entry; nothing was changed. \
      Split it into several commands",
));

pub struct Evaluated {
    pub replies: Replies,
    /// How many of them a retry needs.
    pub logged: usize,
    pub basis: Basis,
    /// What it cost this node.
    pub work: RequestUnits,
}

impl Leader {
    /// Fails, with the key and the work, if its first command must wait for a waiter's claim. A later
    /// one that must ends the batch.
    pub(super) fn run(
        &mut self,
        partition: &Partition,
        batch: &Batch,
        must_run: bool,
    ) -> Result<Evaluated, (TableKey, RequestUnits)> {
        let (settings, now) = (partition.settings(), unix_time());
        let base = Context {
            table: batch.table,
            protocol: batch.protocol,
            has_waited: batch.purpose.is_some(),
            max_read_bytes: batch.max_read_bytes(),
            tracks_use: settings.eviction.needs_use(),
            ..partition.context(&settings, now)
        };
        let allowance = self.storage_allowance(partition, &settings);
        let (seen, mut blocked) = (Cell::new(Basis::Committed), None);
        let mut answers = Answers::new(batch, settings.replicas, base.now_ms);
        for (nth, command) in batch.commands.iter().enumerate() {
            let writes = command.spec.access == Access::Write;
            if writes && !answers.may_log_more() {
                break;
            }
            self.warm_from(nth, partition, batch);
            // A command without keys may report the catalog's counts.
            if matches!(command.spec.keys, Keys::None) {
                seen.set(seen.get().max(self.workspace.newest_basis()));
            }
            let is_disk_full = writes && eviction::is_disk_full(partition);
            let is_full = is_disk_full
                || allowance.filter(|_| writes).is_some_and(|allowance| {
                    let size_bytes = command.size_bytes();
                    !self.make_room(partition, &settings, allowance, size_bytes, &mut answers.work)
                });
            let ceiling = is_disk_full.then_some(0).or(allowance
                .filter(|_| is_full)
                .map(|allowance| eviction::ceiling(allowance, &settings)));
            let context = Context { is_full, is_disk_full, ..base };

            let before = self.workspace.catalog.clone();
            let heeds_claims =
                !(must_run && nth == 0) && self.waiters.may_object_to(batch.table, command);
            let owed_keys = heeds_claims.then(|| OwedKeys::new(&before));
            let evaluated =
                self.execute(partition, command, context, ceiling, &seen, owed_keys.as_ref());
            let (reply, mut effects) = evaluated.unwrap_or_else(|| {
                self.workspace.catalog = before.clone();
                (PANICKED, Effects::default())
            });
            if let Some(key) = owed_keys.and_then(|it| self.find_conflict(partition, it, &effects))
            {
                self.workspace.catalog = before;
                answers.work += price(&effects, meter::take().missed_bytes, 0, 1);
                if nth == 0 {
                    return Err((key, answers.work));
                }
                break;
            }
            if answers.encode(&reply) + effects.entry_bytes() > max_command_bytes() {
                answers.replace(&TOO_LARGE);
                self.workspace.catalog = before.clone();
                effects = without_changes(&effects);
            }
            // A read changes only by deleting expired keys, which it may do again.
            let has_changed =
                writes && (effects.entry_bytes() > 0 || self.workspace.catalog != before);
            let publishing = self.onlookers.listeners.price(&effects.messages);
            answers.book(command, &effects, has_changed, publishing);
            blocked = effects.blocked.take().map(|blocked| to_wire(blocked, now).into());
            self.chores.note_written(effects.changes.records().len());
            if self.write(partition, effects, base.now_ms) {
                seen.set(Basis::Open);
            }
            if blocked.is_some() || answers.is_full() || !self.workspace.has_room() {
                break;
            }
        }
        let (logged, work) = (answers.logged_count(), answers.work);
        let replies = Replies { blocked, ..answers.finish() };
        Ok(Evaluated { replies, logged, basis: seen.get(), work })
    }

    /// `None` if it panicked.
    fn execute(
        &mut self,
        partition: &Partition,
        command: &Command,
        context: Context,
        ceiling: Option<u64>,
        seen: &Cell<Basis>,
        owed_keys: Option<&OwedKeys>,
    ) -> Option<(Reply, Effects)> {
        let context =
            Context { tracks_keys: self.tracks_keys(), audience: &self.onlookers, ..context };
        let execute = |view: &dyn View, catalog: &mut Catalog| match ceiling {
            None => roost_engine::execute(view, catalog, context, command),
            Some(ceiling) => eviction::execute_below(ceiling, view, catalog, context, command),
        };
        partition.guard_command(command, || {
            self.workspace.read(&partition.store, seen, |view, catalog| match owed_keys {
                None => execute(view, catalog),
                Some(keys) => execute(&keys.noting_reads(view, &self.waiters), catalog),
            })
        })
    }
}

/// What is left of a command that is undone: the work that it is charged for.
fn without_changes(effects: &Effects) -> Effects {
    let mut undone = Effects::default();
    undone.read_bytes = effects.read_bytes;
    undone.elements = effects.elements;
    undone.script_time = effects.script_time;
    undone
}

fn to_wire(blocked: roost_engine::Blocked, now: Duration) -> Blocked {
    Blocked {
        keys: blocked.keys,
        timeout_ms: blocked
            .timeout
            .map(|timeout| timeout.as_millis().try_into().unwrap_or(u64::MAX)),
        retry_args: blocked.retry_args.unwrap_or_default(),
        takes_any: blocked.takes_any,
        since_us: now.as_micros() as u64,
    }
}
