//! The writes of one log entry that is not committed yet, and the replies that wait for it.

use std::sync::Arc;

use bytes::Bytes;
use roost_engine::Changes;
use roost_proto::node::{DroppedRange, Proposal, Published, Replies, SplitPoint};
use roost_tenancy::memory::Grant;

use crate::partition::caller::Caller;
use crate::store::{edits, records};

/// Upper bounds on what caching a batch's replies adds to their text: for the batch, and for each reply.
const CACHED_REPLY_OVERHEAD_BYTES: usize = 128;
const REPLY_OVERHEAD_BYTES: usize = 20;

/// Bounds what traces add to the log.
const MAX_TRACES: usize = 8;

/// Replies that wait for a proposal to commit.
pub type Held = (Caller, Replies);

#[derive(Default)]
pub struct PendingProposal {
    pub data: Changes,
    pub state: Changes,
    pub checks: Vec<u64>,
    pub split_point: Option<SplitPoint>,
    pub messages: Vec<Published>,
    /// Of its records, dropped ranges and messages.
    pub effect_bytes: usize,
    pub held: Vec<Held>,
    pub held_bytes: usize,
    /// For the memory of its large writes.
    pub grants: Vec<Arc<Grant>>,
}

impl PendingProposal {
    pub fn is_empty(&self) -> bool {
        self.data.is_empty()
            && self.state.is_empty()
            && self.checks.is_empty()
            && self.split_point.is_none()
            && self.messages.is_empty()
            && self.held.is_empty()
    }

    /// Bounds both its memory and its entry, since it caches only replies that it also holds.
    pub fn size_bytes(&self) -> usize {
        self.effect_bytes + self.state.written_bytes + self.held_bytes
    }

    pub fn hold(&mut self, mut caller: Caller, replies: Replies) {
        caller.await_commit();
        self.held_bytes += replies.encoded.len()
            + CACHED_REPLY_OVERHEAD_BYTES
            + REPLY_OVERHEAD_BYTES * replies.lengths.len();
        self.held.push((caller, replies));
    }

    /// Its entry's contents. It keeps its records, its split and its replies. `old_value` gives a record
    /// as it is below this proposal, if that is at hand.
    pub fn encode(&mut self, old_value: impl Fn(&[u8]) -> Option<Bytes>) -> Proposal {
        debug_assert!(self.split_point.is_none() || self.data.is_empty(), "a split writes no data");
        let mut whole = Vec::with_capacity(self.data.memory_bytes());
        let mut edited = Vec::new();
        for (key, value) in self.data.iter() {
            let worth_trying = value.filter(|new| edits::is_worth_trying(key, new));
            match worth_trying.and_then(|new| edits::between(&old_value(key)?, new)) {
                Some(edit) => records::push(&mut edited, key, Some(&edit)),
                None => records::push(&mut whole, key, value),
            }
        }
        let dropped = self.data.dropped.iter().cloned();
        let traces = self.held.iter().filter_map(|(caller, _)| caller.commit_trace());
        Proposal {
            traces: traces.take(MAX_TRACES).collect(),
            data: whole.into(),
            edits: (!edited.is_empty()).then(|| edited.into()),
            state: records::encode(&self.state),
            dropped: dropped
                .map(|range| DroppedRange { start: range.start.into(), end: range.end.into() })
                .collect(),
            checks: std::mem::take(&mut self.checks),
            messages: std::mem::take(&mut self.messages),
            split_point: self.split_point.clone(),
            ..Proposal::default()
        }
    }
}
