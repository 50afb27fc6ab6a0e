//! The writes that wait for the log's thread.
//!
//! Queueing a write wakes nobody. A cycle queues those of all its groups, and then releases them
//! together. The queue is bounded by its users: a group has only a few writes under way.

use parking_lot::{Condvar, Mutex};
use raft_engine::LogBatch;
use roost_proto::GroupId;

use super::fsync_delay::{Load, Wait};

/// Puts a write's records in the batch.
pub trait Fill: FnOnce(&mut LogBatch) -> raft_engine::Result<()> + Send + 'static {}

impl<F: FnOnce(&mut LogBatch) -> raft_engine::Result<()> + Send + 'static> Fill for F {}

pub type OnDurable = Box<dyn FnOnce() + Send>;

pub struct Write {
    pub group: GroupId,
    /// The size of its entries.
    pub bytes: usize,
    pub fill: Box<dyn Fill>,
    pub on_durable: OnDurable,
}

impl Write {
    pub fn new(group: GroupId, fill: impl Fill) -> Self {
        Self { group, bytes: 0, fill: Box::new(fill), on_durable: Box::new(|| ()) }
    }

    /// A large write may be overtaken by other groups' writes, and overtakes none.
    pub fn of_size(self, bytes: usize) -> Self {
        Self { bytes, ..self }
    }

    pub fn then(self, on_durable: impl FnOnce() + Send + 'static) -> Self {
        Self { on_durable: Box::new(on_durable), ..self }
    }
}

#[derive(Default)]
pub struct WriteQueue {
    state: Mutex<State>,
    released: Condvar,
}

#[derive(Default)]
struct State {
    writes: Vec<Write>,
    bytes: usize,
    is_released: bool,
    is_closed: bool,
}

impl WriteQueue {
    pub(super) fn push(&self, write: Write) {
        let mut state = self.state.lock();
        state.bytes += write.bytes;
        state.writes.push(write);
    }

    /// Lets the log's thread take all that is queued.
    pub fn release(&self) {
        self.state.lock().is_released = true;
        self.released.notify_one();
    }

    pub(super) fn close(&self) {
        self.state.lock().is_closed = true;
        self.released.notify_one();
    }

    /// `None` once it is closed and empty.
    pub(super) fn take(&self, may_wait: bool) -> Option<Vec<Write>> {
        let mut state = self.state.lock();
        self.released.wait_while(&mut state, |it| may_wait && !it.is_released && !it.is_closed);
        if may_wait && state.is_closed && state.writes.is_empty() {
            return None;
        }
        state.is_released = false;
        state.bytes = 0;
        let room = Vec::with_capacity(state.writes.len());
        Some(std::mem::replace(&mut state.writes, room))
    }

    pub(super) fn load(&self) -> Load {
        let state = self.state.lock();
        Load { writes: state.writes.len(), bytes: state.bytes }
    }

    /// Returns whether the bytes came in time.
    pub(super) fn wait_for_more(&self, wait: Wait) -> bool {
        let mut state = self.state.lock();
        let is_short = |state: &mut State| state.bytes < wait.bytes;
        !self.released.wait_while_until(&mut state, is_short, wait.deadline.into_std()).timed_out()
    }
}
