//! Runs one batch's commands into the open proposal.
//!
//! Invariant: a command's effects are added to the proposal whole or not at all. Until then it has
//! changed only the catalog, so putting that back undoes it.

use std::cell::Cell;
use std::time::Duration;

use bytes::Bytes;
use roost_cache::WARMED_KEYS;
use roost_engine::{Catalog, Context, ENTRY_COPIES, Effects, Interrupted, View};
use roost_proto::node::{Blocked, Replies};
use roost_proto::{Batch, RequestUnits};
use roost_redis::table::{Access, Command, Keys};
use roost_redis::{Eviction as Policy, Reply};
use roost_runtime::clock::unix_time;
use roost_runtime::fatal;
use roost_runtime::time::Instant;
use roost_tenancy::memory::Grant;
use smallvec::SmallVec;

use super::claims::ClaimedKeys;
use super::pending::{Dependency, max_command_bytes};
use super::{Leader, RunOptions, eviction};
use crate::meter;
use crate::partition::answers::{Answers, price};
use crate::partition::caller::Need;
use crate::partition::reservation::Reservation;
use crate::partition::shared::{PANICKED, Shared};

const TOO_LARGE: Reply = Reply::Error(Bytes::from_static(
    b"ERR the command's writes and reply are too large for one log entry; nothing was changed. \
      Split it into several commands",
));

/// After a script that takes longer than this, its partition's scripts start on threads for
/// `SLOW_SCRIPT_PAUSE` times as long. So interrupted attempts take little of the cycle's time.
const SLOW_SCRIPT: Duration = Duration::from_micros(150);
const SLOW_SCRIPT_PAUSE: u32 = 20;

pub struct Evaluated {
    pub replies: Replies,
    /// How many of them a retry needs.
    pub logged: usize,
    pub dependency: Dependency,
    /// What it cost this node.
    pub work: RequestUnits,
}

/// A batch that is under way.
pub struct Evaluation {
    answers: Answers,
    /// The next command.
    nth: usize,
    seen: Cell<Dependency>,
    /// What its commands have added to the proposal.
    entry_bytes: usize,
}

/// How one command is to be run.
struct CommandOptions<'a> {
    context: Context<'a>,
    /// A script is undone if it leaves the partition larger than this.
    ceiling: Option<u64>,
    claimed_keys: Option<&'a ClaimedKeys<'a>>,
    deadline: Option<Instant>,
}

