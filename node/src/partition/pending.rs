//! Writes that are not committed yet, and who has seen them.

use std::cell::Cell;

use bytes::Bytes;
use roost_engine::{Changes, Direction, KeyRange, Layered, Records, View};
use roost_proto::node::{Cut, Published, Replies};

use super::caller::Caller;

/// More than a receipt takes beyond the text of its replies, as a whole and for each of them.
const RECEIPT_OVERHEAD_BYTES: usize = 128;
const REPLY_OVERHEAD_BYTES: usize = 20;

/// The writes of one log entry, and the replies that wait for it.
#[derive(Default)]
pub struct PendingRound {
    pub data: Changes,
    pub state: Changes,
    pub checks: Vec<u64>,
    pub cut: Option<Cut>,
    pub messages: Vec<Published>,
    /// Of its records, dropped ranges and messages.
    pub effect_bytes: usize,
    pub waiting: Vec<(Caller, Replies)>,
    pub waiting_bytes: usize,
}

impl PendingRound {
    pub fn is_empty(&self) -> bool {
        self.data.is_empty()
            && self.state.is_empty()
            && self.checks.is_empty()
            && self.cut.is_none()
            && self.messages.is_empty()
            && self.waiting.is_empty()
    }

    /// Bounds both its memory and its entry, since a receipt holds only replies that wait for it.
    pub fn size_bytes(&self) -> usize {
        self.effect_bytes + self.state.written_bytes + self.waiting_bytes
    }

    pub fn hold(&mut self, mut caller: Caller, replies: Replies) {
        caller.await_commit();
        self.waiting_bytes += replies.encoded.len()
            + RECEIPT_OVERHEAD_BYTES
            + REPLY_OVERHEAD_BYTES * replies.lengths.len();
        self.waiting.push((caller, replies));
    }
}

/// The newest thing that a reply rests on. It may be sent once that is committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Basis {
    Committed,
    InFlight,
    Open,
}

/// A layer of pending writes that notes when a read touches it.
pub struct Watched<'a> {
    pub layer: Layered<'a>,
    pub basis: Basis,
    pub seen: &'a Cell<Basis>,
}

impl Watched<'_> {
    fn note(&self) {
        self.seen.set(self.seen.get().max(self.basis));
    }
}

impl View for Watched<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        match self.layer.changes.get(key) {
            Some(value) => {
                self.note();
                value.clone()
            }
            None => self.layer.below.get(key),
        }
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        if self.layer.changes.within(range).next().is_some() {
            self.note();
        }
        self.layer.into_range(range, direction)
    }
}
