//! The thread that writes the shared log.
//!
//! Small writes and large ones take turns, each with their own fsync. So however many large writes
//! are queued, a small one waits for about one. A group's own writes keep their order.

use std::collections::VecDeque;
use std::time::Instant;

use raft_engine::LogBatch;
use roost_proto::dir::DataDir;
use roost_proto::telemetry::Histogram;
use roost_proto::{GroupId, failpoint, fatal, priority};
use tokio::sync::mpsc;

use super::{Engine, LogError};

pub const QUEUED_WRITES: usize = 4096;
const FULL_WRITE_BYTES: usize = 4 << 20;

/// Puts a write's records in the batch.
pub trait Fill: FnOnce(&mut LogBatch) -> raft_engine::Result<()> + Send + 'static {}

impl<F: FnOnce(&mut LogBatch) -> raft_engine::Result<()> + Send + 'static> Fill for F {}

type Durable = Box<dyn FnOnce() + Send>;

pub struct Write {
    group: GroupId,
    yields: bool,
    fill: Box<dyn Fill>,
    durable: Durable,
}

impl Write {
    pub fn new(group: GroupId, fill: impl Fill) -> Self {
        Self { group, yields: false, fill: Box::new(fill), durable: Box::new(|| ()) }
    }

    /// A write that yields may be overtaken by other groups' writes, and overtakes none.
    pub fn yielding(self, yields: bool) -> Self {
        Self { yields, ..self }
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

    /// An empty batch costs nothing.
    fn commit(&mut self) {
        let sync = !failpoint::is_planted("acknowledge-before-fsync");
        if !self.records.is_empty() {
            let started = Instant::now();
            let bytes = self.records.approximate_size();
            let written =
                self.dir.watchdog.time_write(bytes, || self.engine.write(&mut self.records, sync));
            written.unwrap_or_else(|error| self.stop(error));
            self.fsyncs.record(started.elapsed(), 1);
        }
        self.waiting.drain(..).for_each(|durable| durable());
    }

    fn stop(&self, error: raft_engine::Error) -> ! {
        fatal::stop(LogError::unusable(self.dir.path(), error))
    }
}

pub fn write_until_closed(
    engine: &Engine,
    dir: &DataDir,
    fsyncs: &Histogram,
    mut queue: mpsc::Receiver<Write>,
) {
    fatal::explain_panics_on_this_thread(format!(
        "cannot fsync the Raft log at {}",
        dir.path().display()
    ));
    priority::ask_for_short_slices();
    let mut batch =
        Batch { engine, dir, fsyncs, records: LogBatch::default(), waiting: Vec::new() };
    let mut deferred = VecDeque::<Write>::new();
    loop {
        let mut first = None;
        if deferred.is_empty() {
            let Some(write) = queue.blocking_recv() else { return };
            first = Some(write);
        }
        while batch.has_room()
            && deferred.len() < QUEUED_WRITES
            && let Some(write) = first.take().or_else(|| queue.try_recv().ok())
        {
            if write.yields || deferred.iter().any(|earlier| earlier.group == write.group) {
                deferred.push_back(write);
            } else {
                batch.add(write);
            }
        }
        batch.commit();
        while batch.has_room()
            && let Some(write) = deferred.pop_front()
        {
            batch.add(write);
        }
        batch.commit();
    }
}
