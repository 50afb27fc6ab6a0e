//! Runs the time slices that the scheduler starts: in a cycle if they are brief, and otherwise on
//! threads.
//!
//! Waking a thread costs more than most commands do. So a time slice begins in its partition's cycle, on
//! the async runtime, and moves to a thread only when it would block or the cycle's time is used up. The
//! scheduler bounds how many slices run, so a thread is started for any slice that finds none idle.

use std::cell::{Cell, OnceCell};
use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, MappedMutexGuard, Mutex, MutexGuard};
use roost_proto::{GroupId, RequestUnits};
use roost_runtime::fatal::uncontained;
use roost_runtime::thread::{self, Thread};
use roost_runtime::time::Instant;
use tokio::runtime::Handle;

use super::scheduler::{Scheduler, Start};
use super::{Demand, Owner, Work};

const MIN_THREADS: usize = 2;
const MAX_THREADS: usize = 512;
const IDLE_LIFETIME: Duration = Duration::from_secs(10);

/// While time slices wait, the clock is looked at this often, for long slices and for the write limit.
const WATCH_INTERVAL: Duration = Duration::from_micros(500);

/// A partition whose time slice in a cycle takes this long has a backlog, which is worth another core.
const BRIEF_SLICE: Duration = Duration::from_micros(400);

/// Many brief time slices are worth one too, once they have kept the cycle's sockets waiting for this
/// long.
const ALL_BRIEF_SLICES: Duration = Duration::from_millis(2);

pub trait Job: Send + Sync {
    /// Does a short stretch of work. In a cycle it may return `None`, and is then called again on a
    /// thread to finish the same time slice.
    fn run_slice(self: Arc<Self>, work: Work, place: Place) -> Option<Spent>;
}

#[derive(Clone, Copy, Debug)]
pub enum Place {
    /// It must not block, nor begin anything after this time.
    Cycle(Instant),
    Thread {
        /// The cores that it may use: its own, and those that no other time slice has.
        cores: usize,
    },
}

impl Place {
    pub fn deadline(self) -> Option<Instant> {
        match self {
            Self::Cycle(deadline) => Some(deadline),
            Self::Thread { .. } => None,
        }
    }
}

pub struct Spent {
    pub cost: RequestUnits,
    /// What is left to do.
    pub demand: Demand,
}

thread_local! {
    static POOL: OnceCell<Arc<Workers>> = const { OnceCell::new() };
    /// The job whose time slice this thread is running, and how often it has read from a file.
    static CURRENT_SLICE: Cell<Option<(GroupId, u64)>> = const { Cell::new(None) };
    /// How many reads it makes before it moves to the I/O layer.
    static CPU_LAYER_READS: Cell<u64> = const { Cell::new(0) };
}

struct State {
    scheduler: Scheduler<Arc<dyn Job>>,
    /// Time slices that have started, until a thread picks them up.
    started: VecDeque<(GroupId, Arc<dyn Job>, Work)>,
    /// The last is the warmest.
    idle: Vec<Thread>,
    waiting_to_read: HashMap<GroupId, Thread>,
    threads: usize,
    is_watched: bool,
}

pub struct Workers {
    state: Mutex<State>,
    needs_watching: Condvar,
    cores: usize,
    runtime: Handle,
}

impl Workers {
    pub fn start(cores: usize, concurrency: usize, is_fair: bool) -> io::Result<Arc<Self>> {
        let state = State {
            scheduler: Scheduler::new(concurrency, is_fair, Instant::now()),
            started: VecDeque::new(),
            idle: Vec::new(),
            waiting_to_read: HashMap::new(),
            threads: MIN_THREADS,
            is_watched: false,
        };
        let workers = Arc::new(Self {
            state: Mutex::new(state),
            needs_watching: Condvar::new(),
            cores,
            runtime: Handle::current(),
        });
        (0..MIN_THREADS).try_for_each(|_| workers.spawn())?;
        let watcher = workers.clone();
        thread::spawn("partition-watch", move || watcher.watch())?;
        Ok(workers)
    }

    /// [`Workers::run_brief_slices`] must follow.
    pub fn want(&self, id: GroupId, job: Arc<dyn Job>, owner: Owner, demand: Demand) {
        uncontained(|| self.state.lock().scheduler.want(id, &job, owner, demand));
    }

    /// Runs time slices on the calling thread for a moment, and leaves the rest to other threads. Does
    /// not block.
    pub fn run_brief_slices(self: &Arc<Self>) {
        let mut now = Instant::now();
        let end = now + ALL_BRIEF_SLICES;
        let mut deadline = end;
        let mut state = self.state.lock();
        while now < end.min(deadline)
            && let Some(start) = state.scheduler.start(now)
        {
            let Start::TimeSlice(id, job, work) = start else {
                self.give_to_thread(&mut state, start).inspect(Thread::unpark);
                continue;
            };
            deadline = now + BRIEF_SLICE;
            let run_slice = || job.clone().run_slice(work, Place::Cycle(deadline));
            let spent = MutexGuard::unlocked(&mut state, run_slice);
            now = Instant::now();
            match spent {
                Some(Spent { cost, demand }) => state.scheduler.finish(id, cost, 0, demand, now),
                None => {
                    let woken = self.give_to_thread(&mut state, Start::TimeSlice(id, job, work));
                    MutexGuard::unlocked(&mut state, || woken.inspect(Thread::unpark));
                }
            }
        }
        self.dispatch(&mut state, false);
    }

