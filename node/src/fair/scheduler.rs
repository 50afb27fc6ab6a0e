//! The four queues with their two layers, and the background queue.
//!
//! Invariant: a job runs one time slice at a time. It may wait in several queues, and leaves them all
//! when it starts in one.

use std::time::Duration;

use foldhash::HashMap;
use roost_proto::{GroupId, RequestUnits, TenantId};
use roost_runtime::time::Instant;

use super::queue::{Limits, Load, Owner, Queue};
use super::write_limit::WriteLimit;
use super::{Class, Demand, Work};

/// How long a time slice keeps others of its size waiting, if it turns out to be a long one.
const SMALL_OVERRUN: Duration = Duration::from_millis(1);
const LARGE_OVERRUN: Duration = Duration::from_millis(10);

/// Work that takes far longer than its price says is charged by time: this much for an RU.
const MAX_TIME_PER_RU: Duration = Duration::from_micros(200);
const CPU_CREDIT: RequestUnits = RequestUnits::whole(2000);

/// The I/O layer's slots, for each of the CPU layer's.
const IO_SLOTS_PER_SLOT: usize = 2;
const EXTRA_IO_SLOTS: usize = 2;
const MAX_TIME_PER_READ: Duration = Duration::from_millis(10);
const IO_CREDIT_READS: u64 = 32;

/// However busy the node is, background work gets a time slice this often.
const BACKGROUND_GAP: Duration = Duration::from_millis(10);
const BACKGROUND: usize = Class::ALL.len();
const NAMES: [&str; BACKGROUND + 1] =
    ["small_read", "small_write", "large_read", "large_write", "background"];

pub enum Start<J> {
    TimeSlice(GroupId, J, Work),
    /// A time slice that was waiting to read from disk may go on.
    Reading(GroupId),
}

struct TimeSlice {
    work: Work,
    /// Once it has left the CPU layer, the least that its time there costs.
    cpu_cost: Option<u64>,
}

struct Entry<J> {
    job: J,
    owner: Owner,
    wanted: Demand,
    slice: Option<TimeSlice>,
}

pub struct Scheduler<J> {
    /// If not, every time slice waits in one line, in order of arrival.
    is_fair: bool,
    jobs: HashMap<GroupId, Entry<J>>,
    /// By class, then the background's.
    cpu: [Queue<Work>; BACKGROUND + 1],
    io: [Queue<()>; BACKGROUND],
    /// The class that is looked at first. It rotates, so that none is favoured.
    next_class: usize,
    last_background_slice: Instant,
    pub write_limit: WriteLimit,
}

impl<J: Clone> Scheduler<J> {
    pub fn new(slots: usize, is_fair: bool, now: Instant) -> Self {
        let cpu = |queue: usize| Limits {
            slots: if queue == BACKGROUND { 1 } else { slots },
            extra_slots: 0,
            overrun: match Class::ALL.get(queue) {
                _ if !is_fair => Duration::MAX,
                Some(class) if !class.is_large() => SMALL_OVERRUN,
                _ => LARGE_OVERRUN,
            },
            time_per_unit: MAX_TIME_PER_RU / RequestUnits::ONE.0 as u32,
            credit: CPU_CREDIT.0,
        };
        let io = Limits {
            slots: slots * IO_SLOTS_PER_SLOT,
            extra_slots: EXTRA_IO_SLOTS,
            overrun: LARGE_OVERRUN,
            time_per_unit: MAX_TIME_PER_READ,
            credit: IO_CREDIT_READS,
        };
        Self {
            is_fair,
            jobs: HashMap::default(),
            cpu: std::array::from_fn(|queue| Queue::new(cpu(queue))),
            io: std::array::from_fn(|_| Queue::new(io)),
            next_class: 0,
            last_background_slice: now,
            write_limit: WriteLimit::new(now),
        }
    }

    /// Adds to what the job wants. A running job is queued when its time slice ends.
    pub fn want(&mut self, id: GroupId, job: &J, owner: Owner, demand: Demand) {
        let owner = if self.is_fair { owner } else { Owner { tenant: TenantId(0), weight: 1 } };
        let new = || Entry { job: job.clone(), owner, wanted: Demand::NOTHING, slice: None };
        let entry = self.jobs.entry(id).or_insert_with(new);
        let added = demand.without(entry.wanted);
        entry.owner = owner;
        entry.wanted |= demand;
        if entry.slice.is_none() {
            self.enqueue(id, owner, added);
        }
    }

    /// Whether the passing of time alone may let something start.
    pub fn has_waiting(&self) -> bool {
        self.cpu.iter().any(Queue::has_waiting) || self.io.iter().any(Queue::has_waiting)
    }

