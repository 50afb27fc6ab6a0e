//! Prepares a partition for a split, with no pause.
//!
//! The split itself rewrites nothing. Before it, one scan of the keys fills in [`SplitCounts`] and
//! finds the **strays**: bodies that RENAME left in another slot than their key's.
//! Those are moved ([`relocation`]). All of this is in the leader's memory: a new one starts over.
//!
//! Invariant: every stray is in `strays`, or its key is ahead of the scan, or `needs_rescan` is set.

mod relocation;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use bytes::Bytes;
use roost_redis::slot::{STRIPE, Slot, SlotRange};

use self::relocation::Relocation;
use crate::body::Body;
use crate::catalog::SplitCounts;
use crate::layout::{self, Area, Keyspace};
use crate::reclaim::{STEP_BYTES, STEP_RECORDS};
use crate::txn::Txn;
use crate::value::Value;
use crate::{Catalog, Changes, Context, Effects, View};

/// Bounds `strays`. If clients rename more, another scan finds them.
const MAX_STRAYS_BYTES: usize = 256 << 10;

/// A body's keyspace and generation.
type BodyId = (Keyspace, u64);

#[derive(Debug)]
pub struct Splitter {
    slots: SlotRange,
    at: Slot,
    is_counted: bool,
    /// Each with the record key that last held it.
    strays: BTreeMap<BodyId, Bytes>,
    strays_bytes: usize,
    needs_rescan: bool,
    /// The move of one of `strays` that is under way.
    relocation: Option<Relocation>,
}

impl Splitter {
    /// The child will have `at..slots.end`. Every later call must be given this same catalog.
    pub fn new(catalog: &mut Catalog, slots: SlotRange, at: Slot) -> Self {
        let is_inside = slots.start < at.0 && at.0 < slots.end;
        assert!(is_inside && at.0.is_multiple_of(STRIPE), "{at:?} does not divide {slots:?}");
        catalog.split_counts.0 = Some(Box::new(SplitCounts::new(catalog, at)));
        Self {
            slots,
            at,
            is_counted: false,
            strays: BTreeMap::new(),
            strays_bytes: 0,
            needs_rescan: false,
            relocation: None,
        }
    }

    /// Must see the effects of every command, once, before they are written. It may add to them.
    pub fn observe(&mut self, effects: &mut Effects) {
        for (body, owner) in effects.strays.drain(..) {
            self.remember(&body, &owner);
        }
        self.relocation.take_if(|relocation| !relocation.mirror(effects));
    }

    /// Does a bounded part of the work. The [`Reclaimer`](crate::Reclaimer) must see the effects.
    pub fn step(&mut self, view: &dyn View, catalog: &mut Catalog, context: Context) -> Effects {
        if self.needs_rescan && self.strays.is_empty() {
            *self = Self::new(catalog, self.slots, self.at);
        }
        let mut txn = Txn::new(view, catalog, context);
        if self.strays.is_empty() && !self.is_counted {
            self.count(&mut txn);
        }
        let mut budget = STEP_RECORDS;
        while budget > 0 && txn.written_bytes() <= STEP_BYTES && self.relocate(&mut txn) {
            budget -= 1;
        }
        split_counts(&mut txn).copy = self.relocation.as_ref().map(|relocation| relocation.copy);
        txn.finish()
    }

    /// Whether the next step copies data.
    pub fn has_strays(&self) -> bool {
        !self.strays.is_empty()
    }

    /// Once true it stays so, as long as commands run under the rules for sharded tenants.
    pub fn is_ready(&self) -> bool {
        self.is_counted && self.strays.is_empty() && !self.needs_rescan
    }

    /// Makes `catalog` the parent's, and returns the child's.
    pub fn finish(self, catalog: &mut Catalog) -> Catalog {
        assert!(self.is_ready(), "a split was cut before it was prepared");
        catalog.split_counts.0.take().expect(SAME_CATALOG).divide(catalog)
    }

