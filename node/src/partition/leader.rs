//! Evaluation: the leader runs each command once, and replicates only what it wrote.
//!
//! Invariant: no reply leaves before everything that it saw or wrote is committed.

use std::cell::Cell;
use std::time::{Duration, Instant};

use bytes::Bytes;
use roost_cache::WARMED_KEYS;
use roost_engine::{Audience, Context, Effects, Reclaimer};
use roost_proto::node::request::Purpose;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Blocked, ReplicaState, Replies, Round};
use roost_proto::{Batch, MemberId, RequestUnits, fatal, unix_time};
use roost_redis::Subscription;
use roost_redis::slot::{Slot, SlotRange};
use roost_redis::table::{Access, Keys};

use super::Partition;
use super::answers::Answers;
use super::caller::Caller;
use super::chores::Chores;
use super::eviction::{self, Eviction};
use super::failure::PANICKED;
use super::listeners::{Backlog, Listeners};
use super::pending::Basis;
use super::sessions::{Admission, Sessions};
use super::split::{self, Splitting};
use super::waiters::Waiters;
use super::watches::Watches;
use super::workspace::Workspace;

/// What this node spends on a request that runs no command.
const ERRAND_WORK: RequestUnits = RequestUnits(250);

pub struct Onlookers {
    pub watches: Watches,
    pub listeners: Listeners,
}

pub struct Leader {
    pub term: u64,
    /// Requests before this mark of the inbox came while this replica certainly led.
    pub confirmed_mark: u64,
    pub workspace: Workspace,
    pub sessions: Sessions,
    pub onlookers: Onlookers,
    pub waiters: Waiters,
    pub reclaimer: Reclaimer,
    pub chores: Chores,
    pub eviction: Eviction,
    pub splitting: Splitting,
}

impl Leader {
    pub fn new(term: u64, partition: &Partition, watches: Watches) -> Self {
        let (workspace, now) = (Workspace::new(&partition.store), Instant::now());
        Self {
            term,
            confirmed_mark: 0,
            sessions: Sessions::load(&partition.store.state(), now),
            onlookers: Onlookers { watches, listeners: Listeners::default() },
            waiters: Waiters::default(),
            reclaimer: Reclaimer::new(&workspace.catalog, partition.shape().slots),
            chores: Chores::new(now),
            eviction: Eviction::default(),
            splitting: Splitting::No,
            workspace,
        }
    }

    pub fn awaits(&self, serial: u64) -> bool {
        self.workspace.in_flight_serial == Some(serial)
    }

    /// Whether the open round can take another command.
    pub fn has_room(&self) -> bool {
        self.workspace.has_room() && !self.splitting.is_imminent()
    }

    /// Keys and bytes.
    pub fn totals(&self) -> (u64, u64) {
        let tables = self.workspace.committed_catalog.tables().iter();
        tables.fold((0, 0), |(keys, bytes), table| (keys + table.keys, bytes + table.bytes))
    }

    /// Returns what it cost the tenant, and what it cost this node.
    pub fn evaluate(
        &mut self,
        partition: &Partition,
        state: &ReplicaState,
        batch: &Batch,
        caller: Caller,
        backlog: &Backlog,
    ) -> (RequestUnits, RequestUnits) {
        let mut spent = (RequestUnits::default(), ERRAND_WORK);
        if let Some(Purpose::Resume(waiter) | Purpose::Cancel(waiter)) = batch.purpose.as_deref() {
            self.waiters.remove(*waiter);
        }
        match batch.purpose.as_deref() {
            None | Some(Purpose::Resume(_)) if batch.runs_commands() => {
                spent = self.run_once(partition, state, batch, caller).unwrap_or(spent);
            }
            Some(Purpose::Wait(_) | Purpose::Listen(_)) if batch.epoch != state.epoch => {
                caller.send(split::misrouted(partition.id, state, batch.epoch));
            }
            Some(Purpose::Wait(wait)) => self.waiters.add(batch, wait, caller.answer),
            Some(Purpose::Listen(listen)) => {
                self.onlookers.listeners.listen(listen, caller.answer, backlog, Instant::now())
            }
            _ => caller.send(Outcome::acknowledged()),
        }
        self.wake_waiters(partition);
        spent
    }

    /// `None` if it ran no command.
    fn run_once(
        &mut self,
        partition: &Partition,
        state: &ReplicaState,
        batch: &Batch,
        mut caller: Caller,
    ) -> Option<(RequestUnits, RequestUnits)> {
        // Receipts come before the epoch: a retry must learn that it ran before the split.
        let refusal = match batch.ticket.map(|ticket| self.sessions.admit(&ticket, Instant::now()))
        {
            Some(Admission::TooLate) => Outcome::undecided(None),
            Some(Admission::Repeat(replies)) => {
                // The first attempt may be in either pending round.
                self.workspace.answer(caller, *replies, self.workspace.newest_basis());
                return None;
            }
            _ if batch.epoch != state.epoch => split::misrouted(partition.id, state, batch.epoch),
            _ if !has_keys_within(batch, partition.shape().slots) => Outcome::refused(None),
            _ => {
                let (replies, mut basis, work) = self.run(partition, batch);
                // Recorded even if nothing was written: a late copy might find something to write.
                if let Some(ticket) = &batch.ticket {
                    self.sessions.record(ticket, replies.clone());
                    basis = Basis::Open;
                }
                let cost = replies.cost();
                caller.end_evaluation(partition, &replies);
                self.workspace.answer(caller, replies, basis);
                return Some((cost, work));
            }
        };
        caller.send(refusal);
        None
    }