    /// Of those that are running a time slice or want one.
    pub fn job_count(&self) -> usize {
        self.jobs.len()
    }

    /// Of each queue, by its name and its layer's.
    pub fn loads(&self) -> Vec<(&'static str, &'static str, Load)> {
        let cpu = NAMES.into_iter().zip(&self.cpu).map(|(name, it)| (name, "cpu", it.load()));
        let io = NAMES.into_iter().zip(&self.io).map(|(name, it)| (name, "io", it.load()));
        cpu.chain(io).collect()
    }

    pub fn start(&mut self, now: Instant) -> Option<Start<J>> {
        if let Some((id, ())) = self.io.iter_mut().find_map(|io| io.start(now, |(), _| true)) {
            return Some(Start::Reading(id));
        }
        let (id, work) = self.next_slice(now)?;
        let entry = self.jobs.get_mut(&id).expect("a queued job is known");
        debug_assert!(entry.slice.is_none(), "a job runs on one thread at a time");
        entry.slice = Some(TimeSlice { work, cpu_cost: None });
        let job = entry.job.clone();
        let tenant = entry.owner.tenant;
        for other in std::mem::take(&mut entry.wanted).without(work.into()).iter() {
            self.cpu[self.queue_for(other)].withdraw(tenant, id);
        }
        Some(Start::TimeSlice(id, job, work))
    }

    fn next_slice(&mut self, now: Instant) -> Option<(GroupId, Work)> {
        let (foreground, background) = self.cpu.split_at_mut(BACKGROUND);
        let is_background_due =
            now.saturating_duration_since(self.last_background_slice) >= BACKGROUND_GAP;
        if (is_background_due || !foreground.iter().any(Queue::has_waiting))
            && let Some(started) = background[0].start(now, |_, _| true)
        {
            self.last_background_slice = now;
            return Some(started);
        }
        let may_write = !self.is_fair || self.write_limit.has_room(now);
        let may_start = |work: &Work, is_behind: bool| match work {
            Work::Requests(class) if class.is_write() => may_write || is_behind,
            _ => true,
        };
        let mut classes = (0..BACKGROUND).map(|offset| (self.next_class + offset) % BACKGROUND);
        let (class, started) =
            classes.find_map(|class| Some((class, foreground[class].start(now, may_start)?)))?;
        self.next_class = class + 1;
        Some(started)
    }

    /// Moves a running time slice to the I/O layer, for the rest of it. Returns whether the slice must
    /// now wait for its [`Start::Reading`].
    pub fn begin_reading(&mut self, id: GroupId, now: Instant) -> bool {
        let entry = self.jobs.get_mut(&id).expect("a running job is known");
        let slice = entry.slice.as_mut().expect("the job is running");
        let Some(class) = slice.work.class() else { return false };
        if !self.is_fair {
            return false;
        }
        slice.cpu_cost = Some(self.cpu[class as usize].release(id, now));
        self.io[class as usize].push(entry.owner, id, ());
        true
    }

    pub fn finish(
        &mut self,
        id: GroupId,
        cost: RequestUnits,
        reads: u64,
        demand: Demand,
        now: Instant,
    ) {
        let entry = self.jobs.get_mut(&id).expect("a running job is known");
        let TimeSlice { work, cpu_cost } = entry.slice.take().expect("the job is running");
        entry.wanted |= demand;
        let Entry { owner, wanted, .. } = *entry;
        let queue = self.queue_for(work);
        if cpu_cost.is_some() {
            let least = self.io[queue].release(id, now);
            self.io[queue].charge(owner.tenant, reads.max(least));
        }
        let least = cpu_cost.unwrap_or_else(|| self.cpu[queue].release(id, now));
        self.cpu[queue].charge(owner.tenant, cost.0.max(least));
        if work.class().is_some_and(Class::is_write) {
            self.write_limit.charge(cost);
        }
        if wanted == Demand::NOTHING {
            self.jobs.remove(&id);
        }
        self.enqueue(id, owner, wanted);
    }

    /// For a tenant that has left the node.
    pub fn forget(&mut self, tenant: TenantId) {
        self.cpu.iter_mut().for_each(|queue| queue.forget(tenant));
        self.io.iter_mut().for_each(|queue| queue.forget(tenant));
    }

    /// Within one queue, requests go first, since their time slice applies too.
    fn enqueue(&mut self, id: GroupId, owner: Owner, demand: Demand) {
        for work in demand.iter() {
            self.cpu[self.queue_for(work)].push(owner, id, work);
        }
    }

    fn queue_for(&self, work: Work) -> usize {
        match work.class() {
            None => BACKGROUND,
            Some(class) if self.is_fair => class as usize,
            Some(_) => 0,
        }
    }
}
