//! Chooses what to evict, as `quick_cache`'s clock hand goes round the main part.
//!
//! The hand takes what is at or below the threshold. The threshold rises with each byte that the hand
//! passes and falls with each that it takes, and so settles where a revolution frees a set part of
//! the cache. That also bounds the hand's work for each byte that is admitted.

use std::sync::Arc;

use quick_cache::Lifecycle;

use crate::decay::Decay;
use crate::entry::{Entry, Heat, StoredKey};
use crate::shared::Shared;

/// Bytes that the hand passes for each that it takes.
const PASSED_PER_TAKEN: f64 = 15.0;

/// How much the threshold's logarithm rises in a revolution that takes nothing.
const RISE_PER_REVOLUTION: f64 = 0.5;

const MIN_THRESHOLD: f64 = 1e-15;

/// An entry is near the threshold while its density is at most this many times that.
const NEAR_THRESHOLD: f64 = 4.0;

#[derive(Default)]
pub struct Sweep {
    pub capacity_bytes: u64,
    pub tick: Shared<u32>,
    pub share_bytes: Shared<u64>,
    decay: Decay,
    threshold: Shared<f64>,
    /// What the hand has passed since it last took an entry, and the least density in that.
    passed_bytes: Shared<u64>,
    least_passed: Shared<f64>,
}

impl Sweep {
    pub fn new(capacity_bytes: u64) -> Self {
        let threshold = Shared::new(MIN_THRESHOLD);
        let least_passed = Shared::new(f64::INFINITY);
        Self { capacity_bytes, decay: Decay::new(), threshold, least_passed, ..Self::default() }
    }

    pub fn is_above_threshold(&self, heat: Heat, bytes: u32) -> bool {
        self.density(heat, bytes) > self.threshold.get()
    }

    /// `certainty` is how sure it is that keeping the key would have paid, or will.
    pub fn note_miss(&self, certainty: f32, bytes: u32, entries: usize) {
        let entries = entries.max(1) as f64;
        // Large entries are few, yet they hold the bytes: by count alone they would hardly age.
        let size = (f64::from(bytes) * entries / self.capacity_bytes.max(1) as f64).max(1.0);
        if self.decay.note_miss(f64::from(certainty) * size.sqrt(), entries) {
            self.tick.set(self.tick.get().wrapping_add(1));
            self.scale_threshold(Heat { reads: 1.0, tick: 0 }.at(1).into());
        }
    }

    /// Comes before the read adds to the entry's heat.
    pub fn note_hit<V>(&self, entry: &Entry<V>) {
        self.decay.note_hit();
        if let Some(ticks) = self.idle_ticks_near_threshold(entry) {
            self.decay.idle_when_read.add(ticks, 1.0);
        }
    }

    fn idle_ticks_near_threshold<V>(&self, entry: &Entry<V>) -> Option<f64> {
        let ticks = self.tick.get().wrapping_sub(entry.heat.get().tick);
        let is_near =
            || self.density(entry.heat.get(), entry.bytes) <= NEAR_THRESHOLD * self.threshold.get();
        (ticks > 0 && entry.is_admitted.get() && is_near()).then_some(ticks.into())
    }

    fn scale_threshold(&self, factor: f64) {
        self.threshold.set((self.threshold.get() * factor).max(MIN_THRESHOLD));
    }

    fn density(&self, heat: Heat, bytes: u32) -> f64 {
        f64::from(heat.at(self.tick.get())) / f64::from(bytes)
    }

    fn step(&self, bytes: u32) -> f64 {
        RISE_PER_REVOLUTION * f64::from(bytes) / self.capacity_bytes as f64
    }

    fn keeps<V>(&self, entry: &Entry<V>) -> bool {
        // `quick_cache` would outgrow its capacity if a whole revolution found nothing.
        let passed_bytes = self.passed_bytes.get() + u64::from(entry.bytes);
        if !entry.is_admitted.get() || passed_bytes > self.capacity_bytes / 6 * 5 {
            return false;
        }
        let density = self.density(entry.heat.get(), entry.bytes);
        let tenant = &entry.tenant;
        if let Some(ticks) = self.idle_ticks_near_threshold(entry) {
            self.decay.idle_when_swept.add(ticks, density * f64::from(entry.bytes));
        }
        let is_reserved = tenant.has_share.get() && tenant.bytes.get() <= self.share_bytes.get();
        if !(is_reserved && density > 0.0) {
            if density <= self.threshold.get() {
                return false;
            }
            self.least_passed.set(self.least_passed.get().min(density));
        }
        self.passed_bytes.set(passed_bytes);
        self.scale_threshold(1.0 + self.step(entry.bytes));
        // The threshold is far too low, as it is when the cache first fills up.
        if passed_bytes > self.capacity_bytes / 4 * 3 && self.least_passed.get().is_finite() {
            self.threshold.set(self.threshold.get().max(self.least_passed.get()));
        }
        true
    }
}

/// What one insertion evicted.
#[derive(Default)]
pub struct Evictions {
    /// `quick_cache` reports the value that it replaces as its first eviction.
    pub is_replacing: bool,
    pub heats: Vec<(u64, Heat)>,
}

pub struct Hooks(pub Arc<Sweep>);

impl<V> Lifecycle<StoredKey, Entry<V>> for Hooks {
    type RequestState = Evictions;

    fn is_pinned(&self, _: &StoredKey, entry: &Entry<V>) -> bool {
        self.0.keeps(entry)
    }

    fn on_evict(&self, evictions: &mut Evictions, key: StoredKey, entry: Entry<V>) {
        entry.leave_share();
        if !std::mem::take(&mut evictions.is_replacing) {
            evictions.heats.push((key.hash, entry.heat.get()));
        }
    }

    fn on_evict_hot(&self, evictions: &mut Evictions, key: StoredKey, entry: Entry<V>) {
        if !evictions.is_replacing {
            self.0.scale_threshold(1.0 / (1.0 + PASSED_PER_TAKEN * self.0.step(entry.bytes)));
            self.0.passed_bytes.set(0);
            self.0.least_passed.set(f64::INFINITY);
        }
        self.on_evict(evictions, key, entry);
    }
}
