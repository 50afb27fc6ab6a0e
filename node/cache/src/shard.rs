//! One lock's part of the cache: what is admitted, and how reads and writes change heat.
//!
//! Invariant: an entry is admitted exactly if `quick_cache` has seen it read, which is what moves it
//! from the window to the main part. So every other look at an entry is a `peek`.

use std::hash::BuildHasherDefault;
use std::sync::Arc;

use quick_cache::{OptionsBuilder, unsync};

use crate::entry::{ByBytes, ByHash, Entry, Heat, Lookup, Prehashed, StoredKey};
use crate::history::History;
use crate::sweep::{Evictions, Hooks, Sweep};
use crate::tenants::{Tenant, Tenants};

/// The window's part of the capacity. It serves keys that are read only for a short while.
const WINDOW: f64 = 0.15;
const MIN_ENTRIES_PER_WINDOW: u64 = 8;

/// So the main part always has more than the sweep may pass.
const MIN_ENTRIES_PER_SHARD: u64 = 8;

/// A table keeps the slots of entries that have left. They may take up this part of the capacity.
const SPARE_SLOTS_DIVISOR: usize = 16;

type Table<V> = unsync::Cache<StoredKey, Entry<V>, ByBytes, BuildHasherDefault<Prehashed>, Hooks>;

pub struct Shard<V> {
    table: Table<V>,
    sweep: Arc<Sweep>,
    history: History,
    tenants: Tenants,
    evictions: Evictions,
    overhead_bytes: usize,
    /// The most entries that the table has held.
    slots: usize,
}

