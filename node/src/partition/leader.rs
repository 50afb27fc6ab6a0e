//! Evaluation: the leader runs each command once, and replicates only what it wrote.
//!
//! Invariant: no reply leaves before everything that it saw or wrote is committed.

use std::cell::Cell;

use bytes::Bytes;
use roost_cache::WARMED_KEYS;
use roost_engine::{Audience, Effects, Reclaimer, TableKey};
use roost_proto::node::request::Purpose;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Proposal, ReplicaState};
use roost_proto::{Batch, MemberId, RequestUnits};
use roost_redis::Subscription;
use roost_redis::slot::{Slot, SlotRange};
use roost_runtime::clock::unix_time;
use roost_runtime::fatal;
use roost_runtime::time::Instant;
use smallvec::SmallVec;

use super::caller::Caller;
use super::chores::Chores;
use super::evaluation::{Evaluated, Evaluation, Stopped};
use super::eviction::Eviction;
use super::listeners::{Backlog, Listeners};
use super::pending::{PendingWrites, stored_catalog};
use super::roster::Roster;
use super::sessions::{Admission, Sessions};
use super::split::Splitting;
use super::waiters::Waiters;
use super::watches::Watches;
use super::{Shared, split};

/// What became of a request. `work` is what it cost this node, and `cost` what it cost the tenant.
pub enum Served {
    Done {
        cost: RequestUnits,
        work: RequestUnits,
    },
    /// Nothing of it has run. It must come again once no waiter has a claim on `key`.
    Deferred {
        caller: Caller,
        key: TableKey,
        work: RequestUnits,
    },
    /// Nothing of it has run. It must come again with a grant of `bytes`.
    Starved {
        caller: Caller,
        bytes: usize,
        work: RequestUnits,
    },
    /// It must come again on a thread, before anything else happens.
    Interrupted(Caller),
}

/// How a batch is to be run.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub state: &'a ReplicaState,
    /// Otherwise it may be deferred behind woken waiters.
    pub must_run: bool,
    /// Present in a cycle.
    pub deadline: Option<Instant>,
    pub now: Instant,
}

impl Served {
    /// A request that runs no command.
    pub const ERRAND: Self = Self::Done { cost: RequestUnits(0), work: RequestUnits(250) };
}

pub struct Onlookers {
    pub watches: Watches,
    pub listeners: Listeners,
}

