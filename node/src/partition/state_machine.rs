//! A partition as Raft sees it. Each committed entry and each snapshot becomes an event for its replica.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use roost_proto::raft::Applied;
use roost_raft::{Committed, SnapshotSink, StateMachine};
use roost_runtime::task::blocking;
use tempfile::TempPath;

use super::Partition;
use super::events::{Applying, Entry, Event};

pub struct Machine(pub Arc<Partition>);

fn stopped<T>() -> io::Result<T> {
    Err(io::Error::other("the replica has stopped"))
}

#[async_trait::async_trait]
impl StateMachine for Machine {
    async fn apply(&self, entries: Vec<Committed>, applied: Applied) {
        let entries = {
            let group = self.0.group.read();
            let entry = |committed: Committed| Entry {
                sync: group.as_ref().and_then(|group| group.sync_time(committed.position.index)),
                committed,
            };
            entries.into_iter().map(entry).collect()
        };
        self.0.ask(|done| Event::Apply(Applying { entries, applied, _done: done })).await;
        self.0.has_applied.store(true, Ordering::Release);
    }

    async fn persist(&self, index: u64) {
        let partition = self.0.clone();
        blocking(move || partition.guard(|| partition.store.persist(index))).await;
        // It may have skipped the entry, or not flushed it. Its log must then keep it.
        if self.0.has_failed() {
            let _ = self.0.has_left_group.subscribe().wait_for(|&has_left| has_left).await;
        }
    }

    fn export(&self, sink: &mut dyn SnapshotSink) -> io::Result<()> {
        self.0.guard(|| self.0.store.export(sink)).unwrap_or_else(stopped)
    }

    /// The chunks hold the replica's progress as one of their records.
    fn stage(
        &self,
        _: &Applied,
        chunks: &mut dyn Iterator<Item = io::Result<Bytes>>,
    ) -> io::Result<TempPath> {
        let mut chunks = chunks.map(|chunk| self.0.tenant.disk.allow_snapshot().and(chunk));
        let stage = || self.0.store.stage(&mut chunks, self.0.descriptor().slots);
        self.0.guard(stage).unwrap_or_else(stopped)
    }

    async fn install(&self, staged: TempPath) {
        self.0.ask(|done| Event::Install { staged, done }).await;
        self.0.has_applied.store(true, Ordering::Release);
    }
}
