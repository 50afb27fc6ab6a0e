//! A node and a replica as the search sees them. Loads and sizes are in units of the mean node.

use std::collections::BTreeMap;

use crate::HOURS_PER_DAY;

pub type Day = [f64; HOURS_PER_DAY];

/// Four running maxima, so that the compiler can use vector instructions.
pub fn peak(load: impl Fn(usize) -> f64) -> f64 {
    let higher = |a: f64, b: f64| if a > b { a } else { b };
    let mut lanes = [0.0; 4];
    for hour in (0..HOURS_PER_DAY).step_by(4) {
        for (lane, highest) in lanes.iter_mut().enumerate() {
            *highest = higher(*highest, load(hour + lane));
        }
    }
    higher(higher(lanes[0], lanes[1]), higher(lanes[2], lanes[3]))
}

#[derive(Clone, Copy, Default)]
pub struct Load {
    pub ru: Day,
    pub storage: f64,
    /// Storage, plus the nominal weight that replicas have in a nearly idle pool.
    pub weight: f64,
}

pub struct ReplicaState {
    pub tenant: usize,
    pub partition: usize,
    pub node: usize,
    pub load: Load,
    pub peak: f64,
    pub is_pinned: bool,
    /// Its partition is in every zone, so it can move only within its own.
    pub is_zone_bound: bool,
    pub leads: bool,
    /// The part of `load` that would move with the leadership.
    pub leader_load: Option<Box<Load>>,
}

#[derive(Default)]
pub struct NodeState {
    pub zone: usize,
    pub is_draining: bool,
    pub is_busy: bool,
    pub ru_size: f64,
    pub storage_size: f64,
    /// What it would carry in a perfectly even pool.
    pub fair_peak: f64,
    pub fair_weight: f64,
    pub load: Load,
    pub peak: f64,
    pub peak_hour: usize,
    /// How far its use is above the pool's, as shares of its capacity.
    pub ru_excess: f64,
    pub weight_excess: f64,
    pub replicas: Vec<usize>,
    /// Replicas by tenant.
    pub counts: BTreeMap<usize, u32>,
}

/// What a node would carry after a step.
#[derive(Clone, Copy)]
pub struct Outcome {
    pub peak: f64,
    pub storage: f64,
    pub weight: f64,
}

/// The gradient of a node's imbalance with respect to its load. It is kept small, since the
/// search's inner loop scans these.
#[derive(Clone, Copy)]
pub struct Slope {
    ru_below: f64,
    ru_above: f64,
    peak_hour: usize,
    weight: f64,
}

impl Slope {
    /// An upper bound on the gain from taking `replica`. The node's peak rises by at most the
    /// replica's peak, and by at least the replica's load in the node's peak hour.
    pub fn gain_at_most(&self, replica: &ReplicaState) -> f64 {
        let ru = self.ru_below * replica.peak + self.ru_above * replica.load.ru[self.peak_hour];
        -2.0 * (ru + self.weight * replica.load.weight)
    }
}

impl NodeState {
    pub fn is_open(&self) -> bool {
        !self.is_draining && !self.is_busy
    }

    pub fn uses(&self) -> (f64, f64) {
        (self.peak / self.ru_size, self.load.storage / self.storage_size)
    }

    pub fn count(&self, tenant: usize) -> u32 {
        self.counts.get(&tenant).copied().unwrap_or(0)
    }

    pub fn now(&self) -> Outcome {
        Outcome { peak: self.peak, storage: self.load.storage, weight: self.load.weight }
    }

    pub fn with(&self, load: &Load) -> Outcome {
        Outcome {
            peak: peak(|hour| self.load.ru[hour] + load.ru[hour]),
            storage: self.load.storage + load.storage,
            weight: self.load.weight + load.weight,
        }
    }

    pub fn without(&self, load: &Load) -> Outcome {
        Outcome {
            peak: peak(|hour| self.load.ru[hour] - load.ru[hour]),
            storage: self.load.storage - load.storage,
            weight: self.load.weight - load.weight,
        }
    }

    pub fn exchanging(&self, given: &Load, taken: &Load) -> Outcome {
        Outcome {
            peak: peak(|hour| self.load.ru[hour] - given.ru[hour] + taken.ru[hour]),
            storage: self.load.storage - given.storage + taken.storage,
            weight: self.load.weight - given.weight + taken.weight,
        }
    }

    /// Its part of the pool's imbalance: the squared distance of its use from the pool's, weighted
    /// by its size so that the sum is least when nodes of all sizes are equally full.
    pub fn imbalance(&self) -> f64 {
        self.ru_excess.powi(2) * self.ru_size + self.weight_excess.powi(2) * self.storage_size
    }

    /// How much its imbalance would fall. Written as a product, so that it stays exact for a small
    /// change to a large load. What rounding may add is subtracted, or steps could repeat forever.
    pub fn gain(&self, after: Outcome) -> f64 {
        let fall = |now: f64, after: f64, fair: f64| {
            let rounding =
                4.0 * f64::EPSILON * (now + after).abs() * (now + after + 2.0 * fair).abs();
            (now - after) * (now + after - 2.0 * fair) - rounding
        };
        fall(self.peak, after.peak, self.fair_peak) / self.ru_size
            + fall(self.load.weight, after.weight, self.fair_weight) / self.storage_size
    }

    pub fn slope(&self) -> Slope {
        Slope {
            ru_below: self.ru_excess.min(0.0),
            ru_above: self.ru_excess.max(0.0),
            peak_hour: self.peak_hour,
            weight: self.weight_excess,
        }
    }

    /// Whether each resource stays within `ceiling`, or at least does not rise.
    pub fn fits(&self, after: Outcome, ceiling: f64) -> bool {
        after.peak <= self.peak.max(ceiling * self.ru_size)
            && after.storage <= self.load.storage.max(ceiling * self.storage_size)
    }

    pub fn overflow(&self, outcome: Outcome, ceiling: f64) -> f64 {
        (outcome.peak - ceiling * self.ru_size).max(0.0)
            + (outcome.storage - ceiling * self.storage_size).max(0.0)
    }

    /// Must be called after every change to `load`.
    pub fn refresh(&mut self) {
        self.peak = peak(|hour| self.load.ru[hour]);
        self.peak_hour = self.load.ru.iter().position(|&load| load == self.peak).unwrap_or(0);
        self.ru_excess = (self.peak - self.fair_peak) / self.ru_size;
        self.weight_excess = (self.load.weight - self.fair_weight) / self.storage_size;
    }
}

impl Load {
    pub fn peak(&self) -> f64 {
        peak(|hour| self.ru[hour])
    }

    pub fn add(&mut self, other: &Self) {
        self.combine(other, 1.0);
    }

    pub fn subtract(&mut self, other: &Self) {
        self.combine(other, -1.0);
    }

    /// Rounding must not leave less than nothing.
    fn combine(&mut self, other: &Self, sign: f64) {
        let combine = |own: &mut f64, other: f64| *own = (*own + sign * other).max(0.0);
        self.ru.iter_mut().zip(other.ru).for_each(|(own, other)| combine(own, other));
        combine(&mut self.storage, other.storage);
        combine(&mut self.weight, other.weight);
    }
}
