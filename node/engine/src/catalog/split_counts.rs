//! The child's share of each table's counts, gathered by a split's scan while commands go on.
//!
//! Invariant: the shares are exact for the keys that the scan has passed. The scan adds a key
//! once, as it finds it, and from then on every write to that key is counted here too.

use std::collections::BTreeMap;

use bytes::Bytes;
use roost_redis::slot::Slot;

use super::{Catalog, Table};
use crate::body::Body;
use crate::layout::{self, Keyspace};
use crate::value::Value;

#[derive(Clone, Debug)]
pub struct SplitCounts {
    /// The child's first slot.
    at: Slot,
    /// The record key at which the scan continues.
    pub cursor: Bytes,
    /// Keyspaces from this one on need no scan: they began empty, or the scan is over.
    pub scan_end: Keyspace,
    /// The child's counts. A table's index may still change, so it is not set here.
    shares: BTreeMap<Keyspace, Table>,
    /// The body that is being filled. It is listed as garbage, and only this field protects it.
    pub copy: Option<Body>,
}

impl SplitCounts {
    pub fn new(catalog: &Catalog, at: Slot) -> Self {
        let scan_end = Keyspace(catalog.next_keyspace);
        Self { at, cursor: Bytes::new(), scan_end, shares: BTreeMap::new(), copy: None }
    }

    pub fn is_filling(&self, body: &Body) -> bool {
        self.copy.is_some_and(|copy| copy.is_same(body))
    }

    /// Follows a write to the record `key`.
    pub fn replace(&mut self, key: &[u8], name: &[u8], old: Option<&Value>, new: Option<&Value>) {
        if *key < self.cursor || Keyspace::of(key) >= self.scan_end {
            self.count(key, name, old, new);
        }
    }

    pub fn count(&mut self, key: &[u8], name: &[u8], old: Option<&Value>, new: Option<&Value>) {
        if layout::slot_in(key) >= self.at {
            let keyspace = Keyspace::of(key);
            self.shares.entry(keyspace).or_insert(Table::empty(0, keyspace)).count(name, old, new);
        }
    }

    /// Follows a flush.
    pub fn forget(&mut self, keyspace: Keyspace) {
        self.shares.remove(&keyspace);
    }

    /// Both sides keep every table, even with no key in it: it may hold retired bodies.
    pub fn divide(self, parent: &mut Catalog) -> Catalog {
        let mut child = parent.clone();
        child.evicted_keys = 0;
        for (kept, given) in parent.tables.iter_mut().zip(&mut child.tables) {
            let share = self.shares.get(&kept.keyspace).copied();
            *given = Table { index: kept.index, ..share.unwrap_or(Table::empty(0, kept.keyspace)) };
            kept.keys -= given.keys;
            kept.expiring_keys -= given.expiring_keys;
            kept.bytes -= given.bytes;
        }
        child
    }
}
