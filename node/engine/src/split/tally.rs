//! The child's share of each table's counts, gathered while commands go on.
//!
//! Invariant: the shares are exact for the keys that the pass has left behind. The pass adds a key
//! once, as it finds it, and from then on every write to that key is counted here too.

use std::collections::BTreeMap;

use bytes::Bytes;
use roost_redis::slot::Slot;

use crate::Catalog;
use crate::body::Body;
use crate::layout::{self, Keyspace};
use crate::value::Value;

#[derive(Clone, Debug)]
pub struct Tally {
    /// The child's first slot.
    at: Slot,
    /// The record key at which the pass goes on.
    pub(super) cursor: Bytes,
    /// Keyspaces from this one on need no pass: they began empty, or the pass is over.
    pub(super) horizon: Keyspace,
    shares: BTreeMap<Keyspace, Share>,
    /// The body that is being filled. It is listed as garbage, and only this keeps it.
    pub(super) copy: Option<Body>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Share {
    keys: u64,
    expiring_keys: u64,
    bytes: u64,
}

impl Tally {
    pub(super) fn new(catalog: &Catalog, at: Slot) -> Self {
        let (cursor, shares) = Default::default();
        Self { at, cursor, horizon: catalog.next_keyspace(), shares, copy: None }
    }

    pub fn spares(&self, body: &Body) -> bool {
        self.copy.is_some_and(|copy| copy.is_same(body))
    }

    /// Follows a write to the record `key`.
    pub fn replace(&mut self, key: &[u8], name: &[u8], old: Option<&Value>, new: Option<&Value>) {
        if *key < self.cursor || Keyspace::of(key) >= self.horizon {
            self.count(key, name, old, new);
        }
    }

    pub(super) fn count(
        &mut self,
        key: &[u8],
        name: &[u8],
        old: Option<&Value>,
        new: Option<&Value>,
    ) {
        if layout::slot_in(key) < self.at {
            return;
        }
        let share = self.shares.entry(Keyspace::of(key)).or_default();
        if let Some(new) = new {
            share.keys += 1;
            share.expiring_keys += u64::from(new.deadline_ms.is_some());
            share.bytes += new.size_bytes(name);
        }
        if let Some(old) = old {
            share.keys -= 1;
            share.expiring_keys -= u64::from(old.deadline_ms.is_some());
            share.bytes -= old.size_bytes(name);
        }
    }

    /// Follows a flush.
    pub fn forget(&mut self, keyspace: Keyspace) {
        self.shares.remove(&keyspace);
    }

    /// Both sides keep every table, even with no key in it: it may hold retired bodies.
    pub(super) fn divide(self, parent: &mut Catalog) -> Catalog {
        let mut child = parent.clone();
        child.evicted_keys = 0;
        for (kept, given) in parent.tables_mut().iter_mut().zip(child.tables_mut()) {
            let Share { keys, expiring_keys, bytes } =
                self.shares.get(&kept.keyspace).copied().unwrap_or_default();
            given.keys = keys;
            given.expiring_keys = expiring_keys;
            given.bytes = bytes;
            kept.keys -= keys;
            kept.expiring_keys -= expiring_keys;
            kept.bytes -= bytes;
        }
        child
    }
}
