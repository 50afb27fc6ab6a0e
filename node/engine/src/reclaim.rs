//! Frees what nobody will read again: expired keys and retired bodies.
//!
//! The leader runs this in bounded steps, and the deletes go through the log like any write. So
//! replicas stay equal byte for byte, and no compaction filter has to guess what is safe to drop.

use std::collections::BTreeMap;

use roost_redis::slot::{STRIPE, Slot, SlotRange};

use crate::body::Body;
use crate::codec::Reader;
use crate::layout::{self, Area, Keyspace};
use crate::txn::Txn;
use crate::value::chunks::Width;
use crate::{Catalog, Context, Direction, Effects, View};

/// Bounds one step, so that clients wait little behind it.
pub const STEP_RECORDS: usize = 512;
pub const STEP_BYTES: usize = 256 << 10;

/// Nothing tells a reclaimer that a split was abandoned, so it looks at the split's copy again.
const SPLIT_RECHECK_MS: u64 = 1000;

/// Nothing tells it that an import no longer holds expiry either, so it checks again.
const IMPORT_RECHECK_MS: u64 = 1000;

/// A larger body goes with one range tombstone. Those slow every read while they last, so small
/// bodies, which may be many, go record by record.
const MAX_POINT_DELETED_RECORDS: u64 = 1024;
const MAX_POINT_DELETED_BYTES: u64 = 256 << 10;

const MAX_BOUND_NAME_BYTES: usize = 1024;

#[derive(Debug)]
struct Bound {
    deadline_ms: u64,
    /// The start of a name, where a step ended among keys that have one deadline.
    name: Vec<u8>,
}

impl Bound {
    fn at(deadline_ms: u64) -> Self {
        Self { deadline_ms, name: Vec::new() }
    }
}

/// What a leader knows of where there is work. A new leader assumes that there is work everywhere.
#[derive(Debug)]
pub struct Reclaimer {
    /// No entry of a stripe's expiry index is below its bound, and a stripe without a bound has none.
    /// Scans start at the bound, so they never cross the tombstones of earlier steps.
    bounds: BTreeMap<(Keyspace, Slot), Bound>,
    /// At most the least of `bounds`, except while an import holds expiry.
    earliest_ms: u64,
    /// Where the pass over retired bodies goes on, if one is under way.
    garbage_from: Option<Vec<u8>>,
    another_garbage_pass: bool,
    /// When to look again at a body that a split was still filling.
    recheck_ms: Option<u64>,
}

impl Reclaimer {
    pub fn new(catalog: &Catalog, slots: SlotRange) -> Self {
        let expiring = catalog.tables().iter().filter(|table| table.expiring_keys > 0);
        let stripes = (slots.start..slots.end).step_by(STRIPE.into());
        let bounds = expiring
            .flat_map(|table| {
                stripes.clone().map(|stripe| ((table.keyspace, Slot(stripe)), Bound::at(0)))
            })
            .collect();
        Self {
            bounds,
            earliest_ms: 0,
            garbage_from: None,
            another_garbage_pass: true,
            recheck_ms: None,
        }
    }

    /// Must see the effects of every command.
    pub fn observe(&mut self, effects: &Effects) {
        for &(keyspace, stripe, deadline) in &effects.deadlines {
            let bound = self.bounds.entry((keyspace, stripe)).or_insert(Bound::at(deadline));
            if deadline <= bound.deadline_ms {
                *bound = Bound::at(deadline);
            }
            self.earliest_ms = self.earliest_ms.min(deadline);
        }
        self.another_garbage_pass |= effects.retired_body;
    }

    pub fn has_work(&self, now_ms: u64) -> bool {
        self.earliest_ms < now_ms
            || self.garbage_from.is_some()
            || self.another_garbage_pass
            || self.recheck_ms.is_some_and(|due| due <= now_ms)
    }

    pub fn step(&mut self, view: &dyn View, catalog: &mut Catalog, context: Context) -> Effects {
        let mut txn = Txn::new(view, catalog, context);
        self.collect_bodies(&mut txn);
        self.expire_keys(&mut txn);
        let effects = txn.finish();
        self.observe(&effects);
        effects
    }

    fn expire_keys(&mut self, txn: &mut Txn) {
        let now_ms = txn.now_ms();
        if txn.catalog.imports.holds_expiry(now_ms) {
            self.earliest_ms = self.earliest_ms.max(now_ms + IMPORT_RECHECK_MS);
            return;
        }
        let mut budget = STEP_RECORDS;
        self.bounds.retain(|&(keyspace, stripe), bound| {
            let Some(table) = txn.table_at(keyspace) else { return false };
            if !txn.context.slots.contains(stripe) {
                return false;
            }
            if bound.deadline_ms >= now_ms || budget == 0 {
                return true;
            }
            let range = keyspace.deadlines_from(stripe, bound.deadline_ms, &bound.name);
            let mut due = Vec::new();
            let mut next = None;
            budget -= 1;
            for (key, _) in txn.read_records(&range, Direction::Forward) {
                let (_, deadline, name) = layout::split_numbered_key(&key);
                if deadline >= now_ms {
                    next = Some(Bound::at(deadline));
                    break;
                }
                if budget == 0 && !due.is_empty() {
                    let name = name[..name.len().min(MAX_BOUND_NAME_BYTES)].to_vec();
                    next = Some(Bound { deadline_ms: deadline, name });
                    break;
                }
                // A long name uses up more of the step.
                budget = budget.saturating_sub(1 + name.len() * STEP_RECORDS / STEP_BYTES);
                due.push(name);
            }
            for name in due {
                txn.in_table(table.index, |txn| txn.get(&name));
            }
            next.map(|next| *bound = next).is_some()
        });
        self.earliest_ms = self.bounds.values().map(|it| it.deadline_ms).min().unwrap_or(u64::MAX);
    }

