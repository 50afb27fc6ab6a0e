//! The threads that write replicas' [dirty](super::dirty) records to RocksDB.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use roost_runtime::thread;
use roost_runtime::time::Instant;

use super::ReplicaStore;

/// No record stays dirty for much longer.
const MAX_AGE: Duration = Duration::from_secs(2);

/// Checkpoints that fall due this close together share a wake-up.
const AGE_SLACK: Duration = Duration::from_millis(50);

/// A larger checkpoint would delay those of other replicas for too long.
const MAX_DUE_BYTES: usize = 16 << 20;

const CORES_PER_THREAD: usize = 8;

pub struct Checkpointer(Arc<Shared>);

struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
    /// A checkpoint has ended.
    freed: Condvar,
    /// Of all replicas. Above half of the budget, checkpoints begin at once. Above the budget, apply
    /// waits.
    dirty_bytes: AtomicUsize,
    layers: AtomicUsize,
    budget_bytes: usize,
}

#[derive(Default)]
struct Queue {
    /// By when they are due.
    waiting: VecDeque<Waiting>,
    is_closed: bool,
}

pub struct Request {
    /// How many the replica has had. If it has another meanwhile, the request is dropped.
    pub checkpoints: u64,
    /// If not, it waits until its records are [`MAX_AGE`] old.
    pub is_due: bool,
}

struct Waiting {
    replica: ReplicaStore,
    checkpoints: u64,
    due: Instant,
}

impl Checkpointer {
    pub fn start(budget_bytes: usize) -> io::Result<Self> {
        let checkpointer = Self(Arc::new(Shared {
            queue: Mutex::default(),
            changed: Condvar::new(),
            freed: Condvar::new(),
            dirty_bytes: AtomicUsize::new(0),
            layers: AtomicUsize::new(0),
            budget_bytes,
        }));
        for _ in 0..thread::cores().div_ceil(CORES_PER_THREAD) {
            let shared = checkpointer.0.clone();
            thread::spawn("checkpoint", move || shared.work())?;
        }
        Ok(checkpointer)
    }

    pub fn schedule(&self, replica: ReplicaStore, Request { checkpoints, is_due }: Request) {
        let mut queue = self.0.queue.lock();
        let now = Instant::now();
        let is_first = is_due || queue.waiting.is_empty();
        if is_due {
            let position = queue.waiting.partition_point(|it| it.due <= now);
            queue.waiting.insert(position, Waiting { replica, checkpoints, due: now });
        } else {
            queue.waiting.push_back(Waiting { replica, checkpoints, due: now + MAX_AGE });
        }
        if is_first {
            self.0.changed.notify_one();
        }
    }

    /// A replica with this much gets a checkpoint soon.
    pub fn due_bytes(&self) -> usize {
        MAX_DUE_BYTES.min(self.0.budget_bytes / 2)
    }

    pub fn add_dirty(&self, bytes: usize, is_new_layer: bool) {
        if is_new_layer {
            self.0.layers.fetch_add(1, Ordering::Relaxed);
        }
        let before = self.0.dirty_bytes.fetch_add(bytes, Ordering::Relaxed);
        if (before..before + bytes).contains(&(self.0.budget_bytes / 2)) {
            let _queue = self.0.queue.lock();
            self.0.changed.notify_all();
        }
    }

    /// For a whole layer.
    pub fn remove_dirty(&self, bytes: usize) {
        self.0.layers.fetch_sub(1, Ordering::Relaxed);
        if self.0.dirty_bytes.fetch_sub(bytes, Ordering::Relaxed) > self.0.budget_bytes {
            let _queue = self.0.queue.lock();
            self.0.freed.notify_all();
        }
    }

    /// An entry that alone is due a checkpoint waits until the node is within its budget.
    pub fn wait_for_room(&self, entry_bytes: usize) {
        if entry_bytes >= self.due_bytes() {
            let is_full = |_: &mut Queue| self.dirty_bytes() > self.0.budget_bytes;
            self.0.freed.wait_while(&mut self.0.queue.lock(), is_full);
        }
    }

    pub fn dirty_bytes(&self) -> usize {
        self.0.dirty_bytes.load(Ordering::Relaxed)
    }

    /// Whether a replica with this much must wait for a checkpoint. When others have used up the budget,
    /// it may still have a small part of its even share.
    pub fn is_too_much(&self, bytes: usize) -> bool {
        let budget_bytes = self.0.budget_bytes;
        let least_bytes = || budget_bytes / 4 / self.0.layers.load(Ordering::Relaxed).max(1);
        bytes > 2 * self.due_bytes() || self.dirty_bytes() > budget_bytes && bytes > least_bytes()
    }
}

impl Drop for Checkpointer {
    fn drop(&mut self) {
        self.0.queue.lock().is_closed = true;
        self.0.changed.notify_all();
    }
}

impl Shared {
    fn work(&self) {
        let mut queue = self.queue.lock();
        while !queue.is_closed {
            let is_crowded = self.dirty_bytes.load(Ordering::Relaxed) > self.budget_bytes / 2;
            let now = Instant::now();
            if let Some(next) = queue.waiting.pop_front_if(|it| is_crowded || it.due <= now) {
                // It may hold the last reference to the store, whose drop takes the lock.
                MutexGuard::unlocked(&mut queue, move || {
                    let Waiting { replica, checkpoints, .. } = next;
                    if replica.dirty.checkpoints() == checkpoints {
                        replica.checkpoint();
                    }
                });
            } else if let Some(due) = queue.waiting.front().map(|it| it.due) {
                self.changed.wait_until(&mut queue, (due + AGE_SLACK).into_std());
            } else {
                self.changed.wait(&mut queue);
            }
        }
    }
}
