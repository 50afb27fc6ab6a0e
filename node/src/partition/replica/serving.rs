//! Takes requests from the inbox, and has the leader or the follower answer them.
//!
//! Invariant: a leader answers a request only after it has made sure, since the request came, that it
//! still leads. Its lease tells it that at once. Without one it asks a majority, once for all that wait.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use roost_proto::RequestUnits;
use roost_proto::common::Limit;
use roost_proto::node::Throttled;
use roost_proto::node::response::Outcome;
use roost_runtime::fatal;
use roost_runtime::time::Instant;

use super::Replica;
use crate::fair;
use crate::fair::{Class, Place};
use crate::partition::caller::{Need, Served};
use crate::partition::events::{Action, LONG_WAIT, Pause, Role, TimeSlice};
use crate::partition::inbox::Request;
use crate::partition::leader::RunOptions;
use crate::partition::shared::Shared;
use crate::store::ReadAhead;

/// After this much evaluation, the scheduler chooses again.
const SLICE: Duration = Duration::from_micros(500);

/// A command that began just before the cycle's time was up may take this much longer.
const GRACE: Duration = Duration::from_micros(200);

/// With fewer reads from files than this for each command, a time slice may make a few in the CPU layer.
/// RocksDB's filters alone let one absent key in a hundred through.
const STRAY_READ_RATIO: f32 = 1.0 / 32.0;
const STRAY_READS: u64 = 8;

/// That ratio remembers about this many commands.
const RATIO_COMMANDS: f32 = 512.0;

/// Keys that are read ahead in one time slice, which then has longer to use them.
const READ_AHEAD_KEYS: usize = 256;
const READ_AHEAD_SLICE: Duration = Duration::from_millis(4);

/// A request that has waited this long for a time slice is refused. So the queue of a node that is
/// offered too much stays short, and is gone soon after the load is.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(1);
const OVERLOAD_RETRY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Serving {
    /// Waiting before this time does not count as overload. Its cause was a long command, an election
    /// or the log.
    pub held_up_until: Option<Instant>,
    /// Present while requests wait for an event.
    pub held_up_since: Option<Instant>,
    pub is_confirming: bool,
    /// The driver takes these, and queues each again once it has its memory.
    pub starved: Vec<Starved>,
    /// A request that was begun in a cycle. Nothing else may happen to the replica until it is finished.
    interrupted: Option<Box<(Class, Request)>>,
    /// By class: more than a quarter of its last time slice's commands needed a file.
    is_cold: [bool; Class::ALL.len()],
    /// Reads from files for each command, as a moving average.
    read_ratio: f32,
    /// Commands that this time slice has served.
    commands: u64,
}

pub struct Starved {
    pub class: Class,
    pub request: Request,
    pub bytes: usize,
}

impl Serving {
    /// For a time slice that begins, or goes on, on a thread.
    pub fn allow_stray_reads(&self) {
        if self.read_ratio < STRAY_READ_RATIO && !self.is_cold.contains(&true) {
            fair::allow_reads_in_cpu_layer(STRAY_READS);
        }
    }

    /// A long wait for an event does not count as overload.
    pub fn note_hold_up(&mut self, now: Instant) {
        if self.held_up_since.is_some_and(|since| now - since >= LONG_WAIT) {
            self.held_up_until = Some(now);
        }
    }
}

impl Replica {
    /// Requests from this mark on must wait for an event.
    pub fn servable_mark(&self) -> u64 {
        match &self.leader {
            None if self.is_leader_elect => 0,
            Some(leader) if !leader.has_room() => 0,
            Some(leader) if self.serving.is_confirming => leader.confirmed_mark,
            _ => u64::MAX,
        }
    }

    pub(super) fn serve(
        &mut self,
        partition: &Shared,
        slice: &TimeSlice,
        class: Class,
    ) -> Result<(), Pause> {
        // Trying a waiter's command cannot be interrupted.
        let has_waiters = self.leader.as_ref().is_some_and(|leader| !leader.waiters.is_empty());
        if class.is_large() || self.serving.is_cold[class as usize] || has_waiters {
            slice.expect_thread()?;
        }
        let mark = self.confirm_requests(slice);
        let ahead = self.read_ahead(partition, slice, class, mark);
        let started = Instant::now();
        let mut now = started;
        let mut batches = 0;
        partition.settle_disk_time();
        while self.leader.as_ref().is_none_or(|leader| leader.has_room()) {
            let Some(request) = partition.inbox.lock().pop_before(class, mark) else { break };
            batches += 1;
            if self.is_shed(&request, slice.now) {
                partition.inbox.lock().settle(&request.batch, RequestUnits::default());
                let retry_after_us = OVERLOAD_RETRY.as_micros() as u64;
                let refusal = Throttled { limit: Limit::Overload.into(), retry_after_us };
                request.caller.send(Outcome::Throttled(refusal));
                continue;
            }
            self.serving.commands += request.batch.commands.len() as u64;
            self.serve_one(partition, slice, class, request, now)?;
            let evaluated = self.leader.as_ref().map(|leader| leader.last_evaluated);
            now = evaluated.filter(|&ended| ended > now).unwrap_or_else(Instant::now);
            let is_used_up = ahead.as_ref().is_none_or(|(_, fetched_for)| batches >= *fetched_for);
            let end = started + if is_used_up { SLICE } else { READ_AHEAD_SLICE };
            if slice.may_block() {
                roost_engine::yield_point(now);
            }
            if now > end || slice.place.deadline().is_some_and(|deadline| now > deadline) {
                break;
            }
        }
        let commands = std::mem::take(&mut self.serving.commands);
        let reads = fair::disk_reads();
        self.serving.is_cold[class as usize] = reads * 4 > commands;
        self.serving.read_ratio = (self.serving.read_ratio * RATIO_COMMANDS + reads as f32)
            / (RATIO_COMMANDS + commands as f32);
        Ok(())
    }

