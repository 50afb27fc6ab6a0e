//! Where the records of a large value are. `txn/body.rs` reads and writes them.
//!
//! A body is an ordered map from suffixes, which its type chooses, to bytes. It lives under a
//! generation that never repeats, so deleting its key only retires it; the records go later.
//!
//! Invariant: `records` and `bytes` are exact. Writes update them, so a changed body must be
//! stored back in its [`Value`](crate::value::Value).

use roost_redis::slot::Slot;

use crate::layout::{Area, KeyRange, Keyspace, RecordKey};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Body {
    pub(crate) keyspace: Keyspace,
    /// The slot of the key that created it. RENAME leaves a body in place, so in a single
    /// tenant this may not be the slot of the key that owns it now: it is then a stray.
    pub(crate) slot: Slot,
    pub(crate) generation: u64,
    pub(crate) records: u64,
    pub(crate) bytes: u64,
}

impl Body {
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        (self.keyspace, self.generation) == (other.keyspace, other.generation)
    }

    pub(crate) fn key_range(&self) -> KeyRange {
        KeyRange::with_prefix(&self.key(&[]))
    }

    /// Where it is listed once it is retired.
    pub(crate) fn garbage_key(&self) -> Vec<u8> {
        self.keyspace.numbered_key(Area::Garbage, self.slot, self.generation, &[])
    }

    pub(crate) fn key(&self, suffix: &[u8]) -> RecordKey {
        self.keyspace.key(Area::Bodies, self.slot.0, &self.generation.to_be_bytes(), suffix)
    }
}
