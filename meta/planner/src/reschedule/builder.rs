//! Builds a plan: applies each step to the pool's state, and records it with its figures.

use super::node_state::ReplicaState;
use super::pool_state::PoolState;
use super::{Cause, Pool, RebalancePlan, Step, Stranded, UseChange};
use crate::percent;

#[derive(Clone, Copy)]
pub enum Action {
    Move {
        replica: usize,
        target: usize,
        cause: Cause,
    },
    Transfer {
        leader: usize,
        follower: usize,
    },
    /// `first` moves first.
    Swap {
        first: usize,
        second: usize,
    },
}

pub struct PlanBuilder<'a> {
    pub state: PoolState,
    pool: &'a Pool,
    plan: RebalancePlan,
    max_moves: usize,
}

impl<'a> PlanBuilder<'a> {
    pub fn new(pool: &'a Pool, max_moves: Option<usize>) -> Self {
        let state = PoolState::new(pool);
        let plan = RebalancePlan { before: state.balance(), ..RebalancePlan::default() };
        Self { state, pool, plan, max_moves: max_moves.unwrap_or(usize::MAX) }
    }

    pub fn steps(&self) -> usize {
        self.plan.moves.len() + self.plan.transfers.len()
    }

    pub fn is_cut_short(&self) -> bool {
        self.plan.cut_short
    }

    /// Returns false, and ends the plan, if the limit on moves forbids it.
    pub fn take(&mut self, action: Action) -> bool {
        let moves = match action {
            Action::Transfer { .. } => 0,
            Action::Move { .. } => 1,
            Action::Swap { .. } => 2,
        };
        self.plan.cut_short |= self.plan.moves.len() + moves > self.max_moves;
        if self.plan.cut_short {
            return false;
        }
        let node_of = |replica: usize| self.state.replicas[replica].node;
        match action {
            Action::Move { replica, target, cause } => {
                self.record(replica, target, cause, |state| state.relocate(replica, target));
            }
            Action::Transfer { leader, follower } => {
                let transfer = |state: &mut PoolState| state.transfer(leader, follower);
                self.record(leader, node_of(follower), Cause::Leader, transfer);
            }
            Action::Swap { first, second } => {
                for (replica, target) in [(first, node_of(second)), (second, node_of(first))] {
                    self.record(replica, target, Cause::Swap, |state| {
                        state.relocate(replica, target)
                    });
                }
            }
        }
        true
    }

    fn record(
        &mut self,
        replica: usize,
        target: usize,
        cause: Cause,
        act: impl FnOnce(&mut PoolState),
    ) {
        let ReplicaState { node: source, tenant, leads, peak, ref leader_load, .. } =
            self.state.replicas[replica];
        let input = &self.pool.replicas[replica];
        let (peak, storage) = match leader_load {
            Some(load) if cause == Cause::Leader => (load.peak(), 0.0),
            _ => (peak, input.storage),
        };
        let counts = [source, target].map(|node| self.state.nodes[node].count(tenant));
        let before = [source, target].map(|node| self.state.nodes[node].uses());
        act(&mut self.state);
        let after = [source, target].map(|node| self.state.nodes[node].uses());
        let [from_use, to_use] = [0, 1].map(|side| UseChange {
            ru: [before[side].0, after[side].0].map(rounded),
            storage: [before[side].1, after[side].1].map(rounded),
        });
        let mut step = Step {
            order: self.steps(),
            tenant: input.tenant.clone(),
            partition: input.partition.clone(),
            from: self.pool.nodes[source].id.clone(),
            to: self.pool.nodes[target].id.clone(),
            cause,
            leader: leads,
            ru: rounded(peak * self.state.ru_unit),
            storage,
            from_use,
            to_use,
            reason: String::new(),
        };
        step.reason = reason(&step, counts);
        self.plan.bytes_moved += storage;
        match cause {
            Cause::Leader => self.plan.transfers.push(step),
            _ => self.plan.moves.push(step),
        }
    }

    pub fn finish(mut self) -> RebalancePlan {
        self.plan.stranded =
            (0..self.state.replicas.len()).filter_map(|i| self.stranded(i)).collect();
        self.plan.after = self.state.balance();
        if self.plan.bytes_moved > 0.0 {
            let stored: f64 = self.pool.replicas.iter().map(|replica| replica.storage).sum();
            self.plan.share_moved = self.plan.bytes_moved / stored;
        }
        self.plan
    }

    fn stranded(&self, replica: usize) -> Option<Stranded> {
        let input = &self.pool.replicas[replica];
        let node = &self.pool.nodes[self.state.replicas[replica].node];
        if !node.draining {
            return None;
        }
        let reason = if input.pinned {
            "it is pinned"
        } else if node.busy {
            "its node is busy"
        } else if self.state.targets(replica).next().is_none() {
            "no node can take it and keep its partition in separate zones; add a node in its zone"
        } else if self.plan.cut_short {
            "the plan reached its limit on moves"
        } else {
            "no node that may take it has room; add a node in its zone"
        };
        Some(Stranded {
            tenant: input.tenant.clone(),
            partition: input.partition.clone(),
            node: node.id.clone(),
            reason: reason.into(),
        })
    }
}

fn rounded(figure: f64) -> f64 {
    (figure * 1e4).round() / 1e4
}

/// The counts are of the tenant's replicas on the two nodes, before the step.
fn reason(step: &Step, [on_source, on_target]: [u32; 2]) -> String {
    let Step { from, to, .. } = step;
    let why = match step.cause {
        Cause::Drain => format!("node {from} is draining"),
        Cause::Zone => "another replica of the partition is in the same zone".into(),
        Cause::Spread => {
            format!(
                "the tenant has {on_source} replicas on node {from} and {on_target} on node {to}"
            )
        }
        Cause::Leader => "a new leader evens out the load with nothing to copy".into(),
        Cause::Balance => "the move evens out the load".into(),
        Cause::Swap => "an exchange of two replicas evens out the load".into(),
        Cause::Relief => format!("node {from} is overfull"),
    };
    let range = |[before, after]: [f64; 2]| format!("{} to {}", percent(before), percent(after));
    let show = |it: &UseChange| format!("RU {}, storage {}", range(it.ru), range(it.storage));
    format!("{why} (node {from}: {}; node {to}: {})", show(&step.from_use), show(&step.to_use))
}
