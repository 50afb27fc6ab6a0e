//! The threads that evaluate and apply. They may block on RocksDB; the async runtime never does.

use std::collections::VecDeque;
use std::io;
use std::num::NonZero;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

/// Enough that a few reads from disk do not hold up everything else.
const MIN_THREADS: usize = 4;

pub trait Job: Send + Sync {
    /// Does a short stretch of work, and says whether more is waiting.
    fn take_turn(self: Arc<Self>) -> bool;
}

/// Jobs take turns in order. Each is queued at most once, which bounds the queue.
#[derive(Default)]
pub struct Workers {
    queue: Mutex<VecDeque<Arc<dyn Job>>>,
    queued: Condvar,
}

impl Workers {
    pub fn start() -> io::Result<Arc<Self>> {
        let workers = Arc::new(Self::default());
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        for _ in 0..cores.max(MIN_THREADS) {
            let workers = workers.clone();
            std::thread::Builder::new().name("partition".into()).spawn(move || workers.work())?;
        }
        Ok(workers)
    }

    pub fn schedule(&self, job: Arc<dyn Job>) {
        self.queue.lock().push_back(job);
        self.queued.notify_one();
    }

    fn work(&self) {
        let mut unfinished = None;
        loop {
            let mut queue = self.queue.lock();
            queue.extend(unfinished);
            self.queued.wait_while(&mut queue, |queue| queue.is_empty());
            let job = queue.pop_front();
            drop(queue);
            unfinished = job.filter(|job| job.clone().take_turn());
        }
    }
}
