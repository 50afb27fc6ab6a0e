//! Prepares a partition to be cut in two, with no pause.
//!
//! The cut itself rewrites nothing. Before it, one pass over the keys counts the child's share
//! ([`tally`]) and finds the stray bodies, which RENAME left in another slot than their key's.
//! Those are moved ([`relocation`]). All of this is in the leader's memory: a new one starts over.
//!
//! Invariant: every stray is in `strays`, or its key is ahead of the pass, or a pass is owed.

mod relocation;
mod tally;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use bytes::Bytes;
use roost_redis::slot::{STRIPE, Slot, SlotRange};

use self::relocation::Relocation;
pub use self::tally::Tally;
use crate::body::Body;
use crate::layout::{self, Area, Keyspace};
use crate::reclaim::{STEP_BYTES, STEP_RECORDS};
use crate::txn::Txn;
use crate::value::Value;
use crate::{Catalog, Changes, Context, Effects, View};

/// Bounds `strays`. If clients rename more, another pass finds them.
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
    owes_pass: bool,
    /// Of one of `strays`.
    relocation: Option<Relocation>,
}

impl Splitter {
    /// The child will have `at..slots.end`. Every later call must be given this same catalog.
    pub fn new(catalog: &mut Catalog, slots: SlotRange, at: Slot) -> Self {
        let is_inside = slots.start < at.0 && at.0 < slots.end;
        assert!(is_inside && at.0.is_multiple_of(STRIPE), "{at:?} does not divide {slots:?}");
        catalog.tally.0 = Some(Box::new(Tally::new(catalog, at)));
        Self {
            slots,
            at,
            is_counted: false,
            strays: BTreeMap::new(),
            strays_bytes: 0,
            owes_pass: false,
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
        if self.owes_pass && self.strays.is_empty() {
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
        tally(&mut txn).copy = self.relocation.as_ref().map(|relocation| relocation.copy);
        txn.finish()
    }

    /// Whether the next step copies data.
    pub fn has_strays(&self) -> bool {
        !self.strays.is_empty()
    }

    /// Once true it stays so, as long as commands run under the rules for sharded tenants.
    pub fn is_ready(&self) -> bool {
        self.is_counted && self.strays.is_empty() && !self.owes_pass
    }

    /// Makes `catalog` the parent's, and returns the child's.
    pub fn finish(self, catalog: &mut Catalog) -> Catalog {
        assert!(self.is_ready(), "a split was cut before it was prepared");
        catalog.tally.0.take().expect(SAME_CATALOG).divide(catalog)
    }

    pub fn abandon(self, catalog: &mut Catalog) {
        catalog.tally.0 = None;
    }

    /// Takes the pass a step further.
    fn count(&mut self, txn: &mut Txn) {
        let mut tally = *txn.catalog.tally.0.take().expect(SAME_CATALOG);
        let mut keyspaces = Vec::from_iter(txn.tables().iter().map(|table| table.keyspace));
        keyspaces.retain(|&keyspace| keyspace < tally.horizon);
        keyspaces.sort();
        let from = tally.cursor.to_vec();
        let ranges = keyspaces.into_iter().filter_map(|keyspace| {
            let mut range = keyspace.area(Area::Keys, self.slots);
            range.start = range.start.max(from.clone());
            (range.start < range.end).then_some(range)
        });
        let ranges: Vec<_> = ranges.collect();
        let mut next = None;
        let mut read_bytes = 0;
        for (key, record) in ranges.iter().flat_map(|range| txn.pass_records(range)) {
            // Stopping short of the bound on strays means that a pass never owes another.
            if read_bytes > STEP_BYTES / 2 {
                next = Some(key);
                break;
            }
            read_bytes += key.len() + record.len() + Changes::RECORD_OVERHEAD_BYTES;
            let name = layout::split_value_key(&key).1;
            let value = Value::decode(Keyspace::of(&key), record);
            tally.count(&key, &name, None, Some(&value));
            if let Some(body) = value.body.filter(|body| body.slot != layout::slot_in(&key)) {
                self.remember(&body, &key);
            }
        }
        match next {
            Some(key) => tally.cursor = key,
            None => (tally.horizon, self.is_counted) = (Keyspace(0), true),
        }
        txn.catalog.tally.0 = Some(Box::new(tally));
    }

    fn remember(&mut self, body: &Body, owner: &[u8]) {
        let was_known = self.forget(id_of(body));
        if self.strays_bytes > MAX_STRAYS_BYTES && !was_known {
            self.owes_pass = true;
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
        if let Some((value, stray)) =
            value.zip(stray.filter(|it| id_of(it) == id && it.slot != slot))
        {
            let mut relocation = under_way
                .filter(|relocation| relocation.copy.slot == slot)
                .unwrap_or_else(|| Relocation::begin(txn, stray, &owner));
            if !relocation.advance(txn) {
                self.relocation = Some(relocation);
                return false;
            }
            relocation.flip(txn, owner, value);
        }
        self.forget(id)
    }
}

const SAME_CATALOG: &str = "the catalog that the split began with";

fn tally<'t>(txn: &'t mut Txn) -> &'t mut Tally {
    txn.catalog.tally.0.as_mut().expect(SAME_CATALOG)
}

fn id_of(body: &Body) -> BodyId {
    (body.keyspace, body.generation)
}
