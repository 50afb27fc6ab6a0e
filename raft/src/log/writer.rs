//! The thread that writes the shared log.
//!
//! Small writes and large ones take turns, each with their own fsync. So however many large writes
//! are queued, a small one waits for about one. A group's own writes keep their order.

use std::collections::VecDeque;
use std::time::Duration;

use raft_engine::LogBatch;
use roost_member::dir::DataDir;
use roost_proto::GroupId;
use roost_runtime::time::Instant;
use roost_runtime::{failpoint, fatal, thread};
use roost_telemetry::Histogram;

use super::linger::{Linger, Load};
use super::{Engine, LogError, WriteQueue};
use crate::types::LARGE_APPEND_BYTES;

const FULL_WRITE_BYTES: usize = 4 << 20;

/// Puts a write's records in the batch.
pub trait Fill: FnOnce(&mut LogBatch) -> raft_engine::Result<()> + Send + 'static {}

impl<F: FnOnce(&mut LogBatch) -> raft_engine::Result<()> + Send + 'static> Fill for F {}

type Durable = Box<dyn FnOnce() + Send>;

pub struct Write {
    group: GroupId,
    /// Of its entries.
    pub(super) bytes: usize,
    fill: Box<dyn Fill>,
    durable: Durable,
}

impl Write {
    pub fn new(group: GroupId, fill: impl Fill) -> Self {
        Self { group, bytes: 0, fill: Box::new(fill), durable: Box::new(|| ()) }
    }

    /// A large write may be overtaken by other groups' writes, and overtakes none.
    pub fn of_size(self, bytes: usize) -> Self {
        Self { bytes, ..self }
    }

    pub fn then(self, durable: impl FnOnce() + Send + 'static) -> Self {
        Self { durable: Box::new(durable), ..self }
    }
}

struct Batch<'a> {
    engine: &'a Engine,
    dir: &'a DataDir,
    fsyncs: &'a Histogram,
    records: LogBatch,
    waiting: Vec<Durable>,
}

impl Batch<'_> {
    fn has_room(&self) -> bool {
        self.records.approximate_size() < FULL_WRITE_BYTES
    }

    fn add(&mut self, write: Write) {
        (write.fill)(&mut self.records).unwrap_or_else(|error| self.stop(error));
        self.waiting.push(write.durable);
    }

    /// Returns how long the fsync took. An empty batch needs none.
    fn write(&mut self) -> Option<Duration> {
        let mut time = None;
        let sync = !failpoint::is_planted("acknowledge-before-fsync");
        if !self.records.is_empty() {
            let started = Instant::now();
            let bytes = self.records.approximate_size();
            let written =
                self.dir.watchdog.time_write(bytes, || self.engine.write(&mut self.records, sync));
            written.unwrap_or_else(|error| self.stop(error));
            self.fsyncs.record(*time.insert(started.elapsed()), 1);
        }
        time
    }

    fn announce(&mut self) {
        self.waiting.drain(..).for_each(|durable| durable());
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
    let mut linger = Linger::default();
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
        let fsync_time = batch.write();
        let queued = queue.load();
        batch.announce();

        if taken.is_empty() && deferred.is_empty() {
            let now = Instant::now();
            let wait = fsync_time.and_then(|time| linger.after_fsync(time, written, queued, now));
            wait.inspect(|&wait| linger.end_wait(queue.linger(wait)));
        }
        while batch.has_room()
            && let Some(write) = deferred.pop_front()
        {
            batch.add(write);
        }
        batch.write();
        batch.announce();
    }
}