    pub fn abandon(self, catalog: &mut Catalog) {
        catalog.split_counts.0 = None;
    }

    /// Takes the scan a step further.
    fn count(&mut self, txn: &mut Txn) {
        let mut split_counts = *txn.catalog.split_counts.0.take().expect(SAME_CATALOG);
        let mut keyspaces = txn.catalog.sorted_keyspaces();
        keyspaces.retain(|&keyspace| keyspace < split_counts.scan_end);
        let from = split_counts.cursor.to_vec();
        let ranges = keyspaces.into_iter().filter_map(|keyspace| {
            let mut range = keyspace.area(Area::Keys, self.slots);
            range.start = range.start.max(from.clone());
            (range.start < range.end).then_some(range)
        });
        let ranges: Vec<_> = ranges.collect();
        let mut next = None;
        let mut read_bytes = 0;
        for (key, record) in ranges.iter().flat_map(|range| txn.stream_records(range)) {
            // Stopping short of the bound on strays means that a scan never causes a rescan.
            if read_bytes > STEP_BYTES / 2 {
                next = Some(key);
                break;
            }
            read_bytes += key.len() + record.len() + Changes::RECORD_OVERHEAD_BYTES;
            let name = layout::split_value_key(&key).1;
            let value = Value::decode(Keyspace::of(&key), record);
            split_counts.count(&key, &name, None, Some(&value));
            if let Some(body) = value.body.filter(|body| body.slot != layout::slot_in(&key)) {
                self.remember(&body, &key);
            }
        }
        match next {
            Some(key) => split_counts.cursor = key,
            None => {
                split_counts.scan_end = Keyspace(0);
                self.is_counted = true;
            }
        }
        txn.catalog.split_counts.0 = Some(Box::new(split_counts));
    }

    fn remember(&mut self, body: &Body, owner: &[u8]) {
        let was_known = self.forget(id_of(body));
        if self.strays_bytes > MAX_STRAYS_BYTES && !was_known {
            self.needs_rescan = true;
        } else {
            self.strays_bytes += owner.len() + Changes::RECORD_OVERHEAD_BYTES;
            self.strays.insert(id_of(body), Bytes::copy_from_slice(owner));
        }
    }

    fn forget(&mut self, id: BodyId) -> bool {
        let Some(owner) = self.strays.remove(&id) else { return false };
        self.strays_bytes -= owner.len() + Changes::RECORD_OVERHEAD_BYTES;
        true
    }

    /// Works on one stray, and says whether it is done with that one.
    fn relocate(&mut self, txn: &mut Txn) -> bool {
        let under_way = self.relocation.take();
        let id = under_way.as_ref().map(|relocation| id_of(&relocation.stray));
        let Some(id) = id.or(self.strays.keys().next().copied()) else { return false };
        let owner = self.strays[&id].clone();
        let keyspace = id.0;
        let slot = layout::slot_in(&owner);
        let record = txn.table_at(keyspace).and_then(|_| txn.read_record(&owner));
        let value = record.map(|record| Value::decode(keyspace, record));
        let stray = value.as_ref().and_then(|value| value.body);
        let stray = stray.filter(|body| id_of(body) == id && body.slot != slot);
        if let Some((value, stray)) = value.zip(stray) {
            let mut relocation = under_way
                .filter(|relocation| relocation.copy.slot == slot)
                .unwrap_or_else(|| Relocation::begin(txn, stray, &owner));
            if !relocation.advance(txn) {
                self.relocation = Some(relocation);
                return false;
            }
            relocation.switch_over(txn, owner, value);
        }
        self.forget(id)
    }
}

const SAME_CATALOG: &str = "the catalog that the split began with";

fn split_counts<'t>(txn: &'t mut Txn) -> &'t mut SplitCounts {
    txn.catalog.split_counts.0.as_mut().expect(SAME_CATALOG)
}

fn id_of(body: &Body) -> BodyId {
    (body.keyspace, body.generation)
}
