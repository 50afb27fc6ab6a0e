//! Evaluation: the leader runs each command once, and replicates only what it wrote.
//!
//! A batch is checked against the replies that [`sessions`] has cached, and then [`evaluation`] runs its
//! commands into the [`pending`] writes. The other modules each keep one kind of the leader's state.
//!
//! Invariant: no reply leaves before everything that it saw or wrote is committed.

mod background;
mod claims;
mod evaluation;
mod eviction;
mod pending;
mod proposal;
mod registry;
mod sessions;
mod waiters;

use std::cell::Cell;

use bytes::Bytes;
use roost_engine::{Catalog, Connections, Context, Effects, Reclaimer, View};
use roost_proto::node::request::Purpose;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Proposal, ReplicaState};
use roost_proto::{Batch, MemberId, RequestUnits};
use roost_redis::Subscription;
use roost_redis::slot::{Slot, SlotRange};
use roost_runtime::clock::unix_time;
use roost_runtime::failpoint;
use roost_runtime::time::Instant;

use self::background::Background;
use self::evaluation::{Evaluated, Evaluation};
use self::eviction::Eviction;
pub use self::eviction::size_bytes;
pub use self::pending::MAX_ENTRY_BYTES;
use self::pending::PendingWrites;
pub use self::proposal::{Held, PendingProposal};
use self::registry::ProxyRegistry;
use self::sessions::{Admission, Sessions};
use self::waiters::Waiters;
use super::answers::price;
use super::caller::{Caller, Served};
use super::pubsub::{Backlog, Listeners};
use super::shared::Shared;
use super::split::{Splitting, misrouted};
use super::watches::Watches;

/// How a batch is to be run.
#[derive(Clone, Copy)]
pub struct RunOptions<'a> {
    pub state: &'a ReplicaState,
    /// If not, it may be deferred behind woken waiters.
    pub must_run: bool,
    /// Present in a cycle, where nothing may block.
    pub deadline: Option<Instant>,
    pub now: Instant,
}

/// One bounded piece of background work.
enum Step {
    PrepareSplit,
    Reclaim,
    Evict { policy: roost_redis::Eviction, bytes: u64 },
}

/// Those who WATCH keys or subscribe to channels.
pub struct Observers {
    pub watches: Watches,
    pub listeners: Listeners,
}

pub struct Leader {
    pub term: u64,
    /// Requests before this mark of the inbox came while this replica certainly led.
    pub confirmed_mark: u64,
    pub pending: PendingWrites,
    sessions: Sessions,
    pub observers: Observers,
    registry: ProxyRegistry,
    pub waiters: Waiters,
    reclaimer: Reclaimer,
    background: Background,
    eviction: Eviction,
    splitting: Splitting,
    /// How far the batch that was interrupted has come.
    interrupted: Option<Box<Evaluation>>,
    /// Until then no script is tried in the cycle.
    scripts_are_slow_until: Instant,
    /// When its latest batch ended.
    pub last_evaluated: Instant,
}

impl Leader {
    /// Blocks.
    pub fn new(
        term: u64,
        first_serial: u64,
        partition: &Shared,
        watches: Watches,
        now: Instant,
    ) -> Self {
        let pending = PendingWrites::new(partition.store.catalog(), first_serial);
        Self {
            term,
            confirmed_mark: 0,
            sessions: Sessions::load(partition.store.state_records(&Sessions::range()), now),
            observers: Observers { watches, listeners: Listeners::default() },
            waiters: Waiters::default(),
            reclaimer: Reclaimer::new(&pending.catalog, partition.descriptor().slots),
            background: Background::new(now),
            eviction: Eviction::default(),
            splitting: Splitting::No,
            interrupted: None,
            scripts_are_slow_until: now,
            last_evaluated: now,
            registry: ProxyRegistry::load(partition.id, &partition.store.engine_view(), now),
            pending,
        }
    }

    /// Whether the open proposal can take another command.
    pub fn has_room(&self) -> bool {
        self.pending.has_room() && !self.splitting.is_imminent()
    }

    pub fn evaluate(
        &mut self,
        partition: &Shared,
        batch: &Batch,
        caller: Caller,
        backlog: &Backlog,
        options: RunOptions,
    ) -> Served {
        let RunOptions { state, now, .. } = options;
        let purpose = batch.purpose.as_deref();
        // These try a waiter's command, or look through old messages.
        let may_be_long = matches!(purpose, Some(Purpose::Wait(_) | Purpose::Listen(_)));
        if may_be_long && options.deadline.is_some() {
            return Served::interrupted(caller);
        }
        let mut served = Served::CONTROL;
        if let Some(Purpose::Resume(waiter) | Purpose::Cancel(waiter)) = purpose {
            self.waiters.remove(*waiter);
        }
        match purpose {
            None | Some(Purpose::Resume(_)) if batch.runs_commands() => {
                // A woken waiter that was held up might pop for a client that has left meanwhile.
                let options =
                    RunOptions { must_run: options.must_run || purpose.is_some(), ..options };
                served = self.run_once(partition, batch, caller, options);
            }
            Some(Purpose::Wait(_) | Purpose::Listen(_)) if batch.epoch != state.epoch => {
                caller.send(misrouted(partition.id, state, batch.epoch));
            }
            Some(Purpose::Wait(wait)) => self.waiters.add(batch, wait, caller.answer),
            Some(Purpose::Listen(listen)) => self.listen(listen, caller.answer, backlog, now),
            _ => caller.send(Outcome::acknowledged()),
        }
        self.wake_waiters(partition);
        served
    }

