//! A replica's dirty records: those that are applied, but not in RocksDB yet.
//!
//! Apply only adds to memory. A **checkpoint** later writes all of that to RocksDB, sorted and in one
//! batch with the applied index. A record that is overwritten meanwhile costs RocksDB nothing, and
//! after a crash the Raft log brings back what was lost.
//!
//! Invariants:
//! - A read sees the dirty records, or else begins with a checkpoint.
//! - The node's cache holds what RocksDB does, so dirty records lie over both.
//! - No read of a replica is under way while it applies. A checkpoint may come at any time.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use roost_engine::layout::Keyspace;
use roost_engine::{Changes, Direction, KeyRange, Records};
use roost_proto::node::{Proposal, ReplicaState};
use roost_runtime::failpoint;

use super::checkpointer::Request;
use super::writer::Writer;
use super::{PROGRESS, ReplicaStore};
use crate::store::cache::is_cached_data;
use crate::store::records;

/// A value this large stays in its log entry, where a smaller one is copied out of it.
const SHARED_VALUE_BYTES: usize = 32 << 10;

/// The dirty records that one checkpoint writes.
#[derive(Default)]
pub struct Layer {
    /// Keys and the records of large values, as the engine names them.
    pub data: Changes,
    /// The rest of the engine's records, such as the indexes of expiry and garbage. The first read of a
    /// range sorts all of a `Changes`, and background work reads these ranges after any large DEL.
    indexes: Changes,
    /// The rest of the partition's own state.
    pub state: Changes,
    /// Nothing refers to these ranges or ever will again, so reads need not hide them.
    dropped: Vec<KeyRange>,
    progress: ReplicaState,
    /// Of the entries that its large values keep in memory, even once they are overwritten.
    pinned_bytes: usize,
    /// As of its last entry.
    size_bytes: usize,
}

impl Layer {
    /// The part that has `key`, if any does.
    pub fn part_of(&self, key: &[u8]) -> &Changes {
        if is_cached_data(key) { &self.data } else { &self.indexes }
    }

    pub fn lay_over<'a>(
        &'a self,
        below: Records<'a>,
        range: &KeyRange,
        direction: Direction,
    ) -> Records<'a> {
        let over = |below, part: &'a Changes| part.lay_over(below, range, direction);
        match range.start.get(..=size_of::<Keyspace>()) {
            Some(area) if range.end.starts_with(area) => over(below, self.part_of(area)),
            _ => over(over(below, &self.data), &self.indexes),
        }
    }

    pub(super) fn add(&mut self, proposal: &Proposal, progress: &ReplicaState) {
        assert!(proposal.edits.is_none(), "its edits have been expanded");
        // All of it is checked first, so that a panic leaves no entry half applied.
        let lists = [&proposal.data, &proposal.state];
        let [data_records, _] = lists.map(|list| {
            let keys =
                records::decode(list).map(|it| it.unwrap_or_else(|error| panic!("{error}")).0);
            keys.inspect(|key| failpoint::panic_point("panic-in-apply", key)).count()
        });
        // Most of a small entry's keys may be here already.
        if data_records > self.data.len() {
            self.data.reserve(data_records);
        }
        for (list, is_state) in lists.into_iter().zip([false, true]) {
            let may_share = proposal.messages.is_empty();
            let mut is_pinned = false;
            for (key, value) in records::decode(list).flatten() {
                let changes = match key {
                    _ if is_state => &mut self.state,
                    key if is_cached_data(key) => &mut self.data,
                    _ => &mut self.indexes,
                };
                match value {
                    Some(value) if may_share && value.len() >= SHARED_VALUE_BYTES => {
                        changes.set(key, Some(list.slice_ref(value)));
                        is_pinned = true;
                    }
                    Some(value) => changes.put(key, &[value]),
                    None => changes.set(key, None),
                }
            }
            self.pinned_bytes += if is_pinned { list.len() } else { 0 };
        }
        // It never shrinks, so that a checkpoint falls due only once.
        let memory_bytes =
            [&self.data, &self.indexes, &self.state].map(Changes::memory_bytes).iter().sum();
        self.size_bytes = self.size_bytes.max(memory_bytes).max(self.pinned_bytes);
        for range in &proposal.dropped {
            self.dropped.push(KeyRange { start: range.start.to_vec(), end: range.end.to_vec() });
        }
        self.progress = progress.clone();
    }
}

#[derive(Default)]
pub struct Dirty {
    layers: Mutex<Layers>,
    /// Held during a checkpoint, so that they reach RocksDB in order.
    pub(super) checkpointing: Mutex<()>,
}

#[derive(Default)]
struct Layers {
    /// Takes what is applied.
    newer: Option<Arc<Layer>>,
    /// Is being written to RocksDB.
    older: Option<Arc<Layer>>,
    /// Checkpoints that have begun.
    checkpoints: u64,
}

