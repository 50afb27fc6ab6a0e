//! The second phase: the best step of each kind that starts at a given node.
//!
//! A step's score is the fall in the pool's imbalance over the step's cost. It is roughly the gap
//! in use that is left between the two nodes, so a little noise in the loads changes it little.

use std::cell::OnceCell;

use super::builder::Action;
use super::pool_state::PoolState;
use super::spread::least_harmful_target;
use super::{CEILING, Cause};

/// Given a node and a threshold, finds its best step that scores above that, with the score.
pub type Search = fn(&PoolState, usize, f64) -> Option<(f64, Action)>;

/// Trying every pair of replicas in a large pool would take minutes, and single moves do the work
/// there. In a small one these limits leave nothing out.
const SWAP_PARTNERS: usize = 4;
const SWAP_REPLICAS: usize = 64;
/// A relieving move leaves its target this far under the ceiling, so that noise does not undo it.
const RELIEF_MARGIN: f64 = 0.05;

pub fn transfer(state: &PoolState, source: usize, mut threshold: f64) -> Option<(f64, Action)> {
    let from = &state.nodes[source];
    let mut best = None;
    for leader in state.movable(source) {
        let Some(load) = &state.replicas[leader].leader_load else { continue };
        let gain = from.gain(from.without(load));
        let cost = state.transfer_cost(load);
        for &follower in &state.partitions[state.replicas[leader].partition] {
            let to = &state.nodes[state.replicas[follower].node];
            if follower == leader || state.replicas[follower].is_pinned || !to.is_open() {
                continue;
            }
            let after = to.with(load);
            let score = (gain + to.gain(after)) / cost;
            if score > threshold && to.fits(after, CEILING) {
                threshold = score;
                best = Some((score, Action::Transfer { leader, follower }));
            }
        }
    }
    best
}

pub fn single_move(state: &PoolState, source: usize, mut threshold: f64) -> Option<(f64, Action)> {
    let from = &state.nodes[source];
    let mut best = None;
    let slopes = vec![OnceCell::new(); state.open_nodes.len()];
    for replica in state.movable(source) {
        let moved = &state.replicas[replica];
        let gain = from.gain(from.without(&moved.load));
        let cost = state.move_cost(moved);
        for zone in state.zones_for(replica) {
            let nodes = &state.open_nodes[zone];
            let slopes: &Vec<_> = slopes[zone]
                .get_or_init(|| nodes.iter().map(|&node| state.nodes[node].slope()).collect());
            for (slope, &target) in slopes.iter().zip(nodes) {
                if gain + slope.gain_at_most(moved) <= threshold * cost {
                    continue;
                }
                let to = &state.nodes[target];
                let after = to.with(&moved.load);
                let score = (gain + to.gain(after)) / cost;
                if score > threshold
                    && to.fits(after, CEILING)
                    && !state.holds_partition_of(target, replica)
                    && state.spread_change(replica, target) <= 0
                {
                    threshold = score;
                    best = Some((score, Action::Move { replica, target, cause: Cause::Balance }));
                }
            }
        }
    }
    best
}

/// For replicas that are too large to move alone, or whose tenant's spread allows no single move.
pub fn swap(state: &PoolState, source: usize, mut threshold: f64) -> Option<(f64, Action)> {
    let from = &state.nodes[source];
    let mut best = None;
    let cost = |replica: usize| state.move_cost(&state.replicas[replica]);
    let mut givable: Vec<_> = state.movable(source).collect();
    givable.sort_by(|&a, &b| cost(b).total_cmp(&cost(a)));
    givable.truncate(SWAP_REPLICAS);
    for target in swap_partners(state, source, &givable) {
        let to = &state.nodes[target];
        let most_gain = from.imbalance() + to.imbalance();
        for &give in givable.iter().filter(|&&give| state.may_go(give, target)) {
            for take in state.movable(target) {
                let cost = cost(give) + cost(take);
                if most_gain <= threshold * cost {
                    continue;
                }
                let (given, taken) = (&state.replicas[give].load, &state.replicas[take].load);
                let after = [from.exchanging(given, taken), to.exchanging(taken, given)];
                let score = (from.gain(after[0]) + to.gain(after[1])) / cost;
                if score > threshold
                    && from.fits(after[0], CEILING)
                    && to.fits(after[1], CEILING)
                    && let Some(action) = ordered_swap(state, give, take)
                {
                    threshold = score;
                    best = Some((score, action));
                }
            }
        }
    }
    best
}

/// The nodes whose use differs most from the source's.
fn swap_partners(state: &PoolState, source: usize, givable: &[usize]) -> Vec<usize> {
    let from = &state.nodes[source];
    let mut zones: Vec<_> = givable.iter().flat_map(|&replica| state.zones_for(replica)).collect();
    zones.sort_unstable();
    zones.dedup();
    let nodes = zones.into_iter().flat_map(|zone| &state.open_nodes[zone]);
    let with_distance = |&node: &usize| {
        let to = &state.nodes[node];
        let ru_gap = from.ru_excess - to.ru_excess;
        (ru_gap.powi(2) + (from.weight_excess - to.weight_excess).powi(2), node)
    };
    let mut partners: Vec<_> = nodes.filter(|&&node| node != source).map(with_distance).collect();
    if partners.len() > SWAP_PARTNERS {
        partners
            .select_nth_unstable_by(SWAP_PARTNERS, |a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    }
    partners.into_iter().take(SWAP_PARTNERS).map(|(_, node)| node).collect()
}

/// One node holds both replicas for a while, so it must have room for both.
fn ordered_swap(state: &PoolState, give: usize, take: usize) -> Option<Action> {
    let (given, taken) = (&state.replicas[give], &state.replicas[take]);
    let keeps_spread = given.tenant == taken.tenant
        || state.spread_change(give, taken.node) <= 0 && state.spread_change(take, given.node) <= 0;
    if !keeps_spread || !state.may_go(take, given.node) {
        return None;
    }
    [(give, take), (take, give)].into_iter().find_map(|(first, second)| {
        let to = &state.nodes[state.replicas[second].node];
        let arriving = &state.replicas[first].load;
        let from = &state.nodes[state.replicas[first].node];
        // The second move must fit what the first leaves, even on a node that was overfull.
        let end = from.exchanging(arriving, &state.replicas[second].load);
        (to.fits(to.with(arriving), CEILING) && from.overflow(end, CEILING) == 0.0)
            .then_some(Action::Swap { first, second })
    })
}

/// The last resort for an overfull node, and the only step that may worsen a tenant's spread. Its
/// score is the overflow that it removes over its cost.
pub fn relief(state: &PoolState, source: usize, mut threshold: f64) -> Option<(f64, Action)> {
    let from = &state.nodes[source];
    let mut best = None;
    let overflow = from.overflow(from.now(), CEILING);
    if overflow == 0.0 {
        return None;
    }
    for replica in state.movable(source) {
        let moved = &state.replicas[replica];
        let removed = overflow - from.overflow(from.without(&moved.load), CEILING);
        let score = removed / state.move_cost(moved);
        if score <= threshold {
            continue;
        }
        let ceiling = CEILING - RELIEF_MARGIN;
        if let Some(target) = least_harmful_target(state, replica, state.targets(replica), ceiling)
        {
            threshold = score;
            best = Some((score, Action::Move { replica, target, cause: Cause::Relief }));
        }
    }
    best
}
