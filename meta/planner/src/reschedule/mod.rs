//! The rescheduler (ABase paper, 5.3): which replicas to move, and which leaders to change.
//!
//! Its goals, most important first, are to lower: replicas on draining nodes, replicas that share a
//! zone, load above the ceiling, replicas outside their tenant's even spread, and the imbalance.
//! Invariant: a step improves the first goal that it affects. So planning ends, and plans do not
//! undo each other while the loads stay the same.

mod builder;
mod handover;
mod node_state;
mod plan;
mod pool;
mod pool_state;
mod search;
mod shares;
mod spread;
#[cfg(test)]
mod tests;
mod validate;

use std::collections::BinaryHeap;

use builder::PlanBuilder;
pub use handover::{Handover, PoolEntry, plan_handover};
pub use plan::{Balance, Cause, Dispersion, RebalancePlan, Step, Stranded, UseChange};
pub use pool::{Id, Node, Pool, Replica, daily_load};
use pool_state::PoolState;
use search::Search;
pub use validate::InvalidPool;

/// No step takes a node's RU or storage above this share of its capacity.
const CEILING: f64 = 0.95;
/// Balancing starts when some step scores this much, and goes on while one scores `STOP_SCORE`. The
/// gap between the two keeps noise from starting it again in a balanced pool.
const START_SCORE: f64 = 0.08;
const STOP_SCORE: f64 = 0.03;
/// A step counts as the best if it has this share of the highest score last found for another node.
const NEARLY_BEST: f64 = 0.85;
/// Cheapest first.
const BALANCING: [Search; 3] = [search::transfer, search::single_move, search::swap];

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// The plan ends before the move that would exceed this. A swap is two moves, or none.
    pub max_moves: Option<usize>,
    /// The last plan was cut short. Finish balancing, even if too little is left to start it.
    pub resume: bool,
}

pub fn plan(pool: &Pool, options: Options) -> Result<RebalancePlan, InvalidPool> {
    pool.validate()?;
    let mut builder = PlanBuilder::new(pool, options.max_moves);
    let mut is_balancing = options.resume;
    loop {
        let steps = builder.steps();
        spread::evacuate(&mut builder);
        spread::spread_tenants(&mut builder);
        is_balancing = is_balancing || builder.steps() > 0 || needs_balancing(&builder.state);
        // A costlier kind of step is tried only when no cheaper one is worth taking.
        let searches = if is_balancing { &BALANCING[..] } else { &[] };
        if !searches.iter().any(|&search| take_best(&mut builder, search))
            && builder.steps() == steps
        {
            take_best(&mut builder, search::relief);
        }
        if builder.steps() == steps || builder.is_cut_short() {
            return Ok(builder.finish());
        }
    }
}

fn sources(state: &PoolState) -> impl Iterator<Item = usize> {
    state.open_nodes.iter().flatten().copied()
}

fn needs_balancing(state: &PoolState) -> bool {
    BALANCING
        .iter()
        .any(|search| sources(state).any(|node| search(state, node, START_SCORE).is_some()))
}

/// Takes steps of one kind, best first, and says whether there were any. A step changes few other
/// nodes' scores, so a node is searched again only when its last score is the highest.
fn take_best(builder: &mut PlanBuilder, search: Search) -> bool {
    if builder.is_cut_short() {
        return false;
    }
    let steps = builder.steps();
    // Positive floats are ordered as their bits are.
    let scored = |node| Some((search(&builder.state, node, STOP_SCORE)?.0.to_bits(), node));
    let mut queue: BinaryHeap<_> = sources(&builder.state).filter_map(scored).collect();
    while let Some((_, node)) = queue.pop() {
        let Some((score, action)) = search(&builder.state, node, STOP_SCORE) else { continue };
        let runner_up = queue.peek().map_or(0.0, |&(bits, _)| f64::from_bits(bits));
        if score >= NEARLY_BEST * runner_up && !builder.take(action) {
            break;
        }
        queue.push((score.to_bits(), node));
    }
    builder.steps() > steps
}