impl Dirty {
    /// The newer first.
    pub fn layers(&self) -> [Option<Arc<Layer>>; 2] {
        let layers = self.layers.lock();
        [layers.newer.clone(), layers.older.clone()]
    }

    /// `Some(None)` if it is deleted. Unlike [`Dirty::layers`], it may be called during an apply.
    pub fn find(&self, key: &[u8], part: impl Fn(&Layer) -> &Changes) -> Option<Option<Bytes>> {
        let layers = self.layers.lock();
        [&layers.newer, &layers.older].into_iter().flatten().find_map(|layer| part(layer).get(key))
    }

    pub fn checkpoints(&self) -> u64 {
        self.layers.lock().checkpoints
    }
}

impl ReplicaStore {
    /// Adds a proposal's writes and the progress that it leads to, atomically. Does not block.
    pub fn apply(&self, proposal: &Proposal, progress: &ReplicaState) {
        if let Some(request) = self.add_dirty(proposal, progress) {
            self.store.checkpointer.schedule(self.clone(), request);
        }
    }

    /// Like [`ReplicaStore::apply`], but returns once RocksDB has it all.
    pub fn apply_and_checkpoint(&self, proposal: &Proposal, progress: &ReplicaState) {
        self.add_dirty(proposal, progress);
        self.checkpoint();
    }

    /// Returns the checkpoint to ask for, if these are its first dirty records or make one due.
    fn add_dirty(&self, proposal: &Proposal, progress: &ReplicaState) -> Option<Request> {
        let mut layers = self.dirty.layers.lock();
        let before = layers.newer.as_ref().map(|layer| layer.size_bytes);
        let after = match &mut layers.newer {
            Some(layer) => {
                let layer = Arc::get_mut(layer).expect("no read is under way during an apply");
                layer.add(proposal, progress);
                layer.size_bytes
            }
            none => {
                let mut layer = Layer::default();
                layer.add(proposal, progress);
                none.insert(Arc::new(layer)).size_bytes
            }
        };
        self.store.checkpointer.add_dirty(after - before.unwrap_or(0), before.is_none());
        let due_bytes = self.store.checkpointer.due_bytes();
        let is_due = before < Some(due_bytes) && after >= due_bytes
            || failpoint::is_planted("checkpoint-at-once");
        (before.is_none() || is_due).then_some(Request { checkpoints: layers.checkpoints, is_due })
    }

    /// Whether it must wait for a [`ReplicaStore::checkpoint`] before it applies more. Does not block.
    pub fn is_overfull(&self) -> bool {
        let layers = self.dirty.layers.lock();
        layers.newer.as_ref().is_some_and(|it| self.store.checkpointer.is_too_much(it.size_bytes))
    }

    /// Comes before a large entry, or every replica could hold one beyond the node's budget. Blocks.
    pub fn wait_for_room(&self, entry_bytes: usize) {
        self.store.checkpointer.wait_for_room(entry_bytes);
    }

    /// Returns once no memory holds what was applied.
    pub fn checkpoint_and_flush(&self) {
        self.checkpoint();
        self.store.flush();
    }

    /// Returns once RocksDB has all that was applied. That does not make it durable.
    pub fn checkpoint(&self) {
        let _checkpointing = self.dirty.checkpointing.lock();
        let layer = {
            let mut layers = self.dirty.layers.lock();
            let Some(layer) = layers.newer.take() else { return };
            debug_assert!(layers.older.is_none(), "one checkpoint runs at a time");
            layers.checkpoints += 1;
            layers.older.insert(layer).clone()
        };
        self.writer_of(&layer).commit();
        self.dirty.layers.lock().older = None;
        self.store.checkpointer.remove_dirty(layer.size_bytes);
    }

    pub(super) fn writer_of(&self, layer: &Layer) -> Writer<'_> {
        let state = self.state().scope;
        // Most cached replies come and go between two checkpoints, and need no tombstone.
        let own = layer.state.sorted(records::is_written_once).into_iter().map(|it| (state, it));
        let data =
            [&layer.data, &layer.indexes].into_iter().flat_map(|part| part.sorted(|_| false));
        let data = data.map(|it| (self.scope_of(it.0), it));
        let mut writer = self.writer(layer.size_bytes);
        for (scope, (key, value)) in own.chain(data) {
            match value {
                Some(value) => writer.put(scope, key, value),
                None if failpoint::is_planted("drop-deletes") => {}
                None => writer.delete(scope, key),
            }
        }
        for range in &layer.dropped {
            writer.drop_abandoned(self.scope_of(&range.start).range(range));
        }
        writer.put(state, PROGRESS, &layer.progress.encode_to_vec());
        writer
    }
}
