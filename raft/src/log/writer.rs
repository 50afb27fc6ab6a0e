//! The thread that writes the shared log, fsyncs it, and wakes those that wait for the fsync.
//!
//! Batches of small and of large writes alternate, each with its own fsync. So however many large
//! writes are queued, a small one waits for about one. A group's own writes keep their order.

use std::collections::VecDeque;
use std::time::Duration;

use raft_engine::LogBatch;
use roost_member::dir::DataDir;
use roost_runtime::time::Instant;
use roost_runtime::{failpoint, fatal, thread};
use roost_telemetry::Histogram;

use super::fsync_delay::{FsyncDelay, Load};
use super::queue::{OnDurable, Write, WriteQueue};
use super::{Engine, LogError};
use crate::types::LARGE_APPEND_BYTES;

const FULL_WRITE_BYTES: usize = 4 << 20;

struct Batch<'a> {
    engine: &'a Engine,
    dir: &'a DataDir,
    fsyncs: &'a Histogram,
    records: LogBatch,
    waiting: Vec<OnDurable>,
}

impl Batch<'_> {
    fn has_room(&self) -> bool {
        self.records.approximate_size() < FULL_WRITE_BYTES
    }

    fn add(&mut self, write: Write) {
        (write.fill)(&mut self.records).unwrap_or_else(|error| self.stop(error));
        self.waiting.push(write.on_durable);
    }

    /// Returns how long the fsync took. An empty batch needs none.
    fn write_and_fsync(&mut self) -> Option<Duration> {
        let sync = !failpoint::is_planted("acknowledge-before-fsync");
        if self.records.is_empty() {
            return None;
        }
        let started = Instant::now();
        let bytes = self.records.approximate_size();
        let write = || self.engine.write(&mut self.records, sync);
        self.dir.watchdog.time_write(bytes, write).unwrap_or_else(|error| self.stop(error));
        let time = started.elapsed();
        self.fsyncs.record(time, 1);
        Some(time)
    }

    fn wake_waiters(&mut self) {
        debug_assert!(self.records.is_empty(), "a write is acknowledged only after its fsync");
        self.waiting.drain(..).for_each(|on_durable| on_durable());
    }

    fn stop(&self, error: raft_engine::Error) -> ! {
        fatal::stop(LogError::unusable(self.dir.path(), error))
    }
}

pub fn write_until_closed(engine: &Engine, dir: &DataDir, fsyncs: &Histogram, queue: &WriteQueue) {
    fatal::explain_panics_on_this_thread(format!(
        "cannot fsync the Raft log at {}",
        dir.path().display()
    ));
    thread::ask_for_short_slices();
    let mut batch =
        Batch { engine, dir, fsyncs, records: LogBatch::default(), waiting: Vec::new() };
    let mut taken = VecDeque::<Write>::new();
    let mut deferred = VecDeque::<Write>::new();
    let mut delay = FsyncDelay::default();
    while let Some(writes) = queue.take(taken.is_empty() && deferred.is_empty()) {
        taken.extend(writes);
        let mut written = Load::default();
        while batch.has_room()
            && let Some(write) = taken.pop_front()
        {
            let is_large = write.bytes > LARGE_APPEND_BYTES;
            if is_large || deferred.iter().any(|earlier| earlier.group == write.group) {
                deferred.push_back(write);
            } else {
                written = Load { writes: written.writes + 1, bytes: written.bytes + write.bytes };
                batch.add(write);
            }
        }
        let fsync_time = batch.write_and_fsync();
        let queued = queue.load();
        batch.wake_waiters();

        if taken.is_empty() && deferred.is_empty() {
            let now = Instant::now();
            let wait = fsync_time.and_then(|time| delay.after_fsync(time, written, queued, now));
            wait.inspect(|&wait| delay.end_wait(queue.wait_for_more(wait)));
        }
        while batch.has_room()
            && let Some(write) = deferred.pop_front()
        {
            batch.add(write);
        }
        batch.write_and_fsync();
        batch.wake_waiters();
    }
}
