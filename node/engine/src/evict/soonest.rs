//! Picks the key that is due to expire first, exactly, by merging the stripes of the expiry index.
//!
//! Invariant: a stripe has no entry below its bound, and a stripe without a bound has none. Reads
//! start at the bound, so they do not cross the entries that earlier picks deleted.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use roost_redis::slot::{STRIPE, Slot};

use crate::layout::{self, Keyspace};
use crate::txn::Txn;
use crate::{Effects, Table};

/// The start of a name is a bound too.
const MAX_BOUND_NAME_BYTES: usize = 64;

type Stripe = (Keyspace, Slot);

#[derive(Debug, Default)]
pub struct Soonest {
    /// A deadline and a name.
    bounds: BTreeMap<Stripe, (u64, Vec<u8>)>,
    by_deadline: BTreeSet<(u64, Stripe)>,
}

impl Soonest {
    pub fn observe(&mut self, effects: &Effects) {
        // The bounds of flushed tables must not pile up.
        if !effects.touched_tables.is_empty() {
            *self = Self::default();
        }
        // Without any bound, the next pick starts afresh.
        if self.bounds.is_empty() {
            return;
        }
        for &(keyspace, slot, deadline) in &effects.deadlines {
            if self.bounds.get(&(keyspace, slot)).is_none_or(|bound| deadline <= bound.0) {
                self.set((keyspace, slot), Some((deadline, Vec::new())));
            }
        }
    }

    pub fn pick(&mut self, txn: &Txn) -> Option<(Table, Bytes)> {
        if self.bounds.is_empty() {
            let slots = txn.context.slots;
            for table in txn.tables().iter().filter(|table| table.expiring_keys > 0) {
                for slot in (slots.start..slots.end).step_by(STRIPE.into()) {
                    self.set((table.keyspace, Slot(slot)), Some(Default::default()));
                }
            }
        }
        // Each iteration raises one bound to its stripe's first entry. A stripe needs that only once.
        loop {
            let &(bound, stripe) = self.by_deadline.first()?;
            let first =
                txn.table_at(stripe.0).and_then(|table| Some((table, self.first(txn, stripe)?)));
            let raised = first.as_ref().map(|(_, (deadline, name))| {
                (*deadline, name[..name.len().min(MAX_BOUND_NAME_BYTES)].to_vec())
            });
            self.set(stripe, raised);
            if let Some((table, (_, name))) = first.filter(|(_, first)| first.0 == bound) {
                return Some((table, name));
            }
        }
    }

    fn first(&self, txn: &Txn, stripe @ (keyspace, slot): Stripe) -> Option<(u64, Bytes)> {
        let (deadline, name) = &self.bounds[&stripe];
        let range = keyspace.deadlines_from(slot, *deadline, name);
        let (_, deadline, name) = layout::split_numbered_key(&txn.stream_records(&range).next()?.0);
        Some((deadline, name))
    }

    fn set(&mut self, stripe: Stripe, bound: Option<(u64, Vec<u8>)>) {
        if let Some(old) = self.bounds.remove(&stripe) {
            self.by_deadline.remove(&(old.0, stripe));
        }
        if let Some(bound) = bound {
            self.by_deadline.insert((bound.0, stripe));
            self.bounds.insert(stripe, bound);
        }
    }
}
