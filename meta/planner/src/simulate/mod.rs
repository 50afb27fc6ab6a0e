//! Drives the forecaster, the autoscaler and the rescheduler through months of a pool's life.
//!
//! Every strategy meets the same demand, and no decision sees the hour that it is made for.

mod placement;
mod quotas;
#[cfg(test)]
mod tests;
mod workload;

use fastrand::Rng;
use placement::Placement;
pub use placement::PoolReport;
use quotas::Accounts;
pub use quotas::{QuotaReport, Strategy};
use serde::Serialize;
pub use workload::{Trace, UnusableTrace};
use workload::{Workload, highest};

use crate::autoscale::{PartitionBounds, Policy, Resource, Supply};
use crate::{HOURS_PER_DAY, HOURS_PER_WEEK};

const ZONES: usize = 3;
/// These pass before the first simulated day, so that the forecaster has its history.
const HISTORY_HOURS: usize = 30 * HOURS_PER_DAY;
const NODE_RU: f64 = 100_000.0;
const NODE_BYTES: f64 = 1e12;
const NODE_SIZES: [f64; 3] = [1.0, 1.0, 1.5];
const STARTING_USE: f64 = 0.35;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Settings {
    pub days: usize,
    /// At least one for each of the three zones.
    pub nodes: usize,
    pub tenants: usize,
    pub seed: u64,
    /// Each tenant's growth in a month is drawn evenly from this range: 0.1 is 10%.
    pub monthly_growth: [f64; 2],
    /// The time between one tenant's RU forecasts.
    pub forecast_hours: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    pub settings: Settings,
    pub traces: usize,
    /// In the order of [`Strategy`].
    pub quotas: [QuotaReport; 4],
    /// The share of reactive quotas' incidents that forecasting avoids, if they have any.
    pub incidents_avoided: Option<f64>,
    /// The rest is of the pool under forecasting. Replicas are counted at the start and the end.
    pub replicas: [usize; 2],
    /// The most that the pool lacked for its headroom on any day.
    pub nodes_to_add: u32,
    pub without_rescheduling: PoolReport,
    pub with_rescheduling: PoolReport,
}

/// What is the same under every strategy.
struct World {
    hours: usize,
    forecast_hours: usize,
    policy: Policy,
    /// Each node's capacity for RU and for storage.
    nodes: Vec<(f64, f64)>,
    workloads: Vec<Workload>,
    /// The sum of the workloads.
    total: Workload,
}

/// Needs a trace, a tenant, a day and three nodes.
pub fn simulate(traces: &[Trace], settings: Settings) -> Report {
    assert!(
        !traces.is_empty() && settings.tenants > 0 && settings.days > 0 && settings.nodes >= ZONES
    );
    let mut rng = Rng::with_seed(settings.seed);
    let world = World::new(traces, &settings, &mut rng);
    let mut rivals =
        [Strategy::Fixed, Strategy::Reactive, Strategy::LastWeek, Strategy::Forecasting]
            .map(|strategy| Accounts::new(&world, strategy));
    let mut left_alone = Placement::new(&world, &rivals[3].accounts, rng.fork());
    let mut rescheduled = left_alone.clone();
    let first_replicas = left_alone.replicas();
    let mut nodes_to_add = 0;
    for morning in (HISTORY_HOURS..world.hours).step_by(HOURS_PER_DAY) {
        rescheduled.reschedule(&rivals[3].accounts, morning);
        for hour in morning..morning + HOURS_PER_DAY {
            rivals.iter_mut().for_each(|rival| rival.run_hour(hour));
        }
        let [.., forecasting] = &rivals;
        for placement in [&mut left_alone, &mut rescheduled] {
            placement.split(&forecasting.accounts);
            placement.measure(&forecasting.accounts, morning);
        }
        for resource in [Resource::Ru, Resource::Storage] {
            let supply = forecasting.supply(resource, morning + HOURS_PER_DAY);
            let shortage = world.policy.headroom.shortage(resource, &supply);
            nodes_to_add = nodes_to_add.max(shortage.map_or(0, |shortage| shortage.nodes_to_add));
        }
    }
    let quotas = rivals.map(|rival| rival.report);
    let [_, reactive, _, forecasting] = quotas.each_ref().map(|report| report.incidents as f64);
    Report {
        settings,
        traces: traces.len(),
        quotas,
        incidents_avoided: (reactive > 0.0).then(|| 1.0 - forecasting / reactive),
        replicas: [first_replicas, left_alone.replicas()],
        nodes_to_add,
        without_rescheduling: left_alone.report,
        with_rescheduling: rescheduled.report,
    }
}

impl World {
    fn new(traces: &[Trace], settings: &Settings, rng: &mut Rng) -> Self {
        let hours = HISTORY_HOURS + settings.days * HOURS_PER_DAY;
        let [least, most] = settings.monthly_growth;
        let draw = |trace| {
            // A generator of its own, so that a tenant's draws do not depend on the other settings.
            let mut rng = rng.fork();
            Workload::draw(trace, hours, least + (most - least) * rng.f64(), &mut rng)
        };
        let mut workloads: Vec<_> =
            traces.iter().cycle().take(settings.tenants).map(draw).collect();
        let sizes = (0..settings.nodes).map(|_| NODE_SIZES[rng.usize(..NODE_SIZES.len())]);
        let nodes: Vec<_> = sizes.map(|size| (size * NODE_RU, size * NODE_BYTES)).collect();
        let size = nodes.iter().map(|node| node.0 / NODE_RU).sum::<f64>();
        let total = Workload {
            ru: fill(workloads.iter_mut().map(|w| &mut w.ru).collect(), size * NODE_RU),
            storage: fill(
                workloads.iter_mut().map(|w| &mut w.storage).collect(),
                size * NODE_BYTES / ZONES as f64,
            ),
        };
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
            forecast_hours: settings.forecast_hours.max(1),
            policy,
            nodes,
            workloads,
            total,
        }
    }

    fn days(&self) -> f64 {
        ((self.hours - HISTORY_HOURS) / HOURS_PER_DAY) as f64
    }

    /// As known at the start of `hour`.
    fn supply(&self, resource: Resource, hour: usize, largest_quota: u64) -> Supply {
        let (capacity, usage) = match resource {
            Resource::Ru => (self.nodes.iter().map(|node| node.0).sum(), &self.total.ru),
            Resource::Storage => (
                self.nodes.iter().map(|node| node.1).sum::<f64>() / ZONES as f64,
                &self.total.storage,
            ),
        };
        Supply {
            capacity,
            used: highest(&usage[hour - HOURS_PER_DAY..hour]),
            largest_quota: largest_quota as f64,
            nodes: self.nodes.len() as u32,
            zones: ZONES as u32,
        }
    }
}

/// Scales the series so that, in the last week of history, their sum peaks at the starting use of
/// `capacity`. Returns that sum.
fn fill(mut series: Vec<&mut Vec<f64>>, capacity: f64) -> Vec<f64> {
    let sum = |hour: usize| series.iter().map(|usage| usage[hour]).sum::<f64>();
    let mut total: Vec<_> = (0..series[0].len()).map(sum).collect();
    let last_week = highest(&total[HISTORY_HOURS - HOURS_PER_WEEK..HISTORY_HOURS]);
    let peak = if last_week > 0.0 { last_week } else { highest(&total).max(1.0) };
    let loads = series.iter_mut().flat_map(|usage| usage.iter_mut()).chain(&mut total);
    loads.for_each(|load| *load *= STARTING_USE * capacity / peak);
    total
}
