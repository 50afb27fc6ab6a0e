//! One turn of a partition: apply what has committed, do the work that it was given the turn for,
//! and propose.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use prost::Message;
use roost_engine::TableKey;
use roost_proto::node::response::Outcome;
use roost_proto::node::{ReplicaState, Round};
use roost_proto::raft::Applied;
use roost_proto::{RequestUnits, fatal, unix_time};
use roost_raft::{Committed, Group};
use tempfile::TempPath;
use tokio::sync::oneshot;

use super::follower::Follower;
use super::inbox::Request;
use super::leader::{Leader, Served};
use super::listeners::Backlog;
use super::overlap::Overlap;
use super::watches::Watches;
use super::workspace::MAX_ENTRY_BYTES;
use super::{Dormant, Partition, Shape, apply};
use crate::fair::{self, Class, Demand, Spent, Work};
use crate::store::ReadAhead;

/// After this much evaluation, the scheduler chooses again.
const TURN: Duration = Duration::from_micros(500);

/// The most that gathered writes are expected to delay a commit.
const GATHERED_WORK: Duration = Duration::from_micros(150);

/// Keys that are read ahead in one turn, which then has longer to use them.
const READ_AHEAD_KEYS: usize = 256;
const READ_AHEAD_TURN: Duration = Duration::from_millis(4);

/// Well above a large batch. A round of many small writes must be applied in the queue that they
/// were evaluated in, or their tenant would lose its turns there meanwhile.
const LARGE_APPLY: RequestUnits = RequestUnits::whole(500);

pub enum Event {
    Attach(Arc<Group>),
    Detach(oneshot::Sender<()>),
    Salvage(oneshot::Sender<()>),
    Apply {
        entries: Vec<Committed>,
        applied: Applied,
        done: oneshot::Sender<()>,
    },
    Install {
        staged: TempPath,
        done: oneshot::Sender<()>,
    },
    ProposalFailed {
        serial: u64,
    },
    /// A majority did or did not confirm `term` after the requests before `mark` had come.
    Confirmation {
        term: u64,
        mark: u64,
        confirmed: bool,
    },
    /// A follower has applied all that was committed at this time, or has failed to find out.
    CaughtUp(Option<Instant>),
    Check(u64),
}

impl Event {
    pub fn work(&self) -> Work {
        match self {
            Self::Apply { entries, .. } if apply::cost(entries) > LARGE_APPLY => Work::LargeApply,
            Self::Install { .. } => Work::LargeApply,
            _ => Work::SmallApply,
        }
    }
}

pub struct Replica {
    pub(super) group: Option<Arc<Group>>,
    is_detached: bool,
    pub(super) is_salvaging: bool,
    pub(super) progress: ReplicaState,
    pub(super) leader: Option<Box<Leader>>,
    follower: Follower,
    /// Only a leader has one.
    pub(super) overlap: Option<Overlap>,
    /// Dropping it tells Raft that its entries are applied. It is kept here, so that a panic does not.
    pub(super) applying: Option<oneshot::Sender<()>>,
    pub(super) backlog: Backlog,
    /// From the parent's leader, for the child's first.
    inherited_watches: Option<Watches>,
    last_serial: u64,
    /// When this node wrote the last two rounds that it led, the latest first.
    pub(super) syncs: [Option<Range<Instant>>; 2],
    is_confirming: bool,
    /// By class: more than a quarter of its last turn's commands needed a file.
    is_cold: [bool; Class::ALL.len()],
    /// A moving average, for one command of a small write.
    time_per_write: Duration,
    /// Raft has elected it, but it has not applied its own first entry.
    is_leader_elect: bool,
    /// Its part of the tenant's buffered bytes, apart from the inbox's.
    held_bytes: u64,
}

impl Replica {
    pub fn new(Dormant { state, watches }: Dormant) -> Self {
        Self {
            group: None,
            is_detached: false,
            is_salvaging: false,
            backlog: Backlog::after(state.last_round),
            progress: state,
            leader: None,
            follower: Follower::default(),
            overlap: None,
            applying: None,
            inherited_watches: watches,
            last_serial: 0,
            syncs: Default::default(),
            is_confirming: false,
            is_cold: Default::default(),
            time_per_write: GATHERED_WORK,
            is_leader_elect: false,
            held_bytes: 0,
        }
    }

    /// The demand that it returns leaves out what is in the inbox.
    pub fn take_turn(
        &mut self,
        partition: &Arc<Partition>,
        events: Vec<Event>,
        work: Work,
        has_gathered: bool,
    ) -> Spent {
        let mut events = events.into_iter();
        let mut spent = None;
        if !partition.has_failed() {
            spent = partition.guard(|| self.work(partition, &mut events, work, has_gathered));
        }
        let spent = spent.unwrap_or_else(|| self.stay_stopped(partition, events));
        self.count_buffers(partition);
        spent
    }

