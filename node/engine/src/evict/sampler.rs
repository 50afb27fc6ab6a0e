//! Picks victims as Redis does: from a pool of the coldest keys that sampling has come across.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use roost_runtime::random;

use super::sweep::Sweep;
use super::usage::{Heat, Usage};
use crate::layout::{Area, Keyspace};
use crate::txn::Txn;
use crate::{Changes, Table, layout};

const SAMPLES_PER_VICTIM: usize = 8;

/// Large enough to supply victims while a sweep crosses many hot keys that share a hash tag.
const MAX_POOL: usize = 256;

/// A pool smaller than this takes this many samples at once.
const MIN_POOL: usize = 64;

/// A longer key is a candidate only for the pick that sampled it.
const MAX_POOLED_KEY_BYTES: usize = 4 << 10;

/// For all tables together.
const MAX_KNOWN_KEYS_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub struct Sampler {
    /// The keys, or the expiry index if only keys with a deadline may go.
    area: Area,
    is_random: bool,
    sweeps: BTreeMap<Keyspace, Sweep>,
    /// Record keys of `area`, after their heat when sampled and a number that breaks ties.
    pool: BTreeSet<(Heat, u64, Bytes)>,
}

impl Sampler {
    pub fn new(area: Area, is_random: bool) -> Self {
        Self { area, is_random, sweeps: BTreeMap::new(), pool: BTreeSet::new() }
    }

    pub fn observe(&mut self, changes: &Changes) {
        self.sweeps.values_mut().for_each(|sweep| sweep.observe(changes));
    }

    /// The table and name of a key to evict, unless the best candidate was out of date.
    pub fn pick(&mut self, txn: &Txn, usage: &Usage) -> Option<(Table, Bytes)> {
        self.sample(txn, usage);
        let best = self.pool.pop_first();
        self.pool.retain(|candidate| candidate.2.len() <= MAX_POOLED_KEY_BYTES);
        let (heat, _, key) = best?;
        let table = txn.table_at(Keyspace::of(&key))?;
        if !self.is_random && usage.heat(self.hash(&key)) > heat {
            return None;
        }
        self.sweeps.get_mut(&table.keyspace)?.forget(&key);
        // A key that has been given another deadline, or none, has left its place in the index.
        let is_current = self.area == Area::Keys || txn.read_record(&key).is_some();
        is_current.then(|| (table, self.name(&key)))
    }

    /// Draws a table by its number of candidates, so that each key is as likely as any other.
    fn sample(&mut self, txn: &Txn, usage: &Usage) {
        let area = self.area;
        let len = |table: &Table| if area == Area::Keys { table.keys } else { table.expiring_keys };
        let mut drawn = random::u64(..txn.tables().iter().map(len).sum::<u64>().max(1));
        let Some(table) = txn.tables().iter().find(|table| {
            let is_drawn = drawn < len(table);
            drawn = drawn.saturating_sub(len(table));
            is_drawn
        }) else {
            return;
        };
        self.sweeps.retain(|&keyspace, _| txn.table_at(keyspace).is_some());
        let new_sweep = || Sweep::new(table.keyspace, area, txn.context.slots);
        let sweep = self.sweeps.entry(table.keyspace).or_insert_with(new_sweep);
        sweep.limit_known_keys(len(table), MAX_KNOWN_KEYS_BYTES / txn.tables().len());
        let count = if self.pool.len() < MIN_POOL { MIN_POOL } else { SAMPLES_PER_VICTIM };
        for key in sweep.next(txn, len(table), count) {
            let hash = self.hash(&key);
            self.pool.insert(match self.is_random {
                true => ((0, 0), random::u64(..), key),
                false => (usage.heat(hash), hash, key),
            });
            if self.pool.len() > MAX_POOL {
                self.pool.pop_last();
            }
        }
    }

    fn name(&self, key: &Bytes) -> Bytes {
        match self.area {
            Area::Keys => layout::split_value_key(key).1,
            _ => layout::split_numbered_key(key).2,
        }
    }

    fn hash(&self, key: &Bytes) -> u64 {
        match self.area {
            Area::Keys => layout::hash(key),
            _ => layout::hash(&Keyspace::of(key).value_key(&self.name(key))),
        }
    }
}