pub struct Leader {
    pub term: u64,
    /// Requests before this mark of the inbox came while this replica certainly led.
    pub confirmed_mark: u64,
    pub pending: PendingWrites,
    pub sessions: Sessions,
    pub onlookers: Onlookers,
    pub roster: Roster,
    pub waiters: Waiters,
    pub reclaimer: Reclaimer,
    pub chores: Chores,
    pub eviction: Eviction,
    pub splitting: Splitting,
    /// How far the batch that was interrupted has come.
    pub interrupted: Option<Box<Evaluation>>,
    /// Until then no script is tried in the cycle.
    pub scripts_are_slow_until: Instant,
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
        let pending = PendingWrites::new(stored_catalog(&partition.store), first_serial);
        Self {
            term,
            confirmed_mark: 0,
            sessions: Sessions::load(partition.store.state_records(&Sessions::range()), now),
            onlookers: Onlookers { watches, listeners: Listeners::default() },
            waiters: Waiters::default(),
            reclaimer: Reclaimer::new(&pending.catalog, partition.shape().slots),
            chores: Chores::new(now),
            eviction: Eviction::default(),
            splitting: Splitting::No,
            interrupted: None,
            scripts_are_slow_until: now,
            last_evaluated: now,
            roster: Roster::load(partition.id, &partition.store.engine_view(), now),
            pending,
        }
    }

    /// Whether the open proposal can take another command.
    pub fn has_room(&self) -> bool {
        self.pending.has_room() && !self.splitting.is_imminent()
    }

    /// Keys and bytes.
    pub fn totals(&self) -> (u64, u64) {
        let tables = self.pending.committed_catalog.tables().iter();
        tables.fold((0, 0), |(keys, bytes), table| (keys + table.keys, bytes + table.bytes))
    }

    pub fn evaluate(
        &mut self,
        partition: &Shared,
        batch: &Batch,
        caller: Caller,
        backlog: &Backlog,
        terms: Terms,
    ) -> Served {
        let state = terms.state;
        // These try a waiter's command, or look through old messages.
        let may_be_long =
            matches!(batch.purpose.as_deref(), Some(Purpose::Wait(_) | Purpose::Listen(_)));
        if may_be_long && terms.deadline.is_some() {
            return Served::Interrupted(caller);
        }
        let mut served = Served::ERRAND;
        if let Some(Purpose::Resume(waiter) | Purpose::Cancel(waiter)) = batch.purpose.as_deref() {
            self.waiters.remove(*waiter);
        }
        match batch.purpose.as_deref() {
            None | Some(Purpose::Resume(_)) if batch.runs_commands() => {
                // A woken waiter that was held up might pop for a client that has left meanwhile.
                let must_run = terms.must_run || batch.purpose.is_some();
                served = self.run_once(partition, batch, caller, Terms { must_run, ..terms });
            }
            Some(Purpose::Wait(_) | Purpose::Listen(_)) if batch.epoch != state.epoch => {
                caller.send(split::misrouted(partition.id, state, batch.epoch));
            }
            Some(Purpose::Wait(wait)) => self.waiters.add(batch, wait, caller.answer),
            Some(Purpose::Listen(listen)) => self.listen(listen, caller.answer, backlog, terms.now),
            _ => caller.send(Outcome::acknowledged()),
        }
        self.wake_waiters(partition);
        served
    }

    fn run_once(
        &mut self,
        partition: &Shared,
        batch: &Batch,
        mut caller: Caller,
        terms: Terms,
    ) -> Served {
        let state = terms.state;
        // CachedReplies come before the epoch: a retry must learn that it ran before the split.
        let refusal = match batch
            .request_id
            .map(|request_id| self.sessions.admit(&request_id, terms.now))
        {
            Some(Admission::TooLate) => Outcome::undecided(None),
            Some(Admission::Repeat(replies)) => {
                // The first attempt may be in any pending proposal.
                self.pending.answer(caller, *replies, self.pending.on_newest());
                return Served::ERRAND;
            }
            _ if batch.epoch != state.epoch => split::misrouted(partition.id, state, batch.epoch),
            _ if !has_keys_within(batch, partition.shape().slots) => Outcome::refused(None),
            _ => {
                let grant = caller.grant.take().map(|grant| *grant);
                let Evaluated { mut replies, logged, mut dependency, work } =
                    match self.run(partition, batch, terms, grant) {
                        Ok(evaluated) => evaluated,
                        Err(Stopped::Claimed(key, work)) => {
                            return Served::Deferred { caller, key, work };
                        }
                        Err(Stopped::Starved(bytes, work)) => {
                            return Served::Starved { caller, bytes, work };
                        }
                        Err(Stopped::Interrupted) => return Served::Interrupted(caller),
                    };
                // Even if nothing was written, another attempt might find something to write.
                if let Some(request_id) =
                    batch.request_id.filter(|it| logged > 0 || !it.is_only_attempt())
                {
                    let receipt_bytes = self.sessions.record(&request_id, &mut replies, logged);
                    partition.tenant.disk.spend(receipt_bytes);
                    dependency = self.pending.on_open();
                }
                let cost = replies.cost();
                let ended = Instant::now();
                caller.end_evaluation(partition, &replies, ended);
                self.last_evaluated = ended;
                self.pending.answer(caller, replies, dependency);
                return Served::Done { cost, work };
            }
        };
        caller.send(refusal);
        Served::ERRAND
    }

    /// Comes before each command of a pipeline, whose lookups would otherwise each wait for memory.
    pub fn warm_from(&self, nth: usize, partition: &Shared, batch: &Batch) {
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

    pub fn tracks_keys(&self) -> bool {
        !self.waiters.is_empty() || !self.onlookers.watches.is_empty()
    }

    /// Keeps track of which keys are big, and which are in use.
    pub fn note_reads(&mut self, partition: &Shared, effects: &Effects, now_ms: u64) {
        if !effects.big_keys.is_empty() || !effects.touched_tables.is_empty() {
            partition.tenant.big_keys.lock().observe(effects, Instant::now());
        }
        self.eviction.observe(effects, now_ms);
    }

    /// Adds effects to the open proposal, and says whether there were any.
    pub fn write(&mut self, partition: &Shared, mut effects: Effects, now_ms: u64) -> bool {
        partition.tenant.note_written(effects.changes.written_bytes);
        self.splitting.observe(&mut effects);
        self.reclaimer.observe(&effects);
        self.note_reads(partition, &effects, now_ms);
        self.onlookers.watches.observe(&mut effects);
        self.waiters.observe(&effects);
        self.pending.write(effects)
    }

    pub fn wake_waiters(&mut self, partition: &Shared) {
        if self.waiters.is_stirred() {
            let settings = partition.settings();
            self.pending.read(&partition.store, &Cell::default(), |view, catalog| {
                self.waiters.wake(view, catalog, partition.context(&settings, unix_time()));
            });
        }
    }

    /// Turns the open proposal into an entry, if it has anything and there is room in flight.
    pub fn close_proposal(&mut self, partition: &Shared) -> Option<Proposal> {
        assert!(self.interrupted.is_none(), "a batch's writes and its receipt share a proposal");
        self.splitting.cut_if_ready(&mut self.pending);
        self.pending.can_close().then(|| {
            self.sessions.write_out(&mut self.pending.open.state);
            Proposal { term: self.term, ..self.pending.close(&partition.store) }
        })
    }

    pub fn abandon(mut self, successor: Option<MemberId>) {
        self.pending.abandon(successor);
        self.waiters.abandon(successor);
        self.onlookers.listeners.release_held();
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