    /// Control requests and woken waiters are few, and are never refused.
    fn is_shed(&self, request: &Request, now: Instant) -> bool {
        let since = self.serving.held_up_until.into_iter().fold(request.caller.arrived, Ord::max);
        now.saturating_duration_since(since) > MAX_QUEUE_TIME
            && request.batch.runs_commands()
            && request.batch.purpose.is_none()
            && request.deferral.is_none()
            && request.caller.grant.is_none()
    }

    pub(super) fn finish_interrupted(&mut self, partition: &Shared, slice: &TimeSlice) {
        if let Some(interrupted) = self.serving.interrupted.take() {
            let (class, request) = *interrupted;
            let result = self.serve_one(partition, slice, class, request, slice.now);
            assert!(result.is_ok(), "a time slice that was interrupted goes on on a thread");
        }
    }

    fn serve_one(
        &mut self,
        partition: &Shared,
        slice: &TimeSlice,
        class: Class,
        request: Request,
        now: Instant,
    ) -> Result<(), Pause> {
        // One that was released with it may have woken another waiter.
        if request.is_held(now, |key| self.is_claimed(key)) {
            partition.inbox.lock().defer(class, request);
            return Ok(());
        }
        if request.caller.grant.is_some() && !slice.may_block() {
            return self.interrupt(class, request);
        }
        let must_run = request.must_run(now);
        let Request { batch, mut caller, ordinal, size_bytes, deferral } = request;
        caller.leave_queue(partition.id, partition.disk_us.load(Relaxed), batch.trace, now);
        let deadline = slice.place.deadline().map(|deadline| deadline + GRACE);
        let served = match &mut self.leader {
            Some(leader) => {
                let options = RunOptions { state: &self.progress, must_run, deadline, now };
                leader.evaluate(partition, &batch, caller, &self.backlog, options)
            }
            None => self.follower.serve(partition, slice, &batch, caller, &mut self.actions),
        };
        let (caller, needs) = match served {
            Served::Done { cost, work } => {
                partition.inbox.lock().settle(&batch, cost);
                self.cost += work;
                return Ok(());
            }
            Served::Postponed { caller, needs, work } => {
                self.cost += work;
                (caller, needs)
            }
        };
        // If it has run in part, it must wait for no claim.
        let mut request = Request { batch, caller, ordinal, size_bytes, deferral: None };
        match needs {
            Need::Unclaimed(key) => {
                request.deferral = Some((key, deferral.map_or(now, |(_, since)| since)));
                partition.inbox.lock().defer(class, request);
            }
            Need::Memory(bytes) => self.serving.starved.push(Starved { class, request, bytes }),
            Need::Thread => return self.interrupt(class, request),
        }
        Ok(())
    }

    fn interrupt(&mut self, class: Class, request: Request) -> Result<(), Pause> {
        debug_assert!(self.serving.interrupted.is_none(), "one request is under way at a time");
        self.serving.interrupted = Some(Box::new((class, request)));
        Err(Pause::NeedsThread)
    }

    /// Also returns how many batches it is for.
    fn read_ahead(
        &self,
        partition: &Shared,
        slice: &TimeSlice,
        class: Class,
        mark: u64,
    ) -> Option<(ReadAhead, usize)> {
        let Place::Thread { cores } = slice.place else { return None };
        let leader = self.leader.as_ref()?;
        if !self.serving.is_cold[class as usize] || !leader.has_room() {
            return None;
        }
        let batches = partition.inbox.lock().peek(class, mark, READ_AHEAD_KEYS);
        let keys =
            batches.iter().filter(|batch| batch.epoch == self.progress.epoch).flat_map(|batch| {
                let keyspace = leader.pending.catalog.table(batch.table).map(|it| it.keyspace);
                let names = batch.commands.iter().flat_map(|command| command.keys());
                names.filter_map(move |name| Some(keyspace?.value_key(name).into_vec()))
            });
        // A panic is met again by the command that causes it, and fails only that.
        let keys = fatal::contain(|| keys.take(2 * READ_AHEAD_KEYS).collect()).ok()?;
        Some((partition.store.read_ahead(keys, cores)?, batches.len()))
    }

    /// Returns the mark before which requests may be answered now.
    fn confirm_requests(&mut self, slice: &TimeSlice) -> u64 {
        let Some(leader) = &mut self.leader else { return self.servable_mark().min(slice.mark) };
        if matches!(slice.role, Some(Role::Leader { has_lease: true, .. })) {
            leader.confirmed_mark = slice.mark;
        } else if leader.confirmed_mark < slice.mark && !self.serving.is_confirming {
            self.serving.is_confirming = true;
            self.actions.push(Action::Confirm { term: leader.term, mark: slice.mark });
        }
        leader.confirmed_mark
    }

    pub(super) fn refuse_requests(&self, partition: &Shared, slice: &TimeSlice, mark: u64) {
        let mut inbox = partition.inbox.lock();
        for class in Class::ALL {
            while let Some(request) = inbox.pop_before(class, mark) {
                inbox.settle(&request.batch, RequestUnits::default());
                request.caller.send(Outcome::refused(slice.other_leader()));
            }
        }
    }
}
