//! The rate at which heat decays: slowly while popularity is steady, and fast while it drifts.
//!
//! Time is counted in avoidable misses, so nothing ages while the cache does well, or during a scan.
//!
//! If the rate is right, heat alone predicts reads. So among entries near the threshold, those that
//! get read have been idle for as long as those that the sweep meets. If they are fresher, old heat
//! counts for too much and the rate rises; otherwise it falls. It also falls if none is read at all,
//! as in a loop whose keys fade before they come round again.
//!
//! That takes time. So when hits collapse, as after a flush, heat fades at the highest rate for a
//! while.

use crate::entry::HALF_LIFE_TICKS;
use crate::shared::Shared;

/// In avoidable misses for each entry.
const FIRST_HALF_LIFE: f64 = 2.0;
const MIN_HALF_LIFE: f64 = 0.5;
const MAX_HALF_LIFE: f64 = 8.0;

/// The sweep meets an entry only some time after it came, so it finds them a little too old.
const SWEEP_BIAS: f64 = 1.1;

/// How much the half-life grows in a tick in which nothing near the threshold was read.
const THRASH_SLOWDOWN: f64 = 1.1;

/// The odds of a hit are sampled after this many misses, and averaged over so many reads an entry.
const SAMPLE_MISSES: u64 = 128;
const USUAL_READS: f64 = 4.0;

/// They have collapsed once they are this many times worse than usual. Lower odds all count alike.
const COLLAPSE: f64 = 8.0;
const MIN_ODDS: f64 = 0.05;

#[derive(Default)]
pub struct Decay {
    half_life: Shared<f64>,
    /// Avoidable misses for each entry, since the last tick.
    progress: Shared<f64>,
    pub idle_when_read: Mean,
    pub idle_when_swept: Mean,
    /// Since the last sample.
    hits: Shared<u64>,
    misses: Shared<u64>,
    usual_log_odds: Shared<f64>,
    has_collapsed: Shared<bool>,
}

impl Decay {
    pub fn new() -> Self {
        let half_life = Shared::new(FIRST_HALF_LIFE);
        Self { half_life, usual_log_odds: Shared::new(MIN_ODDS.ln()), ..Self::default() }
    }

    pub fn note_hit(&self) {
        self.hits.set(self.hits.get() + 1);
    }

    /// Returns whether a tick has passed.
    pub fn note_miss(&self, weight: f64, entries: f64) -> bool {
        self.misses.set(self.misses.get() + 1);
        if self.misses.get() == SAMPLE_MISSES {
            self.sample_odds(entries);
        }
        let half_life = if self.has_collapsed.get() { MIN_HALF_LIFE } else { self.half_life.get() };
        self.progress.set(self.progress.get() + weight / entries);
        if self.progress.get() < half_life / f64::from(HALF_LIFE_TICKS) {
            return false;
        }
        self.progress.set(0.0);
        let factor = match (self.idle_when_read.fade(), self.idle_when_swept.fade()) {
            (Some(read), Some(swept)) => (read * SWEEP_BIAS / swept).sqrt(),
            (None, Some(_)) => THRASH_SLOWDOWN,
            (_, None) => 1.0,
        };
        self.half_life.set((self.half_life.get() * factor).clamp(MIN_HALF_LIFE, MAX_HALF_LIFE));
        true
    }

    fn sample_odds(&self, entries: f64) {
        let (hits, misses) = (self.hits.get() as f64, self.misses.get() as f64);
        let change = (hits / misses).max(MIN_ODDS).ln() - self.usual_log_odds.get();
        let weight = (hits + misses) / (hits + misses + USUAL_READS * entries);
        self.usual_log_odds.set(self.usual_log_odds.get() + change * weight);
        self.has_collapsed.set(change < -COLLAPSE.ln());
        self.hits.set(0);
        self.misses.set(0);
    }
}

/// One read weighs less than this after four ticks.
const MIN_WEIGHT: f64 = 0.1;

#[derive(Default)]
pub struct Mean {
    sum: Shared<f64>,
    weight: Shared<f64>,
}

impl Mean {
    pub fn add(&self, value: f64, weight: f64) {
        self.sum.set(self.sum.get() + value * weight);
        self.weight.set(self.weight.get() + weight);
    }

    /// Returns the mean, and halves the weight of all that is in it.
    fn fade(&self) -> Option<f64> {
        let (sum, weight) = (self.sum.get(), self.weight.get());
        self.sum.set(sum / 2.0);
        self.weight.set(weight / 2.0);
        (weight > MIN_WEIGHT).then(|| sum / weight)
    }
}
