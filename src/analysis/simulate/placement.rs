//! Where the tenants' replicas are, and how evenly their demand falls on the nodes.

use fastrand::Rng;
use roost_planner::reschedule::{self, Balance, Id, Node, Options, Pool, Replica, daily_load};
use roost_planner::{HOURS_PER_DAY, HOURS_PER_WEEK};
use serde::Serialize;

use super::quotas::TenantState;
use super::scenario::{NODE_BYTES, NODE_RU, Scenario, ZONES};
use super::workload::{highest, log_normal};

/// The standard deviation of the logarithm of a partition's share of its tenant.
const SKEW: f64 = 0.2;

/// Each day is measured by the load that came after that morning's plan. Uses are shares of a
/// node's capacity, at its peak hour, and are averaged over the days.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct PoolReport {
    pub ru_stddev: f64,
    pub storage_stddev: f64,
    pub highest_ru_use: f64,
    pub highest_storage_use: f64,
    pub overloaded_node_days: usize,
    pub moves: usize,
    /// The share of the pool's bytes that is copied in a day.
    pub share_moved_daily: f64,
}

#[derive(Clone, Copy)]
struct Partition {
    share: f64,
    nodes: [usize; ZONES],
}

#[derive(Clone)]
pub struct Placement<'a> {
    scenario: &'a Scenario,
    /// By tenant.
    partitions: Vec<Vec<Partition>>,
    rng: Rng,
    resume: bool,
    pub report: PoolReport,
}

impl<'a> Placement<'a> {
    /// Places the replicas round robin, which evens out their number as a cluster's placement does.
    pub fn new(scenario: &'a Scenario, tenants: &[TenantState], mut rng: Rng) -> Self {
        let mut zones: [_; ZONES] = std::array::from_fn(|zone| {
            let mut nodes: Vec<_> = (zone..scenario.node_sizes.len()).step_by(ZONES).collect();
            rng.shuffle(&mut nodes);
            nodes.into_iter().cycle()
        });
        let place = |state: &TenantState| {
            let weights: Vec<_> =
                (0..state.ru.partitions).map(|_| log_normal(&mut rng, SKEW)).collect();
            let total: f64 = weights.iter().sum();
            let partition = |weight: &f64| Partition {
                share: weight / total,
                nodes: zones.each_mut().map(|zone| zone.next().expect("every zone has a node")),
            };
            weights.iter().map(partition).collect()
        };
        let partitions = tenants.iter().map(place).collect();
        Self { scenario, partitions, rng, resume: false, report: PoolReport::default() }
    }

    pub fn replicas(&self) -> usize {
        self.partitions.iter().map(|partitions| partitions.len() * ZONES).sum()
    }

    /// Both halves of a partition stay on its nodes.
    pub fn split(&mut self, tenants: &[TenantState]) {
        for (partitions, state) in self.partitions.iter_mut().zip(tenants) {
            for parent in 0..state.ru.partitions as usize - partitions.len() {
                let share = partitions[parent].share * (0.4 + 0.2 * self.rng.f64());
                partitions[parent].share -= share;
                partitions.push(Partition { share, ..partitions[parent] });
            }
        }
    }

    /// Plans from the seven days before `hour`, with a budget of one move for each node.
    pub fn reschedule(&mut self, tenants: &[TenantState], hour: usize) {
        let id = |index: usize| Id::Number(index as u64);
        let node = |(index, &size): (usize, &f64)| {
            Node::new(id(index), id(index % ZONES), size * NODE_RU, size * NODE_BYTES)
        };
        let nodes = self.scenario.node_sizes.iter().enumerate().map(node).collect();
        let mut replicas = Vec::with_capacity(self.replicas());
        for (tenant, partitions) in self.partitions.iter().enumerate() {
            let first_hour = hour - HOURS_PER_WEEK;
            let week: Vec<_> =
                (first_hour..hour).map(|h| Some(self.served(tenants, tenant, h))).collect();
            let day = daily_load(first_hour as i64, &week);
            let stored = self.scenario.workloads[tenant].storage[hour - 1];
            for (index, &Partition { share, nodes }) in partitions.iter().enumerate() {
                replicas.extend(nodes.map(|node| {
                    let ru = day.iter().map(|load| load * share).collect();
                    Replica::new(id(tenant), id(index), id(node), ru, stored * share)
                }));
            }
        }
        let options =
            Options { max_moves: Some(self.scenario.node_sizes.len()), resume: self.resume };
        let plan = reschedule::plan(&Pool { nodes, replicas }, options).expect("the pool is valid");
        for step in &plan.moves {
            let [tenant, partition, to] =
                [&step.tenant, &step.partition, &step.to].map(|id| match id {
                    Id::Number(index) => *index as usize,
                    Id::Name(_) => unreachable!("a plan has the ids of its pool"),
                });
            self.partitions[tenant][partition].nodes[to % ZONES] = to;
        }
        self.resume = plan.cut_short;
        self.report.moves += plan.moves.len();
        self.report.share_moved_daily += plan.share_moved / self.scenario.days();
    }

    /// Adds the day that starts at `hour` to the report.
    pub fn measure(&mut self, tenants: &[TenantState], hour: usize) {
        let mut loads = vec![([0.0; HOURS_PER_DAY], 0.0); self.scenario.node_sizes.len()];
        for (tenant, partitions) in self.partitions.iter().enumerate() {
            let day: [_; HOURS_PER_DAY] =
                std::array::from_fn(|h| self.served(tenants, tenant, hour + h));
            let stored = self.scenario.workloads[tenant].storage[hour + HOURS_PER_DAY - 1];
            for &Partition { share, nodes } in partitions {
                for node in nodes {
                    let (ru, storage) = &mut loads[node];
                    ru.iter_mut().zip(day).for_each(|(sum, load)| *sum += load * share);
                    *storage += stored * share;
                }
            }
        }
        let uses = loads.iter().zip(&self.scenario.node_sizes).map(|((ru, storage), size)| {
            (highest(ru) / (size * NODE_RU), storage / (size * NODE_BYTES))
        });
        let balance = Balance::of(uses);
        let report = &mut self.report;
        let days = self.scenario.days();
        report.ru_stddev += balance.ru.stddev / days;
        report.storage_stddev += balance.storage.stddev / days;
        report.highest_ru_use += balance.ru.max / days;
        report.highest_storage_use += balance.storage.max / days;
        report.overloaded_node_days += balance.overloaded_nodes;
    }

    /// The RU per second that each zone serves for a tenant.
    fn served(&self, tenants: &[TenantState], tenant: usize, hour: usize) -> f64 {
        self.scenario.workloads[tenant].ru[hour].min(tenants[tenant].ru_quotas[hour]) / ZONES as f64
    }
}