    fn collect_bodies(&mut self, txn: &mut Txn) {
        self.another_garbage_pass |= self.recheck_ms.take_if(|due| *due <= txn.now_ms()).is_some();
        let start_over = || std::mem::take(&mut self.another_garbage_pass).then(Vec::new);
        let Some(from) = self.garbage_from.take().or_else(start_over) else { return };
        for keyspace in txn.catalog.sorted_keyspaces() {
            let mut range = keyspace.area(Area::Garbage, txn.context.slots);
            range.start = range.start.max(from.clone());
            let retired: Vec<_> =
                txn.read_records(&range, Direction::Forward).take(STEP_RECORDS + 1).collect();
            for (done, (key, size)) in retired.into_iter().enumerate() {
                if done == STEP_RECORDS || txn.written_bytes() > STEP_BYTES {
                    self.garbage_from = Some(key.to_vec());
                    return;
                }
                let (slot, generation, _) = layout::split_numbered_key(&key);
                let mut size = Reader(size);
                let records = size.varint();
                let bytes = size.varint();
                let body = Body { keyspace, slot, generation, records, bytes };
                let split = txn.catalog.split_counts.0.as_ref();
                if split.is_some_and(|split| split.is_filling(&body)) {
                    self.recheck_ms = Some(txn.now_ms() + SPLIT_RECHECK_MS);
                    continue;
                }
                delete_records(txn, body, (!size.is_empty()).then(|| size.varint()));
                txn.write_record(&key, None);
            }
        }
    }
}

fn delete_records(txn: &mut Txn, body: Body, wide_chunks: Option<u64>) {
    if let Some(count) = wide_chunks.filter(|&count| count <= MAX_POINT_DELETED_RECORDS) {
        let suffixes = (0..count as usize).map(|index| Width::Wide.suffix(index));
        return suffixes.for_each(|suffix| txn.write_record(&body.key(&suffix), None));
    }
    if body.records > MAX_POINT_DELETED_RECORDS || body.bytes > MAX_POINT_DELETED_BYTES {
        return txn.effects.changes.dropped.push(body.key_range());
    }
    let records: Vec<_> = txn.read_records(&body.key_range(), Direction::Forward).collect();
    for (key, _) in records {
        txn.write_record(&key, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Counted, Partition};
    use crate::value::{Kind, Value};
    use crate::{Changes, Layered};

    fn put(partition: &mut Partition, name: &str, records: u32, deadline_ms: Option<u64>) {
        partition.with_txn(|txn| {
            let mut body = txn.new_body(name.as_bytes());
            for record in 0..records {
                body.write(txn, &record.to_be_bytes(), None, Some("element".into()));
            }
            let value = Value { deadline_ms, body: Some(body), ..Value::new(Kind::Set, "") };
            txn.put(name.as_bytes(), value);
        });
    }

    #[test]
    fn expired_keys_and_their_bodies_go_without_being_read() {
        let mut partition = Partition::new();
        let deadline = partition.context.now_ms + 10;
        for key in 0..2000 {
            put(&mut partition, &format!("key{key}"), 3, Some(deadline));
        }
        put(&mut partition, "large", 5000, Some(deadline));
        put(&mut partition, "later", 0, Some(deadline + 1));

        partition.context.now_ms = deadline + 1;
        partition.audit();
        assert_eq!(partition.catalog.tables()[0].keys, 1);
        assert_eq!(partition.memory.records.len(), 2, "the later key and its deadline");
    }

    #[test]
    fn a_step_does_not_cross_the_keys_that_earlier_ones_expired() {
        const KEYS: usize = 10 * STEP_RECORDS;
        let mut partition = Partition::new();
        (0..KEYS).for_each(|key| _ = partition.run(&format!("SET {{tag}}{key} v PX 1")));
        let Partition { memory, mut catalog, mut context, .. } = partition;
        context.now_ms += 2;

        // Deletes that are laid over the records cost what a store's tombstones do.
        let stored = Counted::new(&memory);
        let mut deleted = Changes::default();
        let mut reclaimer = Reclaimer::new(&catalog, context.slots);
        while reclaimer.has_work(context.now_ms) {
            let view = Layered { changes: &deleted, below: &stored };
            let effects = reclaimer.step(&view, &mut catalog, context);
            deleted.absorb(effects.changes);
        }
        assert_eq!(catalog.tables()[0].keys, 0);
        assert!(stored.steps.get() < 2 * KEYS, "{} steps", stored.steps.get());
    }

    #[test]
    fn a_new_leader_finds_the_work_that_the_old_one_left() {
        let mut partition = Partition::new();
        let deadline = partition.context.now_ms + 10;
        put(&mut partition, "expiring", 3, Some(deadline));
        put(&mut partition, "deleted", 3, None);
        partition.with_txn(|txn| txn.remove(b"deleted"));

        partition.change_leader();
        partition.context.now_ms = deadline + 1;
        partition.audit();
        assert!(partition.memory.records.is_empty());
    }
}