impl Leader {
    /// If its first command must wait, it fails with what that needs and the work done so far. A later
    /// command that must wait ends the batch instead. After [`Need::Thread`], the next call must be for
    /// the same batch, and goes on where this one stopped.
    pub(super) fn run(
        &mut self,
        partition: &Shared,
        batch: &Batch,
        options: RunOptions,
        grant: Option<Grant>,
    ) -> Result<Evaluated, (Need, RequestUnits)> {
        let RunOptions { must_run, deadline, now: started, .. } = options;
        let settings = partition.settings();
        let now = unix_time();
        let reservation = Reservation::new(partition, grant);
        let base = Context {
            table: batch.table,
            protocol: batch.protocol,
            has_waited: batch.purpose.is_some(),
            max_read_bytes: batch.max_read_bytes(),
            tracks_use: settings.eviction.needs_use(),
            memory: &reservation,
            ..partition.context(&settings, now)
        };
        let allowance = self.storage_allowance(partition, &settings);
        let Evaluation { mut answers, nth: first, seen, mut entry_bytes } =
            match self.interrupted.take() {
                Some(interrupted) => *interrupted,
                None => Evaluation {
                    answers: Answers::new(batch, settings.replicas, base.now_ms, started),
                    nth: 0,
                    entry_bytes: 0,
                    seen: Cell::default(),
                },
            };
        // The first command does not pay for earlier reads.
        meter::take();
        let mut blocked = None;
        for (nth, command) in batch.commands.iter().enumerate().skip(first) {
            let writes = command.spec.access == Access::Write;
            if writes && !answers.may_log_more() {
                break;
            }
            let may_evict = writes
                && settings.eviction != Policy::Never
                && allowance.is_some_and(|it| eviction::size_bytes(&self.pending.catalog) >= it);
            let may_be_slow = command.spec.runs_script && started < self.scripts_are_slow_until;
            let needs_thread = |deadline| may_evict || may_be_slow || answers.last_time > deadline;
            if deadline.is_some_and(needs_thread) {
                return Err(self.interrupt(Evaluation { answers, nth, seen, entry_bytes }));
            }

            self.warm_from(nth, partition, batch);
            // A script, or a command without keys, may report the catalog's counts.
            if matches!(command.spec.keys, Keys::None) || command.spec.runs_script {
                seen.set(seen.get().max(self.pending.on_newest()));
            }
            let is_disk_full = writes && eviction::is_disk_full(partition);
            let mut ceiling = is_disk_full.then_some(0);
            if writes
                && !is_disk_full
                && let Some(allowance) = allowance
                && !self.make_room(partition, &settings, allowance, command, &mut answers.work)
            {
                ceiling = Some(eviction::ceiling(allowance, &settings));
            }
            let context = Context { is_full: ceiling.is_some(), is_disk_full, ..base };

            let before = self.pending.catalog.clone();
            let heeds_claims =
                !(must_run && nth == 0) && self.waiters.may_conflict_with(batch.table, command);
            let claimed_keys = heeds_claims.then(|| ClaimedKeys::new(&before));
            let how =
                CommandOptions { context, ceiling, claimed_keys: claimed_keys.as_ref(), deadline };
            let evaluated = self.execute(partition, command, how, &seen);
            // Pricing its messages matches them against the patterns.
            let may_be_long = |effects: &Effects| {
                !effects.messages.is_empty() && self.observers.listeners.has_patterns()
            };
            let evaluated = match evaluated {
                Ok(Some((_, effects))) if deadline.is_some() && may_be_long(&effects) => None,
                evaluated => evaluated.ok(),
            };
            let Some(evaluated) = evaluated else {
                self.pending.catalog = before;
                return Err(self.interrupt(Evaluation { answers, nth, seen, entry_bytes }));
            };
            let (reply, mut effects) = evaluated.unwrap_or_else(|| {
                self.pending.catalog = before.clone();
                (PANICKED, Effects::default())
            });
            if effects.script_time > SLOW_SCRIPT && deadline.is_none() {
                self.scripts_are_slow_until =
                    Instant::now() + effects.script_time * SLOW_SCRIPT_PAUSE;
            }
            let need = if let Some(bytes) = effects.wanted_bytes {
                effects = without_changes(&effects);
                Some(Need::Memory(bytes))
            } else {
                let conflict =
                    claimed_keys.and_then(|it| self.find_conflict(partition, it, &effects));
                conflict.map(Need::Unclaimed)
            };
            if let Some(need) = need {
                self.pending.catalog = before;
                answers.work += price(&effects, meter::take().missed_bytes, 0, 1);
                if nth == 0 {
                    return Err((need, answers.work));
                }
                break;
            }

            let listeners = &self.observers.listeners;
            let publishing = listeners.price(&effects.messages);
            if !effects.messages.is_empty() && self.registry.has_heard_from_all(listeners) {
                effects.retain_messages(|message| listeners.may_want(message));
                // The registry may have a change that is not committed.
                seen.set(seen.get().max(self.registry.dependency));
            }
            if answers.encode(reply) + effects.entry_bytes() > max_command_bytes() {
                answers.replace(TOO_LARGE);
                self.pending.catalog = before.clone();
                effects = without_changes(&effects);
            }
            // A read changes nothing but expired keys, so a retry may run it again.
            let has_changed =
                writes && (effects.entry_bytes() > 0 || self.pending.catalog != before);
            entry_bytes += effects.entry_bytes();
            answers.book(command, &effects, has_changed, publishing);
            blocked = effects.blocked.take().map(|blocked| to_wire(blocked, now).into());
            self.background.written_records += effects.changes.len();
            if self.write(partition, effects, base.now_ms) {
                seen.set(self.pending.on_open());
            }
            if blocked.is_some() || answers.is_full() || !self.pending.has_room() {
                break;
            }
        }
        let Answers { logged, work, .. } = answers;
        let mut replies = Replies { blocked, ..answers.finish() };
        let grant = reservation.settle(&mut replies, ENTRY_COPIES * entry_bytes);
        self.pending.open.grants.extend(grant);
        Ok(Evaluated { replies, logged, dependency: seen.get(), work })
    }

    fn interrupt(&mut self, evaluation: Evaluation) -> (Need, RequestUnits) {
        self.interrupted = Some(Box::new(evaluation));
        (Need::Thread, RequestUnits::default())
    }

    /// Comes before each command of a pipeline, whose lookups would otherwise each wait for memory.
    fn warm_from(&self, nth: usize, partition: &Shared, batch: &Batch) {
        const FEWEST: usize = 4;
        if nth.is_multiple_of(WARMED_KEYS)
            && let [first, .., last] = &batch.commands[nth..]
            && batch.commands.len() - nth >= FEWEST
            && first.keys().next() != last.keys().next()
            && let Some(table) = self.pending.catalog.table(batch.table)
        {
            let names =
                batch.commands[nth..].iter().take(WARMED_KEYS).filter_map(|it| it.keys().next());
            let mut keys = SmallVec::<[_; WARMED_KEYS]>::new();
            // A panic is met again by the command that causes it, and fails only that.
            let _ = fatal::contain(|| keys.extend(names.map(|it| table.keyspace.value_key(it))));
            partition.store.warm(&keys);
        }
    }

    /// `None` if it panicked.
    fn execute(
        &mut self,
        partition: &Shared,
        command: &Command,
        CommandOptions { context, ceiling, claimed_keys, deadline }: CommandOptions,
        seen: &Cell<Dependency>,
    ) -> Result<Option<(Reply, Effects)>, Interrupted> {
        let context =
            Context { tracks_keys: self.tracks_keys(), audience: &self.observers, ..context };
        let execute = |view: &dyn View, catalog: &mut Catalog| match ceiling {
            None => roost_engine::execute(view, catalog, context, command),
            Some(ceiling) => eviction::execute_below(ceiling, view, catalog, context, command),
        };
        partition.guard_command(command, deadline, || {
            self.pending.read(&partition.store, seen, |view, catalog| match claimed_keys {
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
        timeout_ms: blocked.timeout.map(|it| it.as_millis().try_into().unwrap_or(u64::MAX)),
        retry_args: blocked.retry_args.unwrap_or_default(),
        takes_any: blocked.takes_any,
        since_us: now.as_micros() as u64,
    }
}
