//! The nodes and the tenants' demand, which are the same under every strategy.

use fastrand::Rng;
use roost_planner::autoscale::{PartitionBounds, Policy, PoolCapacity, Resource};
use roost_planner::{HOURS_PER_DAY, HOURS_PER_WEEK};

use super::Settings;
use super::workload::{Trace, Workload, highest};

pub const ZONES: usize = 3;
/// The hours before the first simulated day, which give the forecaster its history.
pub const HISTORY_HOURS: usize = 30 * HOURS_PER_DAY;
pub const NODE_RU: f64 = 100_000.0;
pub const NODE_BYTES: f64 = 1e12;
const NODE_SIZES: [f64; 3] = [1.0, 1.0, 1.5];
/// The share of the pool's capacity that is in use when the simulation starts.
const STARTING_USE: f64 = 0.35;

pub struct Scenario {
    /// Including the history.
    pub hours: usize,
    pub forecast_hours: usize,
    pub policy: Policy,
    /// Each node's capacity, as a multiple of `NODE_RU` and of `NODE_BYTES`.
    pub node_sizes: Vec<f64>,
    pub workloads: Vec<Workload>,
    /// The sum of the workloads.
    total: Workload,
}

impl Scenario {
    pub fn new(traces: &[Trace], settings: &Settings, rng: &mut Rng) -> Self {
        let hours = HISTORY_HOURS + settings.days * HOURS_PER_DAY;
        let [least, most] = settings.monthly_growth;
        let draw = |trace| {
            // A generator of its own, so that a tenant's draws do not depend on the other settings.
            let mut rng = rng.fork();
            Workload::draw(trace, hours, least + (most - least) * rng.f64(), &mut rng)
        };
        let mut workloads: Vec<_> =
            traces.iter().cycle().take(settings.tenants).map(draw).collect();
        let node_sizes: Vec<_> =
            (0..settings.nodes).map(|_| NODE_SIZES[rng.usize(..NODE_SIZES.len())]).collect();
        let size: f64 = node_sizes.iter().sum();
        let ru = scale_to(workloads.iter_mut().map(|it| &mut it.ru).collect(), size * NODE_RU);
        let stored = workloads.iter_mut().map(|it| &mut it.storage).collect();
        let total = Workload { ru, storage: scale_to(stored, size * NODE_BYTES / ZONES as f64) };
        // A replica's quota is at most a twelfth of a small node, which gives about 30 to a node.
        let bounds = |largest: f64| PartitionBounds {
            smallest: (largest / 100.0) as u64,
            largest: largest as u64,
        };
        let policy = Policy {
            ru_partition: bounds(NODE_RU / 12.0 * ZONES as f64),
            storage_partition: bounds(NODE_BYTES / 12.0),
            ..Policy::default()
        };
        Self {
            hours,
            forecast_hours: settings.forecast_hours,
            policy,
            node_sizes,
            workloads,
            total,
        }
    }

    pub fn days(&self) -> f64 {
        ((self.hours - HISTORY_HOURS) / HOURS_PER_DAY) as f64
    }

    /// As known at the start of `hour`.
    pub fn supply(&self, resource: Resource, hour: usize, largest_quota: u64) -> PoolCapacity {
        let size: f64 = self.node_sizes.iter().sum();
        let (capacity, usage) = match resource {
            Resource::Ru => (size * NODE_RU, &self.total.ru),
            Resource::Storage => (size * NODE_BYTES / ZONES as f64, &self.total.storage),
        };
        PoolCapacity {
            capacity,
            used: highest(&usage[hour - HOURS_PER_DAY..hour]),
            largest_quota: largest_quota as f64,
            nodes: self.node_sizes.len() as u32,
            zones: ZONES as u32,
        }
    }
}

/// Scales the series so that, in the last week of history, their sum peaks at the starting use of
/// `capacity`. Returns that sum.
fn scale_to(mut series: Vec<&mut Vec<f64>>, capacity: f64) -> Vec<f64> {
    let sum = |hour: usize| series.iter().map(|usage| usage[hour]).sum::<f64>();
    let mut total: Vec<_> = (0..series[0].len()).map(sum).collect();
    let last_week = highest(&total[HISTORY_HOURS - HOURS_PER_WEEK..HISTORY_HOURS]);
    let peak = if last_week > 0.0 { last_week } else { highest(&total).max(1.0) };
    let loads = series.iter_mut().flat_map(|usage| usage.iter_mut()).chain(&mut total);
    loads.for_each(|load| *load *= STARTING_USE * capacity / peak);
    total
}