    /// The turn of a replica that has failed. A panic may have left any of its state half changed.
    fn stay_stopped(
        &mut self,
        partition: &Arc<Partition>,
        mut events: impl Iterator<Item = Event>,
    ) -> Spent {
        self.group = None;
        self.is_leader_elect = false;
        self.applying = None;
        self.backlog = Backlog::after(self.progress.last_round);
        self.overlap.take().into_iter().for_each(Overlap::cancel);
        self.resign(partition);
        self.refuse_requests(partition, u64::MAX);
        while let Some(event) = events.next() {
            match event {
                Event::Salvage(_) => {
                    let stored = partition.guard(|| partition.store.progress()).flatten();
                    self.progress = stored.unwrap_or_else(|| self.progress.clone());
                    self.is_detached = false;
                    *partition.failure.write() = None;
                    let events = std::iter::once(event).chain(events).collect();
                    return self.take_turn(partition, events, Work::SmallApply, false);
                }
                Event::Install { .. } | Event::Detach(_) => drop(self.handle(partition, event)),
                _ => {}
            }
        }
        Spent { cost: RequestUnits::default(), demand: Demand::NOTHING }
    }

    fn work(
        &mut self,
        partition: &Arc<Partition>,
        events: impl Iterator<Item = Event>,
        work: Work,
        has_gathered: bool,
    ) -> Spent {
        if self.overlap.as_ref().is_some_and(Overlap::is_over) {
            self.finish_storing();
        }
        // Writes that have gathered go first, to be in the round that the commit lets go.
        let mut cost = RequestUnits::default();
        if has_gathered && work == Work::Requests(Class::SmallWrite) {
            self.take_up_role(partition);
            cost += self.serve(partition, Class::SmallWrite);
        }
        cost += events.map(|event| self.handle(partition, event)).sum();
        self.backlog.trim(Instant::now());
        self.take_up_role(partition);
        match work {
            Work::Requests(Class::SmallWrite) if has_gathered => {}
            Work::Requests(class) => cost += self.serve(partition, class),
            _ => {}
        }
        let mut demand = Demand::NOTHING;
        if let Some(leader) = &mut self.leader {
            cost += leader.do_chores(partition, &self.backlog, work);
        }
        self.propose(partition);
        if self
            .leader
            .as_ref()
            .is_some_and(|leader| leader.has_background_work(unix_time().as_millis() as u64))
        {
            demand |= Work::Background;
        }
        Spent { cost, demand }
    }

    /// Requests from this mark on must wait for an event.
    pub fn servable_mark(&self) -> u64 {
        match &self.leader {
            None if self.is_leader_elect => 0,
            Some(leader) if !leader.has_room() => 0,
            Some(leader) if self.is_confirming => leader.confirmed_mark,
            _ => u64::MAX,
        }
    }

    /// How many small writes may wait for the round in flight, if there is one.
    pub fn writes_to_gather(&self) -> usize {
        let is_in_flight = |leader: &Leader| leader.workspace.in_flight_serial.is_some();
        if !self.leader.as_deref().is_some_and(is_in_flight) {
            return 0;
        }
        (GATHERED_WORK.as_nanos() / self.time_per_write.as_nanos().max(1)) as usize
    }

    pub fn is_claimed(&self, key: &TableKey) -> bool {
        self.leader.as_ref().is_some_and(|leader| leader.waiters.claims_on(key) > 0)
    }

    pub fn is_due(&self, now: Instant, now_ms: u64) -> bool {
        self.backlog.has_stale(now)
            || self.overlap.is_some()
            || self.leader.as_ref().is_some_and(|leader| leader.is_due(now, now_ms))
    }

