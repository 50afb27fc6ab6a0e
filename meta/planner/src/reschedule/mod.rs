//! The rescheduler (paper 5.3): which replicas to move and which leaders to change, in what order.
//!
//! Every step lowers the first of these that it changes, so planning ends, and cannot go in circles
//! while the loads stand still: replicas on draining nodes, replicas that share a zone, load above
//! the ceiling, replicas outside their tenant's even spread, and the pool's imbalance.

mod board;
mod draft;
mod handover;
mod host;
mod plan;
mod pool;
mod search;
mod shares;
mod spread;
#[cfg(test)]
mod tests;
mod validate;

use std::collections::BinaryHeap;

use board::Board;
use draft::Draft;
pub use handover::{Handover, PoolEntry, plan_handover};
pub use plan::{Balance, Cause, Dispersion, Plan, Step, Stranded, UseChange};
pub use pool::{Id, Node, Pool, Replica, daily_load};
use search::Search;
pub use validate::InvalidPool;

/// No step takes a node's RU or storage above this share of its capacity.
pub const CEILING: f64 = 0.95;
/// Balancing starts when some step scores this much, and goes on while one scores `REST`. The gap
/// between the two keeps noise from waking a pool that has come to rest.
const WAKE: f64 = 0.08;
const REST: f64 = 0.03;
/// A step that scores this share of the best that another node last offered counts as the best.
const NEARLY_BEST: f64 = 0.85;
/// Cheapest first.
const BALANCING: [Search; 3] = [search::transfer, search::single_move, search::swap];

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// The plan ends before the move that would exceed this. A swap is two moves, never parted.
    pub max_moves: Option<usize>,
    /// The last plan was cut short: go on to the end, though what is left would not start a plan.
    pub resume: bool,
}

pub fn plan(pool: &Pool, options: Options) -> Result<Plan, InvalidPool> {
    pool.validate()?;
    let mut draft = Draft::new(pool, options.max_moves);
    let mut is_awake = options.resume;
    loop {
        let steps = draft.steps();
        spread::evacuate(&mut draft);
        spread::spread_tenants(&mut draft);
        is_awake = is_awake || draft.steps() > 0 || is_worth_waking(&draft.board);
        // A dearer kind of step gets its turn only when the cheaper ones have nothing to offer.
        let searches = if is_awake { &BALANCING[..] } else { &[] };
        if !searches.iter().any(|&search| descend(&mut draft, search)) && draft.steps() == steps {
            descend(&mut draft, search::relief);
        }
        if draft.steps() == steps || draft.is_cut_short() {
            return Ok(draft.finish());
        }
    }
}

fn sources(board: &Board) -> impl Iterator<Item = usize> {
    board.open_hosts.iter().flatten().copied()
}

fn is_worth_waking(board: &Board) -> bool {
    BALANCING.iter().any(|search| sources(board).any(|host| search(board, host, WAKE).is_some()))
}

/// Takes steps of one kind, best first, and says whether there were any. A step changes few other
/// nodes' offers, so each is searched again only when its last offer reaches the top.
fn descend(draft: &mut Draft, search: Search) -> bool {
    if draft.is_cut_short() {
        return false;
    }
    let steps = draft.steps();
    // Positive floats are ordered as their bits are.
    let offer = |host| Some((search(&draft.board, host, REST)?.0.to_bits(), host));
    let mut offers: BinaryHeap<_> = sources(&draft.board).filter_map(offer).collect();
    while let Some((_, host)) = offers.pop() {
        let Some((score, action)) = search(&draft.board, host, REST) else { continue };
        let rival = offers.peek().map_or(0.0, |&(bits, _)| f64::from_bits(bits));
        if score >= NEARLY_BEST * rival && !draft.take(action) {
            break;
        }
        offers.push((score.to_bits(), host));
    }
    draft.steps() > steps
}