    /// Runs a batch, unless it has run before or is not this partition's to run.
    fn run_once(
        &mut self,
        partition: &Shared,
        batch: &Batch,
        mut caller: Caller,
        options: RunOptions,
    ) -> Served {
        let state = options.state;
        // Cached replies come before the epoch: a retry must learn that it ran before the split.
        let refusal = match batch.request_id.map(|id| self.sessions.admit(&id, options.now)) {
            Some(Admission::Repeat(replies)) => {
                // The first attempt may be in any pending proposal.
                self.pending.answer(caller, *replies, self.pending.on_newest());
                return Served::CONTROL;
            }
            Some(Admission::TooLate) => Some(Outcome::undecided(None)),
            _ if batch.epoch < state.epoch && failpoint::is_planted("run-in-old-epoch") => None,
            _ if batch.epoch != state.epoch => Some(misrouted(partition.id, state, batch.epoch)),
            _ if !has_own_keys(partition, batch) => Some(Outcome::refused(None)),
            _ => None,
        };
        if let Some(refusal) = refusal {
            caller.send(refusal);
            return Served::CONTROL;
        }

        let grant = caller.grant.take().map(|grant| *grant);
        let Evaluated { mut replies, logged, mut dependency, work } =
            match self.run(partition, batch, options, grant) {
                Ok(evaluated) => evaluated,
                Err((needs, work)) => return Served::Postponed { caller, needs, work },
            };
        // Even if nothing was written, another attempt might find something to write.
        if let Some(id) = batch.request_id.filter(|it| logged > 0 || !it.is_only_attempt()) {
            let cached_bytes = self.sessions.record(&id, &mut replies, logged);
            partition.tenant.disk.spend(cached_bytes);
            dependency = self.pending.on_open();
        }
        let cost = replies.cost();
        self.last_evaluated = Instant::now();
        let disk_us = partition.settle_disk_time();
        caller.end_evaluation(&partition.tenant.stats, &replies, disk_us, self.last_evaluated);
        self.pending.answer(caller, replies, dependency);
        Served::Done { cost, work }
    }

    /// Runs one step of background work into the open proposal. Returns its cost, and whether it wrote.
    fn step(&mut self, partition: &Shared, step: Step) -> (RequestUnits, bool) {
        let settings = partition.settings();
        let context = Context {
            tracks_keys: self.tracks_keys(),
            ..partition.context(&settings, unix_time())
        };
        let run = |view: &dyn View, catalog: &mut Catalog| match step {
            Step::PrepareSplit => self.splitting.step(view, catalog, context),
            Step::Reclaim => self.reclaimer.step(view, catalog, context),
            Step::Evict { policy, bytes } => {
                self.eviction.evictor.evict(view, catalog, context, policy, bytes)
            }
        };
        let effects = self.pending.read(&partition.store, &Cell::default(), run);
        effects
            .changes
            .iter()
            .for_each(|(key, _)| failpoint::panic_point("panic-in-background", key));
        (price(&effects, 0, 0, 1), self.write(partition, effects, context.now_ms))
    }

    fn tracks_keys(&self) -> bool {
        !self.waiters.is_empty() || !self.observers.watches.is_empty()
    }

    /// Adds effects to the open proposal, and says whether there were any.
    fn write(&mut self, partition: &Shared, mut effects: Effects, now_ms: u64) -> bool {
        partition.tenant.note_written(effects.changes.written_bytes);
        self.splitting.observe(&mut effects);
        self.reclaimer.observe(&effects);
        if !effects.big_keys.is_empty() || !effects.touched_tables.is_empty() {
            partition.tenant.big_keys.lock().observe(&effects, Instant::now());
        }
        self.eviction.evictor.observe(&effects, now_ms);
        self.observers.watches.observe(&mut effects);
        self.waiters.observe(&effects);
        self.pending.write(effects)
    }

    fn wake_waiters(&mut self, partition: &Shared) {
        if self.waiters.has_ready() {
            let settings = partition.settings();
            self.pending.read(&partition.store, &Cell::default(), |view, catalog| {
                self.waiters.wake(view, catalog, partition.context(&settings, unix_time()));
            });
        }
    }

    /// Turns the open proposal into an entry, if it has anything and there is room in flight.
    pub fn close_proposal(&mut self, partition: &Shared) -> Option<Proposal> {
        assert!(self.interrupted.is_none(), "writes and their replies share a proposal");
        if self.pending.open.data.is_empty()
            && let Some(split) = self.splitting.finish_if_ready(&mut self.pending.catalog)
        {
            self.pending.open.split_point = Some(split);
        }
        self.pending.can_close().then(|| {
            self.sessions.write_out(&mut self.pending.open.state);
            Proposal { term: self.term, ..self.pending.close(&partition.store) }
        })
    }

    /// Waiters and proxies are sent back, to learn of the new epoch. Waiters keep their places in line.
    pub fn continue_after_split(&mut self, slots: SlotRange) {
        self.splitting = Splitting::No;
        self.reclaimer = Reclaimer::new(&self.pending.catalog, slots);
        std::mem::take(&mut self.waiters).abandon(None);
        self.observers.listeners.release_held();
        self.registry.waiting.clear();
    }

    pub fn abandon(mut self, successor: Option<MemberId>) {
        self.pending.abandon(successor);
        self.waiters.abandon(successor);
        self.observers.listeners.release_held();
    }
}

impl Connections for Observers {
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

/// A key outside the partition's slots would be written into another replica's share of the store.
fn has_own_keys(partition: &Shared, batch: &Batch) -> bool {
    let slots = partition.descriptor().slots;
    let mut keys = batch.commands.iter().flat_map(|command| command.keys());
    slots == SlotRange::ALL || keys.all(|key| slots.contains(Slot::of(key)))
}