    fn handle(&mut self, partition: &Arc<Partition>, event: Event) -> RequestUnits {
        match event {
            _ if self.is_detached => {}
            Event::Attach(group) => self.group = Some(group),
            Event::Detach(done) => {
                self.resign(partition);
                (self.group, self.is_detached) = (None, true);
                drop(done);
            }
            Event::Salvage(done) => {
                self.resign(partition);
                (self.group, self.is_salvaging) = (None, true);
                drop(done);
            }
            Event::Apply { entries, applied, done } => {
                let cost = apply::cost(&entries);
                self.applying = Some(done);
                self.apply(partition, entries, applied);
                self.applying = None;
                return cost;
            }
            Event::Install { staged, done } => {
                self.resign(partition);
                // Raft drops its log once this returns, so it is neither skipped nor contained.
                let slots = partition.shape().slots;
                self.progress = fatal::uncontained(|| partition.store.install(staged, slots));
                self.backlog = Backlog::after(self.progress.last_round);
                *partition.shape.write() = Shape::of(&self.progress);
                partition.nursery.changed.notify_one();
                tracing::info!(partition = %partition.id, "installed a snapshot");
                drop(done);
            }
            Event::ProposalFailed { serial } => {
                if self.leader.as_ref().is_some_and(|leader| leader.awaits(serial)) {
                    self.resign(partition);
                }
            }
            Event::Confirmation { term, mark, confirmed } => {
                self.is_confirming = false;
                match self.leader.as_mut().filter(|leader| confirmed && leader.term == term) {
                    Some(leader) => leader.confirmed_mark = leader.confirmed_mark.max(mark),
                    None => self.refuse_requests(partition, mark),
                }
            }
            Event::CaughtUp(as_of) => self.follower.caught_up(as_of),
            Event::Check(id) => {
                self.leader.iter_mut().for_each(|leader| leader.workspace.open.checks.push(id))
            }
        }
        RequestUnits::default()
    }

    fn take_up_role(&mut self, partition: &Partition) {
        let term = self.group.as_ref().and_then(|group| group.leading_term());
        if self.leader.as_ref().is_some_and(|leader| Some(leader.term) != term) {
            self.resign(partition);
        }
        // Until its own first entry is applied, a leader may not have all that is committed.
        let applied_term = self.progress.applied.position.map(|position| position.term);
        if let Some(term) = term.filter(|_| self.leader.is_none() && applied_term == term) {
            tracing::info!(partition = %partition.id, term, "leading");
            partition.tenant.effort.elections.fetch_add(1, Ordering::Relaxed);
            // A watched key can have changed since the split only in a round.
            let watches = self.inherited_watches.take().filter(|_| self.progress.last_round == 0);
            self.leader = Some(Box::new(Leader::new(term, partition, watches.unwrap_or_default())));
        }
        self.is_leader_elect = term.is_some() && self.leader.is_none();
        let bypass = partition.tenant.settings.read().bypass_cache;
        partition.store.set_cache_use(bypass, self.leader.is_some());
    }

    fn serve(&mut self, partition: &Arc<Partition>, class: Class) -> RequestUnits {
        let mark = self.confirm_requests(partition);
        let begun = Instant::now();
        let ahead = self.read_ahead(partition, class, mark);
        let (started, mut work, mut batches, mut commands) =
            (Instant::now(), RequestUnits::default(), 0, 0);
        let mut now = started;
        partition.settle_disk_time();
        while self.leader.as_ref().is_none_or(|leader| leader.has_room()) {
            let Some(request) = partition.inbox.lock().pop_before(class, mark) else { break };
            (batches, commands) = (batches + 1, commands + request.batch.commands.len() as u64);
            work += self.serve_one(partition, class, request, now);
            let is_used_up = ahead.as_ref().is_none_or(|(_, fetched_for)| batches >= *fetched_for);
            now = Instant::now();
            roost_engine::give_way(now);
            if now - started > if is_used_up { TURN } else { READ_AHEAD_TURN } {
                break;
            }
        }
        if class == Class::SmallWrite && commands > 0 {
            self.time_per_write = (self.time_per_write * 3 + (now - begun) / commands as u32) / 4;
        }
        self.is_cold[class as usize] = fair::disk_reads() * 4 > commands;
        work
    }

    /// Returns what it cost this node.
    fn serve_one(
        &mut self,
        partition: &Arc<Partition>,
        class: Class,
        request: Request,
        now: Instant,
    ) -> RequestUnits {
        // One that was released with it may have woken another waiter.
        if request.is_held(now, |key| self.is_claimed(key)) {
            partition.inbox.lock().defer(class, request);
            return RequestUnits::default();
        }
        let must_run = request.must_run(now);
        let Request { batch, mut caller, ordinal, size_bytes, deferral } = request;
        caller.leave_queue(partition, batch.trace, now);
        let served = match (&mut self.leader, &self.group) {
            (Some(leader), _) => {
                leader.evaluate(partition, &self.progress, &batch, caller, &self.backlog, must_run)
            }
            (None, group) => {
                let cost = self.follower.serve(partition, group.as_ref(), &batch, caller);
                Served::Done { cost, work: cost }
            }
        };
        let mut inbox = partition.inbox.lock();
        match served {
            Served::Done { cost, work } => {
                inbox.settle(&batch, cost);
                work
            }
            Served::Deferred { caller, key, work } => {
                let deferral = Some((key, deferral.map_or(now, |(_, since)| since)));
                inbox.defer(class, Request { batch, caller, ordinal, size_bytes, deferral });
                work
            }
        }
    }