    /// It is locked while the result lives.
    pub fn scheduler(&self) -> MappedMutexGuard<'_, Scheduler<Arc<dyn Job>>> {
        MutexGuard::map(self.state.lock(), |state| &mut state.scheduler)
    }

    /// Starts all that can start, on threads. A caller that `is_free` takes the first time slice itself.
    fn dispatch(self: &Arc<Self>, state: &mut MutexGuard<State>, mut is_free: bool) {
        let now = Instant::now();
        let mut woken = smallvec::SmallVec::<[Thread; 2]>::new();
        while let Some(start) = state.scheduler.start(now) {
            match start {
                Start::TimeSlice(id, job, work) if std::mem::take(&mut is_free) => {
                    state.started.push_back((id, job, work));
                }
                start => woken.extend(self.give_to_thread(state, start)),
            }
        }
        if state.scheduler.has_waiting() && !std::mem::replace(&mut state.is_watched, true) {
            self.needs_watching.notify_one();
        }
        if !woken.is_empty() {
            MutexGuard::unlocked(state, || woken.iter().for_each(Thread::unpark));
        }
    }

    /// Returns the thread to wake, if any.
    fn give_to_thread(
        self: &Arc<Self>,
        state: &mut State,
        start: Start<Arc<dyn Job>>,
    ) -> Option<Thread> {
        match start {
            Start::Reading(id) => state.waiting_to_read.remove(&id),
            Start::TimeSlice(id, job, work) => {
                state.started.push_back((id, job, work));
                // Without another thread, the time slice waits for those that there are.
                if state.idle.is_empty() && state.threads < MAX_THREADS && self.spawn().is_ok() {
                    state.threads += 1;
                }
                state.idle.pop()
            }
        }
    }

    fn spawn(self: &Arc<Self>) -> io::Result<()> {
        let workers = self.clone();
        thread::spawn("partition", move || workers.work()).map(drop)
    }

    fn watch(self: Arc<Self>) {
        let mut state = self.state.lock();
        loop {
            self.needs_watching.wait_while(&mut state, |state| !state.is_watched);
            MutexGuard::unlocked(&mut state, || thread::sleep(WATCH_INTERVAL));
            self.dispatch(&mut state, false);
            state.is_watched = state.scheduler.has_waiting();
        }
    }

    fn work(self: Arc<Self>) {
        POOL.with(|pool| _ = pool.set(self.clone()));
        let _runtime = self.runtime.enter();
        let me = thread::current();
        let mut state = self.state.lock();
        loop {
            while let Some((id, job, work)) = state.started.pop_front() {
                CURRENT_SLICE.set(Some((id, 0)));
                CPU_LAYER_READS.set(0);
                let others = state.scheduler.job_count().saturating_sub(1);
                let place = Place::Thread { cores: self.cores.saturating_sub(others).max(1) };
                let spent = MutexGuard::unlocked(&mut state, || job.run_slice(work, place));
                let Spent { cost, demand } =
                    spent.expect("a time slice on a thread runs to its end");
                let reads = CURRENT_SLICE.take().map_or(0, |slice| slice.1);
                state.scheduler.finish(id, cost, reads, demand, Instant::now());
                self.dispatch(&mut state, true);
            }
            state.idle.push(me.clone());
            let since = Instant::now();
            MutexGuard::unlocked(&mut state, || thread::park_timeout(IDLE_LIFETIME));
            state.idle.retain(|idle| idle.id() != me.id());
            if state.started.is_empty()
                && state.threads > MIN_THREADS
                && since.elapsed() >= IDLE_LIFETIME
            {
                state.threads -= 1;
                return;
            }
        }
    }

    fn wait_for_io_slot(self: &Arc<Self>, id: GroupId) {
        let mut state = self.state.lock();
        if state.scheduler.begin_reading(id, Instant::now()) {
            state.waiting_to_read.insert(id, thread::current());
            self.dispatch(&mut state, false);
            while state.waiting_to_read.contains_key(&id) {
                MutexGuard::unlocked(&mut state, thread::park);
            }
        }
    }
}

/// Lets this thread's time slice keep its CPU slot for its first `reads`.
pub fn allow_reads_in_cpu_layer(reads: u64) {
    if disk_reads() == 0 {
        CPU_LAYER_READS.set(reads);
    }
}

/// Counts a read from a file. Once a time slice has made the reads that it may in the CPU layer, it
/// gives up its CPU slot and waits for an I/O slot.
pub fn before_disk_read() {
    let Some((id, reads)) = CURRENT_SLICE.get() else { return };
    CURRENT_SLICE.set(Some((id, reads + 1)));
    if reads == CPU_LAYER_READS.get() {
        let wait = |workers: &Arc<Workers>| uncontained(|| workers.wait_for_io_slot(id));
        POOL.with(|pool| pool.get().map(wait));
    }
}

/// How often this thread's time slice has read from a file.
pub fn disk_reads() -> u64 {
    CURRENT_SLICE.get().map_or(0, |slice| slice.1)
}
