//! The threads that take turns. They may block on RocksDB; the async runtime never does.
//!
//! The scheduler bounds how many turns run, so a thread is started for any turn that finds none idle.

use std::cell::{Cell, OnceCell};
use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use roost_proto::fatal::uncontained;
use roost_proto::telemetry::Sheet;
use roost_proto::{GroupId, RequestUnits, TenantId};

use super::scheduler::{Scheduler, Start};
use super::{Class, Demand, Owner, Work};

const MIN_THREADS: usize = 2;
const MAX_THREADS: usize = 512;
const IDLE_LIFETIME: Duration = Duration::from_secs(10);

/// While turns wait, the clock is looked at this often, for long turns and for the write limit.
const WATCH_INTERVAL: Duration = Duration::from_micros(500);

pub trait Job: Send + Sync {
    /// Does a short stretch of work.
    fn take_turn(self: Arc<Self>, work: Work) -> Spent;
}

pub struct Spent {
    pub cost: RequestUnits,
    /// What is left to do.
    pub demand: Demand,
}

thread_local! {
    static POOL: OnceCell<Arc<Workers>> = const { OnceCell::new() };
    /// The job whose turn this thread is taking, and how often it has read from a file.
    static TURN: Cell<Option<(GroupId, u64)>> = const { Cell::new(None) };
}

struct State {
    scheduler: Scheduler<Arc<dyn Job>>,
    /// Turns that have started, until a thread picks them up.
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
    is_contended: AtomicBool,
    cores: usize,
}

impl Workers {
    pub fn start(concurrency: Option<usize>, is_fair: bool) -> io::Result<Arc<Self>> {
        let cores = roost_proto::priority::cores();
        // The other half is for the network, the log and RocksDB's own threads.
        let concurrency = concurrency.unwrap_or(cores.div_ceil(2));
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
            is_contended: false.into(),
            cores,
        });
        (0..MIN_THREADS).try_for_each(|_| workers.spawn())?;
        let watcher = workers.clone();
        thread::Builder::new().name("partition-watch".into()).spawn(move || watcher.watch())?;
        Ok(workers)
    }

    pub fn want(self: &Arc<Self>, id: GroupId, job: Arc<dyn Job>, owner: Owner, demand: Demand) {
        uncontained(|| {
            let mut state = self.state.lock();
            state.scheduler.want(id, &job, owner, demand);
            self.dispatch(&mut state, false);
        });
    }

    /// Whether small reads are waiting for a turn, so that none should jump the queue.
    pub fn is_contended(&self) -> bool {
        self.is_contended.load(Ordering::Relaxed)
    }

    /// How many cores a running turn may use: its own, and those that no other turn has.
    pub fn spare_cores(&self) -> usize {
        let state = self.state.lock();
        let others = state.scheduler.job_count().saturating_sub(1);
        self.cores.saturating_sub(others).max(1)
    }

    /// Returns whether anything is being written or held back.
    pub fn adjust_write_limit(&self, pressure: f64) -> bool {
        self.state.lock().scheduler.write_limit.adjust(pressure, Instant::now())
    }

    pub fn forget(&self, tenant: TenantId) {
        self.state.lock().scheduler.forget(tenant);
    }

    pub fn measure(&self, sheet: &mut Sheet) {
        let loads = self.state.lock().scheduler.loads();
        for (queue, layer, [waiting, running]) in loads {
            let labels = [("queue", queue), ("layer", layer)];
            let help = "Partitions that wait for a turn in a fair queue.";
            sheet.gauge("roost_node_waiting_turns", help, &labels, waiting as f64);
            sheet.gauge("roost_node_running_turns", "Turns under way.", &labels, running as f64);
        }
    }

    /// Starts all that can start. A caller that `is_free` takes the first turn itself.
    fn dispatch(self: &Arc<Self>, state: &mut MutexGuard<State>, mut is_free: bool) {
        let now = Instant::now();
        let mut woken = smallvec::SmallVec::<[Thread; 2]>::new();
        while let Some(start) = state.scheduler.start(now) {
            match start {
                Start::Reading(id) => woken.extend(state.waiting_to_read.remove(&id)),
                Start::Turn(id, job, work) => {
                    state.started.push_back((id, job, work));
                    if std::mem::take(&mut is_free) {
                        continue;
                    }
                    match state.idle.pop() {
                        Some(idle) => woken.push(idle),
                        // Without another thread, the turn waits for those that there are.
                        None if state.threads < MAX_THREADS && self.spawn().is_ok() => {
                            state.threads += 1
                        }
                        None => {}
                    }
                }
            }
        }
        self.is_contended
            .store(state.scheduler.has_waiting_in(Class::SmallRead), Ordering::Relaxed);
        if state.scheduler.has_waiting() && !std::mem::replace(&mut state.is_watched, true) {
            self.needs_watching.notify_one();
        }
        if !woken.is_empty() {
            MutexGuard::unlocked(state, || woken.iter().for_each(Thread::unpark));
        }
    }

    fn spawn(self: &Arc<Self>) -> io::Result<()> {
        let workers = self.clone();
        thread::Builder::new().name("partition".into()).spawn(move || workers.work()).map(drop)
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
        let me = thread::current();
        let mut state = self.state.lock();
        loop {
            while let Some((id, job, work)) = state.started.pop_front() {
                TURN.set(Some((id, 0)));
                let Spent { cost, demand } =
                    MutexGuard::unlocked(&mut state, || job.take_turn(work));
                let reads = TURN.take().map_or(0, |turn| turn.1);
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

/// Counts a read from a file. At a turn's first, it gives up its CPU slot and waits for an I/O slot.
pub fn before_disk_read() {
    let Some((id, reads)) = TURN.get() else { return };
    TURN.set(Some((id, reads + 1)));
    if reads == 0 {
        let wait = |workers: &Arc<Workers>| uncontained(|| workers.wait_for_io_slot(id));
        POOL.with(|pool| pool.get().map(wait));
    }
}

/// How often this thread's turn has read from a file.
pub fn disk_reads() -> u64 {
    TURN.get().map_or(0, |turn| turn.1)
}