impl<V> Shard<V> {
    pub fn new(capacity_bytes: usize, overhead_bytes: usize) -> Self {
        let spare_bytes = if overhead_bytes > 0 { capacity_bytes / SPARE_SLOTS_DIVISOR } else { 0 };
        let sweep = Arc::new(Sweep::new((capacity_bytes - spare_bytes) as u64));
        Self {
            table: new_table(&sweep),
            sweep,
            history: History::new(),
            tenants: Tenants::default(),
            evictions: Evictions::default(),
            overhead_bytes,
            slots: 0,
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.table.weight() as usize + (self.slots - self.table.len()) * self.overhead_bytes
    }

    pub fn get(&mut self, key: Lookup) -> Option<&V> {
        let entry = self.table.get(&key)?;
        if self.tenants.note_read(&entry.tenant) {
            self.divide_shares();
        }
        self.sweep.note_hit(entry);
        entry.heat.set(self.read_again(&entry.tenant, entry.heat.get()));
        entry.is_read.set(true);
        entry.admit();
        Some(&entry.value)
    }

    /// It may be another key's.
    pub fn peek_by_hash(&self, hash: u64) -> Option<&V> {
        let entry = self.table.peek(&ByHash(hash))?;
        // An entry is longer than a line of the CPU's cache.
        std::hint::black_box((entry.bytes, entry.is_read.get()));
        Some(&entry.value)
    }

    pub fn fill(&mut self, id: u64, key: Lookup, bytes: usize, value: impl FnOnce() -> Option<V>) {
        if self.table.contains_key(&key) {
            return;
        }
        let tenant = self.tenants.get(id);
        let bytes = self.weigh(bytes);
        if self.tenants.note_read(&tenant) {
            self.divide_shares();
        }
        let tick = self.sweep.tick.get();
        let (heat, claim_bytes) = match self.history.take(key.hash, tick) {
            Some(heat) => {
                let heat = self.read_again(&tenant, heat);
                self.sweep.note_miss(1.0, bytes, self.table.len());
                // This may overdraw its share, and so push out one of its tenant's own.
                (heat, 1)
            }
            None => {
                let reads = tenant.note_first_read(self.averaged_reads());
                self.sweep.note_miss(reads, bytes, self.table.len());
                (Heat { reads, tick }, bytes)
            }
        };
        let is_admitted = self.sweep.is_above_threshold(heat, bytes)
            || tenant.bytes.get() + u64::from(claim_bytes) <= self.sweep.share_bytes.get();
        let Some(value) = self.has_room(bytes, is_admitted).then(value).flatten() else {
            return self.history.remember(key.hash, heat);
        };
        self.store(key, Entry::new(value, tenant, bytes, heat, true), is_admitted);
    }

    pub fn write(&mut self, id: u64, key: Lookup, bytes: usize, value: impl FnOnce() -> V) {
        if let Some(entry) = self.table.peek(&key) {
            if entry.is_read.replace(false) {
                entry.heat.set(entry.heat.get().plus(-1.0, self.sweep.tick.get()));
            }
            return self.refresh(key, bytes, value);
        }
        let bytes = self.weigh(bytes);
        if self.has_room(bytes, false) {
            let entry = Entry::new(value(), self.tenants.get(id), bytes, Heat::default(), false);
            self.store(key, entry, false);
        }
    }

    pub fn refresh(&mut self, key: Lookup, bytes: usize, value: impl FnOnce() -> V) {
        let Some(old) = self.table.peek(&key) else { return };
        let bytes = self.weigh(bytes);
        let heat = old.heat.get();
        let is_admitted = old.is_admitted.get();
        if bytes == old.bytes {
            self.table.peek_mut(&key).expect("it was just found").value = value();
        } else if bytes < old.bytes
            || self.has_room(bytes, is_admitted && self.sweep.is_above_threshold(heat, bytes))
        {
            let entry = Entry::new(value(), old.tenant.clone(), bytes, heat, old.is_read.get());
            if is_admitted {
                entry.admit();
            }
            self.evictions.is_replacing = true;
            let _ = self.table.replace_with_lifecycle(key.into(), entry, true, &mut self.evictions);
            self.after_change();
        } else {
            self.remove(key);
        }
    }

    pub fn remove(&mut self, key: Lookup) {
        if let Some((_, entry)) = self.table.remove(&key) {
            entry.leave_share();
            self.after_change();
        }
    }

    pub fn release_idle_shares(&mut self) {
        self.tenants.release_idle_shares();
        self.divide_shares();
    }

    fn divide_shares(&self) {
        self.sweep.share_bytes.set(self.tenants.share_bytes(self.sweep.capacity_bytes));
    }

    fn weigh(&self, bytes: usize) -> u32 {
        bytes.saturating_add(self.overhead_bytes).max(1).try_into().unwrap_or(u32::MAX)
    }

    /// What is not admitted must not empty the window, nor push anything out of the main part.
    fn has_room(&self, bytes: u32, is_admitted: bool) -> bool {
        let bytes = u64::from(bytes);
        let capacity = self.sweep.capacity_bytes;
        let window = (capacity as f64 * WINDOW) as u64;
        let is_free = self.table.weight() + bytes <= capacity;
        let limit = if is_admitted || is_free {
            capacity / MIN_ENTRIES_PER_SHARD
        } else {
            window / MIN_ENTRIES_PER_WINDOW
        };
        bytes <= limit && bytes < u32::MAX.into()
    }

    /// How many first reads a tenant's return rate averages over.
    fn averaged_reads(&self) -> f64 {
        (self.table.len() / 4).max(64) as f64
    }

    fn read_again(&self, tenant: &Tenant, heat: Heat) -> Heat {
        let heat = heat.plus(1.0, self.sweep.tick.get());
        if heat.reads < 2.0 {
            tenant.note_second_read(self.averaged_reads());
        }
        heat
    }

    fn store(&mut self, key: Lookup, entry: Entry<V>, is_admitted: bool) {
        self.table.insert_with_lifecycle(key.into(), entry, &mut self.evictions);
        if is_admitted && let Some(entry) = self.table.get(&key) {
            entry.admit();
        }
        self.after_change();
    }

    fn after_change(&mut self) {
        self.slots = self.slots.max(self.table.len());
        self.history.grow_for(self.slots);
        for (hash, heat) in self.evictions.heats.drain(..).filter(|(_, heat)| heat.reads > 0.0) {
            self.history.remember(hash, heat);
        }
        self.evictions.heats.shrink_to(1024);
        let spare_bytes = (self.slots - self.table.len()) * self.overhead_bytes;
        if spare_bytes > self.sweep.capacity_bytes as usize / SPARE_SLOTS_DIVISOR {
            self.rebuild();
        }
    }

    /// Gives back the slots that small entries left when large ones took their place.
    fn rebuild(&mut self) {
        let mut old = std::mem::replace(&mut self.table, new_table(&self.sweep));
        self.table.reserve(old.len());
        for (key, entry) in old.drain() {
            let admitted = entry.is_admitted.get().then(|| key.clone());
            self.table.insert(key, entry);
            if let Some(key) = admitted {
                self.table.get(&key);
            }
        }
        self.slots = self.table.len();
        self.history.shrink_for(self.slots);
    }
}

fn new_table<V>(sweep: &Arc<Sweep>) -> Table<V> {
    let options = OptionsBuilder::new()
        .weight_capacity(sweep.capacity_bytes)
        .hot_allocation(1.0 - WINDOW)
        // The history does this job, and knows heat.
        .ghost_allocation(0.0)
        .build()
        .expect("the capacity is set");
    Table::with_options(options, ByBytes, BuildHasherDefault::default(), Hooks(sweep.clone()))
}
