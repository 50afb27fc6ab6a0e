//! Where the tenants' replicas are, and how evenly their demand falls on the nodes.

use fastrand::Rng;
use serde::Serialize;

use super::quotas::Account;
use super::workload::{highest, log_normal};
use super::{World, ZONES};
use crate::reschedule::{self, Balance, Id, Node, Options, Pool, Replica, daily_load};
use crate::{HOURS_PER_DAY, HOURS_PER_WEEK};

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
    world: &'a World,
    /// By tenant.
    partitions: Vec<Vec<Partition>>,
    rng: Rng,
    resume: bool,
    pub report: PoolReport,
}

impl<'a> Placement<'a> {
    /// Deals the replicas out in turn, which evens out their number as a cluster's placement does.
    pub fn new(world: &'a World, accounts: &[Account], mut rng: Rng) -> Self {
        let mut turns: [_; ZONES] = std::array::from_fn(|zone| {
            let mut nodes: Vec<_> = (zone..world.nodes.len()).step_by(ZONES).collect();
            rng.shuffle(&mut nodes);
            nodes.into_iter().cycle()
        });
        let place = |account: &Account| {
            let weights: Vec<_> =
                (0..account.ru.partitions).map(|_| log_normal(&mut rng, SKEW)).collect();
            let total: f64 = weights.iter().sum();
            let partition = |weight: &f64| Partition {
                share: weight / total,
                nodes: turns.each_mut().map(|turn| turn.next().expect("every zone has a node")),
            };
            weights.iter().map(partition).collect()
        };
        let partitions = accounts.iter().map(place).collect();
        Self { world, partitions, rng, resume: false, report: PoolReport::default() }
    }

    pub fn replicas(&self) -> usize {
        self.partitions.iter().map(|partitions| partitions.len() * ZONES).sum()
    }

    /// Both halves of a partition stay on its nodes.
    pub fn split(&mut self, accounts: &[Account]) {
        for (partitions, account) in self.partitions.iter_mut().zip(accounts) {
            for parent in 0..account.ru.partitions as usize - partitions.len() {
                let share = partitions[parent].share * (0.4 + 0.2 * self.rng.f64());
                partitions[parent].share -= share;
                partitions.push(Partition { share, ..partitions[parent] });
            }
        }
    }

    /// Plans from the seven days before `hour`, with a budget of one move for each node.
    pub fn reschedule(&mut self, accounts: &[Account], hour: usize) {
        let id = |index: usize| Id::Number(index as u64);
        let node = |(index, &(ru, storage))| Node::new(id(index), id(index % ZONES), ru, storage);
        let nodes = self.world.nodes.iter().enumerate().map(node).collect();
        let mut replicas = Vec::with_capacity(self.replicas());
        for (tenant, partitions) in self.partitions.iter().enumerate() {
            let first_hour = hour - HOURS_PER_WEEK;
            let week: Vec<_> =
                (first_hour..hour).map(|h| Some(self.served(accounts, tenant, h))).collect();
            let day = daily_load(first_hour as i64, &week);
            let stored = self.world.workloads[tenant].storage[hour - 1];
            for (index, &Partition { share, nodes }) in partitions.iter().enumerate() {
                replicas.extend(nodes.map(|node| {
                    let ru = day.iter().map(|load| load * share).collect();
                    Replica::new(id(tenant), id(index), id(node), ru, stored * share)
                }));
            }
        }
        let options = Options { max_moves: Some(self.world.nodes.len()), resume: self.resume };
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
        self.report.share_moved_daily += plan.share_moved / self.world.days();
    }

    /// Adds the day that starts at `hour` to the report.
    pub fn measure(&mut self, accounts: &[Account], hour: usize) {
        let mut loads = vec![([0.0; HOURS_PER_DAY], 0.0); self.world.nodes.len()];
        for (tenant, partitions) in self.partitions.iter().enumerate() {
            let day: [_; HOURS_PER_DAY] =
                std::array::from_fn(|h| self.served(accounts, tenant, hour + h));
            let stored = self.world.workloads[tenant].storage[hour + HOURS_PER_DAY - 1];
            for &Partition { share, nodes } in partitions {
                for node in nodes {
                    let (ru, storage) = &mut loads[node];
                    ru.iter_mut().zip(day).for_each(|(sum, load)| *sum += load * share);
                    *storage += stored * share;
                }
            }
        }
        let nodes = loads.iter().zip(&self.world.nodes);
        let balance =
            Balance::of(nodes.map(|(load, size)| (highest(&load.0) / size.0, load.1 / size.1)));
        let report = &mut self.report;
        let days = self.world.days();
        report.ru_stddev += balance.ru.stddev / days;
        report.storage_stddev += balance.storage.stddev / days;
        report.highest_ru_use += balance.ru.max / days;
        report.highest_storage_use += balance.storage.max / days;
        report.overloaded_node_days += balance.overloaded_nodes;
    }

    /// By each zone.
    fn served(&self, accounts: &[Account], tenant: usize, hour: usize) -> f64 {
        self.world.workloads[tenant].ru[hour].min(accounts[tenant].ru_quotas[hour]) / ZONES as f64
    }
}
