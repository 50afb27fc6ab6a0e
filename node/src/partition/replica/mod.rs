//! A replica as a state machine: events and its role go in, and actions come out.
//!
//! It starts no task and calls nothing of Raft's. One step applies what has committed, does the work
//! that the time slice is for, and proposes. In a cycle it stops short of anything that may block, and
//! the next step, on a thread, goes on from there.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering;

use prost::Message;
use roost_engine::TableKey;
use roost_proto::RequestUnits;
use roost_proto::node::{Proposal, ReplicaState};
use roost_runtime::clock::unix_ms;
use roost_runtime::fatal;
use roost_runtime::time::Instant;
use serving::Serving;

pub use self::serving::Starved;
use super::events::{Action, Applying, Event, Pause, Role, TimeSlice};
use super::follower::Follower;
use super::leader::{Leader, MAX_ENTRY_BYTES, size_bytes};
use super::pubsub::Backlog;
use super::shared::{Descriptor, Shared, StoppedReplica};
use super::watches::Watches;
use crate::fair::Work;

mod apply;
mod serving;

/// A larger one is encoded on a thread.
const BRIEF_PROPOSAL_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Replica {
    pub events: VecDeque<Event>,
    pub actions: Vec<Action>,
    /// Of the time slice so far.
    pub cost: RequestUnits,
    progress: ReplicaState,
    leader: Option<Box<Leader>>,
    follower: Follower,
    pub(super) serving: Serving,
    /// It is kept here until all of it is applied, so that a panic does not tell Raft that it is.
    applying: Option<Applying>,
    backlog: Backlog,
    is_detached: bool,
    /// It is being recovered, and applies a log whose end may never have committed.
    is_salvaging: bool,
    /// Raft has elected it, but it has not applied its own first entry.
    is_leader_elect: bool,
    /// After a split: the watches of the parent's leader, for the child's first leader.
    inherited_watches: Option<Watches>,
    /// Serials never repeat in a term, even if it resigns and leads again.
    last_serial: u64,
    /// This node's fsync of the last proposal that it led.
    last_sync: Option<Range<Instant>>,
    /// Its part of the tenant's buffered bytes, apart from the inbox's.
    held_bytes: u64,
}

impl Replica {
    pub fn new(StoppedReplica { state, watches, .. }: StoppedReplica) -> Self {
        Self {
            backlog: Backlog::after(state.last_accepted),
            progress: state,
            inherited_watches: watches,
            ..Self::default()
        }
    }

    /// After a pause, the next step must be of the same time slice.
    pub fn step(&mut self, partition: &Shared, slice: &TimeSlice) -> Result<(), Pause> {
        self.serving.note_hold_up(slice.now);
        let mut result = None;
        if !partition.has_failed() {
            result = partition.guard(|| self.work(partition, slice));
        }
        let result = result.unwrap_or_else(|| self.stay_stopped(partition, slice));
        assert!(result != Err(Pause::NeedsThread) || !slice.may_block(), "it is on a thread");
        self.count_buffers(partition);
        let is_held_up = self.servable_mark() != u64::MAX;
        self.serving.held_up_since =
            is_held_up.then(|| self.serving.held_up_since.unwrap_or(slice.now));
        result
    }

    fn work(&mut self, partition: &Shared, slice: &TimeSlice) -> Result<(), Pause> {
        if matches!(slice.work, Work::LargeApply | Work::Background) {
            slice.expect_thread()?;
        }
        self.finish_interrupted(partition, slice);
        self.apply(partition, slice)?;
        while let Some(event) = self.events.front() {
            if matches!(event, Event::Detach(_) | Event::Salvage(_) | Event::Install { .. }) {
                slice.expect_thread()?;
            }
            let event = self.events.pop_front().expect("it was just seen");
            self.handle(partition, slice, event);
            self.apply(partition, slice)?;
        }
        self.backlog.trim(slice.now);
        self.update_role(partition, slice)?;
        if let Work::Requests(class) = slice.work {
            self.serve(partition, slice, class)?;
        }
        if let Some(leader) = &mut self.leader {
            self.cost += leader.do_background_work(partition, &self.backlog, slice)?;
        }
        self.propose(partition, slice)
    }

    /// The step of a replica that has failed. A panic may have left any of its state half changed.
    fn stay_stopped(&mut self, partition: &Shared, slice: &TimeSlice) -> Result<(), Pause> {
        slice.expect_thread()?;
        self.is_leader_elect = false;
        self.applying = None;
        self.serving = Serving::default();
        self.backlog = Backlog::after(self.progress.last_accepted);
        self.resign(partition, slice);
        self.refuse_requests(partition, slice, u64::MAX);
        while let Some(event) = self.events.pop_front() {
            match event {
                Event::Salvage(_) => {
                    let stored = partition.guard(|| partition.store.progress()).flatten();
                    self.progress = stored.unwrap_or_else(|| self.progress.clone());
                    self.is_detached = false;
                    *partition.failure.write() = None;
                    self.events.push_front(event);
                    return self.step(partition, slice);
                }
                Event::Install { .. } | Event::Detach(_) => self.handle(partition, slice, event),
                _ => {}
            }
        }
        Ok(())
    }

