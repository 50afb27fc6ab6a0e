//! The thread that writes the shared log.
//!
//! Small writes and large ones take turns, each with their own fsync. So however many large writes
//! are queued, a small one waits for about one. A group's own writes keep their order.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Instant;

use raft_engine::LogBatch;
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
    path: &'a Path,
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
            self.engine.write(&mut self.records, sync).unwrap_or_else(|error| self.stop(error));
            self.fsyncs.record(started.elapsed(), 1);
        }
        self.waiting.drain(..).for_each(|durable| durable());
    }

    fn stop(&self, error: raft_engine::Error) -> ! {
        fatal::stop(LogError::unusable(self.path, error))
    }
}

pub fn write_until_closed(
    engine: &Engine,
    path: &Path,
    fsyncs: &Histogram,
    mut queue: mpsc::Receiver<Write>,
) {
    fatal::explain_panics_on_this_thread(format!(
        "cannot fsync the Raft log at {}",
        path.display()
    ));
    priority::ask_for_short_slices();
    let mut batch =
        Batch { engine, path, fsyncs, records: LogBatch::default(), waiting: Vec::new() };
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_write_overtakes_large_ones_but_not_its_own_groups() {
        let dir = tempfile::tempdir().unwrap();
        let config =
            raft_engine::Config { dir: dir.path().to_str().unwrap().into(), ..Default::default() };
        let (writes, queue) = mpsc::channel(8);
        let (durable, order) = std::sync::mpsc::channel();
        for (name, group, is_large) in [("large", 1, true), ("own", 1, false), ("other", 2, false)]
        {
            let fill = move |batch: &mut LogBatch| batch.put(group, name.into(), Vec::new());
            let (write, durable) = (Write::new(GroupId(group), fill), durable.clone());
            let write = write.yielding(is_large).then(move || durable.send(name).unwrap());
            assert!(writes.try_send(write).is_ok());
        }
        drop(writes);
        write_until_closed(
            &Engine::open_with_file_system(config, crate::log::files::Files.into()).unwrap(),
            dir.path(),
            &Histogram::default(),
            queue,
        );
        assert_eq!(order.try_iter().collect::<Vec<_>>(), ["other", "large", "own"]);
    }
}