    fn run(&mut self, partition: &Partition, batch: &Batch) -> (Replies, Basis, RequestUnits) {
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
            self.warm_from(nth, partition, batch);
            // A command without keys may report the catalog's counts.
            if matches!(command.spec.keys, Keys::None) {
                seen.set(seen.get().max(self.workspace.newest_basis()));
            }
            let writes = command.spec.access == Access::Write;
            let is_disk_full = writes && eviction::is_disk_full(partition);
            let is_full = is_disk_full
                || allowance.filter(|_| writes).is_some_and(|allowance| {
                    !self.make_room(
                        partition,
                        &settings,
                        allowance,
                        command.size_bytes(),
                        &mut answers.work,
                    )
                });
            let context = Context {
                is_full,
                is_disk_full,
                tracks_keys: self.tracks_keys(),
                audience: &self.onlookers,
                ..base
            };
            let ceiling = is_disk_full.then_some(0).or(allowance
                .filter(|_| is_full)
                .map(|allowance| eviction::ceiling(allowance, &settings)));
            let catalog_before = self.workspace.catalog.clone();
            let evaluated = partition.guard_command(command, || {
                self.workspace.read(&partition.store, &seen, |view, catalog| match ceiling {
                    None => roost_engine::execute(view, catalog, context, command),
                    Some(ceiling) => {
                        eviction::execute_below(ceiling, view, catalog, context, command)
                    }
                })
            });
            let (reply, mut effects) = evaluated.unwrap_or_else(|| {
                self.workspace.catalog = catalog_before;
                (PANICKED, Effects::default())
            });
            let publishing = self.onlookers.listeners.price(&effects.messages);
            answers.push(command, &reply, &effects, publishing);
            blocked = effects.blocked.take().map(|blocked| to_wire(blocked, now).into());
            self.chores.note_written(effects.changes.records().len());
            if self.write(partition, effects, base.now_ms) {
                seen.set(Basis::Open);
            }
            if blocked.is_some() || answers.is_full() || !self.workspace.has_room() {
                break;
            }
        }
        let work = answers.work;
        (Replies { blocked, ..answers.finish() }, seen.get(), work)
    }

    /// Comes before each command of a pipeline, whose lookups would otherwise each wait for memory.
    pub fn warm_from(&self, nth: usize, partition: &Partition, batch: &Batch) {
        const FEWEST: usize = 4;
        if nth.is_multiple_of(WARMED_KEYS)
            && let [first, .., last] = &batch.commands[nth..]
            && batch.commands.len() - nth >= FEWEST
            && first.keys().next() != last.keys().next()
            && let Some(table) = self.workspace.catalog.table(batch.table)
        {
            let names =
                batch.commands[nth..].iter().take(WARMED_KEYS).filter_map(|it| it.keys().next());
            let mut keys = Vec::with_capacity(WARMED_KEYS);
            // A panic is met again by the command that causes it, and fails only that.
            let _ = fatal::contain(|| keys.extend(names.map(|it| table.keyspace.value_key(it))));
            partition.store.warm(&keys);
        }
    }

    pub fn tracks_keys(&self) -> bool {
        !self.waiters.is_empty() || !self.onlookers.watches.is_empty()
    }

    /// Keeps track of which keys are big, and which are in use.
    pub fn note_reads(&mut self, partition: &Partition, effects: &Effects, now_ms: u64) {
        if !effects.big_keys.is_empty() || !effects.touched_tables.is_empty() {
            partition.tenant.big_keys.lock().observe(effects, Instant::now());
        }
        self.eviction.observe(effects, now_ms);
    }

    /// Adds effects to the open round, and says whether there were any.
    pub fn write(&mut self, partition: &Partition, mut effects: Effects, now_ms: u64) -> bool {
        partition.tenant.disk.spend(effects.changes.written_bytes);
        self.splitting.observe(&mut effects);
        self.reclaimer.observe(&effects);
        self.note_reads(partition, &effects, now_ms);
        self.onlookers.watches.observe(&mut effects);
        self.waiters.observe(&effects);
        self.workspace.write(effects)
    }

    pub fn wake_waiters(&mut self, partition: &Partition) {
        if self.waiters.is_stirred() {
            let settings = partition.settings();
            self.workspace.read(&partition.store, &Cell::new(Basis::Open), |view, catalog| {
                self.waiters.wake(view, catalog, partition.context(&settings, unix_time()));
            });
        }
    }

    /// Turns the open round into an entry, if it has anything and no other is in flight.
    pub fn close_round(&mut self, serial: u64) -> Option<Round> {
        self.splitting.cut_if_ready(&mut self.workspace);
        self.workspace.can_close().then(|| {
            self.sessions.write_out(&mut self.workspace.open.state);
            Round { term: self.term, ..self.workspace.close(serial) }
        })
    }

    pub fn abandon(mut self, successor: Option<MemberId>) {
        self.workspace.abandon(successor);
        self.waiters.abandon(successor);
        self.onlookers.listeners.refuse_held(successor);
    }
}

impl Audience for Onlookers {
    fn watch_token(&self, table: u8, key: &[u8]) -> Option<u64> {
        self.watches.token(table, key)
    }

    fn subscriptions(&self, kind: Subscription, visit: &mut dyn FnMut(&Bytes, u64)) {
        self.listeners.counts(kind).flatten().for_each(|(name, &count)| visit(name, count));
    }

    fn subscribers(&self, kind: Subscription, name: &[u8]) -> u64 {
        self.listeners.counts(kind).filter_map(|counts| counts.get(name)).sum()
    }
}

/// A key outside would be written into another replica's share of the store.
pub fn has_keys_within(batch: &Batch, slots: SlotRange) -> bool {
    let mut keys = batch.commands.iter().flat_map(|command| command.keys());
    slots == SlotRange::ALL || keys.all(|key| slots.contains(Slot::of(key)))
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
