//! The threads that evaluate and apply. They may block on RocksDB; the async runtime never does.
//!
//! A turn can be long: a busy script, or a command on a huge value. Threads that are held up like
//! that are made up for with extra ones, so that the other partitions never wait behind them.

use std::collections::VecDeque;
use std::io;
use std::num::NonZero;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// Enough that a few reads from disk do not hold up everything else.
const MIN_THREADS: usize = 4;
const MAX_THREADS: usize = 512;

/// When no thread has come back for a waiting job in this long, another is started.
const STALL: Duration = Duration::from_millis(5);
const EXTRA_THREAD_IDLE_LIFETIME: Duration = Duration::from_secs(10);

pub trait Job: Send + Sync {
    /// Does a short stretch of work, and says whether more is waiting.
    fn take_turn(self: Arc<Self>) -> bool;
}

#[derive(Default)]
struct State {
    /// Jobs take turns in order. Each is queued at most once, which bounds the queue.
    queue: VecDeque<Arc<dyn Job>>,
    threads: usize,
    busy_threads: usize,
    turns: u64,
}

impl State {
    fn is_saturated(&self) -> bool {
        self.busy_threads == self.threads && !self.queue.is_empty()
    }
}

#[derive(Default)]
pub struct Workers {
    state: Mutex<State>,
    queued: Condvar,
    saturated: Condvar,
}

impl Workers {
    pub fn start() -> io::Result<Arc<Self>> {
        let workers = Arc::new(Self::default());
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        for _ in 0..cores.max(MIN_THREADS) {
            workers.add_thread(&mut workers.state.lock(), false)?;
        }
        let watcher = workers.clone();
        std::thread::Builder::new()
            .name("partition-watch".into())
            .spawn(move || watcher.watch())?;
        Ok(workers)
    }

    pub fn schedule(&self, job: Arc<dyn Job>) {
        let mut state = self.state.lock();
        state.queue.push_back(job);
        let condition = if state.is_saturated() { &self.saturated } else { &self.queued };
        drop(state);
        condition.notify_one();
    }

    fn add_thread(self: &Arc<Self>, state: &mut State, is_extra: bool) -> io::Result<()> {
        let workers = self.clone();
        std::thread::Builder::new()
            .name("partition".into())
            .spawn(move || workers.work(is_extra))?;
        state.threads += 1;
        Ok(())
    }

    fn watch(self: Arc<Self>) {
        let mut state = self.state.lock();
        loop {
            self.saturated.wait_while(&mut state, |state| !state.is_saturated());
            let turns = state.turns;
            self.saturated.wait_while_until(&mut state, |_| true, Instant::now() + STALL);
            if state.is_saturated() && state.turns == turns && state.threads < MAX_THREADS {
                // If the system has no more threads, the jobs wait for those that there are.
                let _ = self.add_thread(&mut state, true);
            }
        }
    }

    fn work(&self, is_extra: bool) {
        let mut state = self.state.lock();
        loop {
            let Some(job) = state.queue.pop_front() else {
                if !is_extra {
                    self.queued.wait(&mut state);
                } else if self.queued.wait_for(&mut state, EXTRA_THREAD_IDLE_LIFETIME).timed_out()
                    && state.queue.is_empty()
                {
                    state.threads -= 1;
                    return;
                }
                continue;
            };
            state.turns += 1;
            state.busy_threads += 1;
            if state.is_saturated() {
                self.saturated.notify_one();
            }
            let is_unfinished =
                parking_lot::MutexGuard::unlocked(&mut state, || job.clone().take_turn());
            state.busy_threads -= 1;
            state.queue.extend(is_unfinished.then_some(job));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    struct Meeting(Arc<Barrier>);

    impl Job for Meeting {
        fn take_turn(self: Arc<Self>) -> bool {
            self.0.wait();
            false
        }
    }

    #[test]
    fn jobs_that_hold_their_threads_keep_no_other_from_starting() {
        let workers = Workers::start().unwrap();
        let jobs = workers.state.lock().threads + 5;
        let meeting = Arc::new(Barrier::new(jobs + 1));
        (0..jobs).for_each(|_| workers.schedule(Arc::new(Meeting(meeting.clone()))));
        meeting.wait();
        assert!(workers.state.lock().threads >= jobs);
    }
}