    /// Also returns how many batches it is for.
    fn read_ahead(
        &self,
        partition: &Partition,
        class: Class,
        mark: u64,
    ) -> Option<(ReadAhead, usize)> {
        let leader = self
            .leader
            .as_ref()
            .filter(|leader| self.is_cold[class as usize] && leader.has_room())?;
        let batches = partition.inbox.lock().peek(class, mark, READ_AHEAD_KEYS);
        let keys =
            batches.iter().filter(|batch| batch.epoch == self.progress.epoch).flat_map(|batch| {
                let keyspace =
                    leader.workspace.catalog.table(batch.table).map(|table| table.keyspace);
                let names = batch.commands.iter().flat_map(|command| command.keys());
                names.filter_map(move |name| Some(keyspace?.value_key(name)))
            });
        // A panic is met again by the command that causes it, and fails only that.
        let keys = fatal::contain(|| keys.take(2 * READ_AHEAD_KEYS).collect()).ok()?;
        let cores = partition.workers.spare_cores();
        let ahead = partition.store.read_ahead(keys, cores, &partition.runtime)?;
        Some((ahead, batches.len()))
    }

    /// Returns the mark before which requests may be answered now.
    fn confirm_requests(&mut self, partition: &Arc<Partition>) -> u64 {
        let (Some(leader), Some(group)) = (&mut self.leader, &self.group) else {
            return self.servable_mark();
        };
        let mark = partition.inbox.lock().mark();
        // Checked after the requests came, so nobody else has led at any time before they did.
        if group.holds_lease(leader.term) {
            leader.confirmed_mark = mark;
        } else if leader.confirmed_mark < mark && !std::mem::replace(&mut self.is_confirming, true)
        {
            let (group, partition, term) = (group.clone(), partition.clone(), leader.term);
            partition.runtime.clone().spawn(async move {
                let confirmed = group.confirm_leadership(term).await.is_ok();
                partition.send(Event::Confirmation { term, mark, confirmed });
            });
        }
        leader.confirmed_mark
    }

    pub(super) fn propose(&mut self, partition: &Arc<Partition>) {
        let (Some(leader), Some(group)) = (&mut self.leader, &self.group) else { return };
        let (keys, bytes) = leader.totals();
        partition.keys.store(keys, Ordering::Relaxed);
        partition.bytes.store(bytes, Ordering::Relaxed);
        partition.is_counted.store(true, Ordering::Release);
        let (term, serial) = (leader.term, self.last_serial + 1);
        let Some(round) = leader.close_round(serial) else { return };
        self.last_serial = serial;
        let entry = Round { epoch: self.progress.epoch, base: self.progress.last_round, ..round };
        let (group, partition, entry) = (group.clone(), partition.clone(), entry.encode_to_vec());
        // It would break a link that all groups share, at every try.
        assert!(entry.len() <= MAX_ENTRY_BYTES, "a round of {} bytes is too large", entry.len());
        partition.runtime.clone().spawn(async move {
            if group.propose(term, entry.into()).await.is_err() {
                partition.send(Event::ProposalFailed { serial });
            }
        });
    }

    /// Discards the writes in flight, with the replies that saw them.
    pub(super) fn resign(&mut self, partition: &Partition) {
        self.finish_storing();
        let successor = self.group.as_ref().and_then(|group| group.leader());
        if let Some(leader) = self.leader.take() {
            partition.tenant.storage.lock().resign(partition.id);
            partition.is_counted.store(false, Ordering::Release);
            leader.abandon(successor);
        }
    }

    fn refuse_requests(&self, partition: &Partition, mark: u64) {
        let leader = self.group.as_ref().and_then(|group| group.leader());
        let mut inbox = partition.inbox.lock();
        for class in Class::ALL {
            while let Some(request) = inbox.pop_before(class, mark) {
                inbox.settle(&request.batch, RequestUnits::default());
                request.caller.send(Outcome::refused(leader));
            }
        }
    }

    fn count_buffers(&mut self, partition: &Partition) {
        let held = self.leader.as_ref().map_or(0, |leader| leader.workspace.size_bytes() as u64);
        let growth = held.wrapping_sub(std::mem::replace(&mut self.held_bytes, held));
        if growth != 0 {
            partition.tenant.buffered_bytes.fetch_add(growth, Ordering::Relaxed);
        }
    }
}