    fn handle(&mut self, partition: &Shared, slice: &TimeSlice, event: Event) {
        match event {
            _ if self.is_detached => {}
            Event::Detach(_done) => {
                self.resign(partition, slice);
                self.is_detached = true;
                // Its records may be erased next, and no checkpoint must bring them back.
                partition.store.checkpoint();
            }
            Event::Salvage(_done) => {
                self.resign(partition, slice);
                self.is_salvaging = true;
            }
            Event::Apply(applying) => {
                assert!(self.applying.replace(applying).is_none(), "entries are applied in order");
            }
            Event::Install { staged, done: _done } => {
                self.resign(partition, slice);
                // Raft drops its log once this returns, so it is neither skipped nor contained.
                let slots = partition.descriptor().slots;
                self.progress = fatal::uncontained(|| partition.store.install(staged, slots));
                self.backlog = Backlog::after(self.progress.last_accepted);
                *partition.descriptor.write() = Descriptor::of(&self.progress);
                partition.pending_replicas.changed.notify_one();
                tracing::info!(partition = %partition.id, "installed a snapshot");
            }
            Event::ProposalFailed { serial } => {
                if self.leader.as_ref().is_some_and(|leader| leader.pending.is_in_flight(serial)) {
                    self.resign(partition, slice);
                }
            }
            Event::Confirmation { term, mark, confirmed } => {
                self.serving.is_confirming = false;
                self.serving.held_up_since = None;
                match self.leader.as_mut().filter(|leader| confirmed && leader.term == term) {
                    Some(leader) => leader.confirmed_mark = leader.confirmed_mark.max(mark),
                    None => self.refuse_requests(partition, slice, mark),
                }
            }
            Event::CaughtUp(as_of) => self.follower.caught_up(as_of),
            Event::Check(id) => {
                if let Some(leader) = &mut self.leader {
                    leader.pending.open.checks.push(id);
                }
            }
        }
    }

    fn update_role(&mut self, partition: &Shared, slice: &TimeSlice) -> Result<(), Pause> {
        let may_lead = !self.is_detached && !self.is_salvaging;
        let term = match slice.role {
            Some(Role::Leader { term, .. }) if may_lead => Some(term),
            _ => None,
        };
        if self.leader.as_ref().is_some_and(|leader| Some(leader.term) != term) {
            self.resign(partition, slice);
        }
        // Until its own first entry is applied, a leader may not have all that is committed.
        let applied_term = self.progress.applied.position.map(|position| position.term);
        if self.leader.is_none()
            && applied_term == term
            && let Some(term) = term
        {
            slice.expect_thread()?;
            tracing::info!(partition = %partition.id, term, "leading");
            partition.tenant.stats.elections.fetch_add(1, Ordering::Relaxed);
            // A watched key can have changed since the split only in a proposal.
            let inherited = self.inherited_watches.take().unwrap_or_default();
            let watches =
                if self.progress.last_accepted == 0 { inherited } else { Watches::default() };
            let leader = Leader::new(term, self.last_serial + 1, partition, watches, slice.now);
            self.leader = Some(Box::new(leader));
        }
        self.is_leader_elect = term.is_some() && self.leader.is_none();
        let bypass = partition.tenant.settings.read().bypass_cache;
        partition.store.set_cache_use(bypass, self.leader.is_some());
        Ok(())
    }

    fn propose(&mut self, partition: &Shared, slice: &TimeSlice) -> Result<(), Pause> {
        let Some(leader) = &mut self.leader else { return Ok(()) };
        if leader.pending.open.size_bytes() > BRIEF_PROPOSAL_BYTES && leader.pending.can_close() {
            slice.expect_thread()?;
        }
        let catalog = &leader.pending.committed_catalog;
        partition.keys.store(catalog.tables().iter().map(|it| it.keys).sum(), Ordering::Relaxed);
        partition.bytes.store(size_bytes(catalog), Ordering::Relaxed);
        partition.is_counted.store(true, Ordering::Release);
        let Some(proposal) = leader.close_proposal(partition) else { return Ok(()) };
        let Proposal { term, serial, .. } = proposal;
        self.last_serial += 1;
        assert_eq!(serial, self.last_serial, "serials follow each other");
        let ReplicaState { epoch, last_accepted: base, .. } = self.progress;
        let entry = Proposal { epoch, base, ..proposal }.encode_to_vec();
        // A larger entry would break a link that all groups share, each time that it was sent.
        assert!(entry.len() <= MAX_ENTRY_BYTES, "a proposal of {} bytes is too large", entry.len());
        self.actions.push(Action::Propose { term, serial, entry: entry.into() });
        Ok(())
    }

    /// Discards the pending writes, with the replies that saw them.
    fn resign(&mut self, partition: &Shared, slice: &TimeSlice) {
        if let Some(leader) = self.leader.take() {
            partition.tenant.storage.lock().resign(partition.id);
            partition.is_counted.store(false, Ordering::Release);
            leader.abandon(slice.other_leader());
        }
    }

    fn count_buffers(&mut self, partition: &Shared) {
        let held = self.leader.as_ref().map_or(0, |leader| leader.pending.size_bytes() as u64);
        let growth = held.wrapping_sub(std::mem::replace(&mut self.held_bytes, held));
        if growth != 0 {
            partition.tenant.buffered_bytes.fetch_add(growth, Ordering::Relaxed);
        }
    }

    pub fn has_background_work(&self) -> bool {
        let leader = self.leader.as_ref();
        leader.is_some_and(|leader| leader.has_background_work(unix_ms()))
    }

    pub fn is_claimed(&self, key: &TableKey) -> bool {
        self.leader.as_ref().is_some_and(|leader| leader.waiters.claims_on(key) > 0)
    }

    pub fn is_due(&self, now: Instant, now_ms: u64) -> bool {
        self.backlog.has_stale(now)
            || self.leader.as_ref().is_some_and(|leader| leader.is_due(now, now_ms))
    }
}
