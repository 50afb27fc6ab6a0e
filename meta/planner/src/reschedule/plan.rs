//! What the rescheduler decides, with the figures behind it.

use serde::{Deserialize, Serialize};

use super::Id;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RebalancePlan {
    pub moves: Vec<Step>,
    /// Leader transfers, which copy nothing.
    pub transfers: Vec<Step>,
    /// Replicas that the plan leaves on draining nodes.
    pub stranded: Vec<Stranded>,
    /// The limit on moves ended the plan. Set `Options::resume` for the next one.
    pub cut_short: bool,
    pub bytes_moved: f64,
    /// Of all the pool's bytes.
    pub share_moved: f64,
    pub before: Balance,
    pub after: Balance,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// Its place among moves and transfers together, from 0. In that order no node overfills.
    pub order: usize,
    pub tenant: Id,
    pub partition: Id,
    pub from: Id,
    pub to: Id,
    pub cause: Cause,
    /// The plan counts on `to` leading the partition afterwards.
    pub leader: bool,
    /// The peak of the load that changes node.
    pub ru: f64,
    /// The bytes to copy.
    pub storage: f64,
    pub from_use: UseChange,
    pub to_use: UseChange,
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Drain,
    /// Two replicas of a partition share a zone.
    Zone,
    /// A tenant's replicas are spread unevenly.
    Spread,
    Leader,
    Balance,
    /// One of two consecutive moves that exchange replicas. Neither is worth making alone.
    Swap,
    /// A node is overfull, and evening out the load did not cure it.
    Relief,
}

/// Shares of a node's capacity, before and after a step.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct UseChange {
    pub ru: [f64; 2],
    pub storage: [f64; 2],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stranded {
    pub tenant: Id,
    pub partition: Id,
    pub node: Id,
    pub reason: String,
}

/// How much of their capacity the nodes use, leaving out those that are draining.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Balance {
    /// At each node's own peak hour.
    pub ru: Dispersion,
    pub storage: Dispersion,
    /// Nodes with more of either than their capacity.
    pub overloaded_nodes: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Dispersion {
    pub mean: f64,
    pub stddev: f64,
    pub max: f64,
}

impl RebalancePlan {
    pub fn is_empty(&self) -> bool {
        self.moves.is_empty() && self.transfers.is_empty()
    }

    /// Moves and transfers, in the order in which to carry them out.
    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        let mut steps: Vec<_> = self.moves.iter().chain(&self.transfers).collect();
        steps.sort_by_key(|step| step.order);
        steps.into_iter()
    }
}

impl Balance {
    /// From each node's use of RU and of storage.
    pub fn of(uses: impl Iterator<Item = (f64, f64)>) -> Self {
        let (ru, storage): (Vec<_>, Vec<_>) = uses.unzip();
        let overloaded = ru.iter().zip(&storage).filter(|(ru, storage)| ru.max(**storage) > 1.0);
        Self {
            overloaded_nodes: overloaded.count(),
            ru: Dispersion::of(&ru),
            storage: Dispersion::of(&storage),
        }
    }
}

impl Dispersion {
    fn of(uses: &[f64]) -> Self {
        if uses.is_empty() {
            return Self::default();
        }
        let count = uses.len() as f64;
        let mean = uses.iter().sum::<f64>() / count;
        let variance = uses.iter().map(|used| (used - mean).powi(2)).sum::<f64>() / count;
        Self { mean, stddev: variance.sqrt(), max: uses.iter().copied().fold(0.0, f64::max) }
    }
}
