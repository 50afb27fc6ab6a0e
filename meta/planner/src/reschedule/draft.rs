//! A plan in the making: takes steps on the board, and writes each down with its figures.

use super::board::Board;
use super::host::Item;
use super::{Cause, Plan, Pool, Step, Stranded, UseChange};
use crate::percent;

#[derive(Clone, Copy)]
pub enum Action {
    Move {
        item: usize,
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

pub struct Draft<'a> {
    pub board: Board,
    pool: &'a Pool,
    plan: Plan,
    max_moves: usize,
}

impl<'a> Draft<'a> {
    pub fn new(pool: &'a Pool, max_moves: Option<usize>) -> Self {
        let board = Board::new(pool);
        let plan = Plan { before: board.balance(), ..Plan::default() };
        Self { board, pool, plan, max_moves: max_moves.unwrap_or(usize::MAX) }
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
        let host = |item: usize| self.board.items[item].host;
        match action {
            Action::Move { item, target, cause } => {
                self.record(item, target, cause, |board| board.relocate(item, target));
            }
            Action::Transfer { leader, follower } => {
                let transfer = |board: &mut Board| board.transfer(leader, follower);
                self.record(leader, host(follower), Cause::Leader, transfer);
            }
            Action::Swap { first, second } => {
                for (item, target) in [(first, host(second)), (second, host(first))] {
                    self.record(item, target, Cause::Swap, |board| board.relocate(item, target));
                }
            }
        }
        true
    }

    fn record(&mut self, item: usize, target: usize, cause: Cause, act: impl FnOnce(&mut Board)) {
        let Item { host: source, tenant, leads, peak, ref leader_load, .. } =
            self.board.items[item];
        let replica = &self.pool.replicas[item];
        let (peak, storage) = match leader_load {
            Some(load) if cause == Cause::Leader => (load.peak(), 0.0),
            _ => (peak, replica.storage),
        };
        let counts = [source, target].map(|host| self.board.hosts[host].count(tenant));
        let before = [source, target].map(|host| self.board.hosts[host].uses());
        act(&mut self.board);
        let after = [source, target].map(|host| self.board.hosts[host].uses());
        let [from_use, to_use] = [0, 1].map(|side| UseChange {
            ru: [before[side].0, after[side].0].map(rounded),
            storage: [before[side].1, after[side].1].map(rounded),
        });
        let mut step = Step {
            order: self.steps(),
            tenant: replica.tenant.clone(),
            partition: replica.partition.clone(),
            from: self.pool.nodes[source].id.clone(),
            to: self.pool.nodes[target].id.clone(),
            cause,
            leader: leads,
            ru: rounded(peak * self.board.ru_unit),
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

    pub fn finish(mut self) -> Plan {
        self.plan.stranded = (0..self.board.items.len()).filter_map(|i| self.stranded(i)).collect();
        self.plan.after = self.board.balance();
        if self.plan.bytes_moved > 0.0 {
            let stored: f64 = self.pool.replicas.iter().map(|replica| replica.storage).sum();
            self.plan.share_moved = self.plan.bytes_moved / stored;
        }
        self.plan
    }

    fn stranded(&self, item: usize) -> Option<Stranded> {
        let replica = &self.pool.replicas[item];
        let node = &self.pool.nodes[self.board.items[item].host];
        let reason = if !node.draining {
            return None;
        } else if replica.pinned {
            "it is pinned"
        } else if node.busy {
            "its node is busy"
        } else if self.board.targets(item).next().is_none() {
            "no node can take it and keep its partition in separate zones; add a node in its zone"
        } else if self.plan.cut_short {
            "the plan reached its limit on moves"
        } else {
            "no node that may take it has room; add a node in its zone"
        };
        Some(Stranded {
            tenant: replica.tenant.clone(),
            partition: replica.partition.clone(),
            node: node.id.clone(),
            reason: reason.into(),
        })
    }
}

fn rounded(figure: f64) -> f64 {
    (figure * 1e4).round() / 1e4
}

/// `counts` are the tenant's replicas on the two nodes, before the step.
fn reason(step: &Step, counts: [u32; 2]) -> String {
    let Step { from, to, .. } = step;
    let why = match step.cause {
        Cause::Drain => format!("node {from} is draining"),
        Cause::Zone => "another replica of the partition is in the same zone".into(),
        Cause::Spread => {
            format!(
                "the tenant has {} replicas on node {from} and {} on node {to}",
                counts[0], counts[1]
            )
        }
        Cause::Leader => "a new leader evens out the load with nothing to copy".into(),
        Cause::Balance => "the move evens out the load".into(),
        Cause::Swap => "an exchange of two replicas evens out the load".into(),
        Cause::Relief => format!("node {from} is overfull"),
    };
    let show = |change: &UseChange| {
        let ([ru, new_ru], [storage, new_storage]) =
            (change.ru.map(percent), change.storage.map(percent));
        format!("RU {ru} to {new_ru}, storage {storage} to {new_storage}")
    };
    format!("{why} (node {from}: {}; node {to}: {})", show(&step.from_use), show(&step.to_use))
}
