//! The second phase: the best step of each kind that starts at a given node.
//!
//! A step's score is the fall in the pool's imbalance over the step's cost. It is roughly the gap
//! in use that is left between the two nodes, so noise in the loads moves it by no more than noise.

use std::cell::OnceCell;

use super::board::Board;
use super::draft::Action;
use super::spread::least_harmful_target;
use super::{CEILING, Cause};

/// Finds the step from a node with the highest score above a threshold.
pub type Search = fn(&Board, usize, f64) -> Option<(f64, Action)>;

/// Trying every pair of replicas in a large pool would take minutes, and single moves do the work
/// there. In a small one these limits leave nothing out.
const SWAP_PARTNERS: usize = 4;
const SWAP_ITEMS: usize = 64;
/// A relieving move leaves its target this far under the ceiling, so that noise does not undo it.
const RELIEF_MARGIN: f64 = 0.05;

pub fn transfer(board: &Board, source: usize, mut threshold: f64) -> Option<(f64, Action)> {
    let from = &board.hosts[source];
    let mut best = None;
    for leader in board.movable(source) {
        let Some(load) = &board.items[leader].leader_load else { continue };
        let gain = from.gain(from.without(load));
        let cost = board.transfer_cost(load);
        for &follower in &board.partitions[board.items[leader].partition] {
            let to = &board.hosts[board.items[follower].host];
            if follower == leader || board.items[follower].is_pinned || !to.is_open() {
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

pub fn single_move(board: &Board, source: usize, mut threshold: f64) -> Option<(f64, Action)> {
    let from = &board.hosts[source];
    let mut best = None;
    let slopes = vec![OnceCell::new(); board.open_hosts.len()];
    for item in board.movable(source) {
        let moved = &board.items[item];
        let gain = from.gain(from.without(&moved.load));
        let cost = board.move_cost(moved);
        for zone in board.zones_for(item) {
            let hosts = &board.open_hosts[zone];
            let slopes: &Vec<_> = slopes[zone]
                .get_or_init(|| hosts.iter().map(|&host| board.hosts[host].slope()).collect());
            for (slope, &target) in slopes.iter().zip(hosts) {
                if gain + slope.gain_at_most(moved) <= threshold * cost {
                    continue;
                }
                let to = &board.hosts[target];
                let after = to.with(&moved.load);
                let score = (gain + to.gain(after)) / cost;
                if score > threshold
                    && to.fits(after, CEILING)
                    && !board.holds_partition_of(target, item)
                    && board.spread_change(item, target) <= 0
                {
                    threshold = score;
                    best = Some((score, Action::Move { item, target, cause: Cause::Balance }));
                }
            }
        }
    }
    best
}

/// For replicas that are too large to move alone, or whose tenant's spread allows no single move.
pub fn swap(board: &Board, source: usize, mut threshold: f64) -> Option<(f64, Action)> {
    let from = &board.hosts[source];
    let mut best = None;
    let cost = |item: usize| board.move_cost(&board.items[item]);
    let mut givable: Vec<_> = board.movable(source).collect();
    givable.sort_by(|&a, &b| cost(b).total_cmp(&cost(a)));
    givable.truncate(SWAP_ITEMS);
    for target in swap_partners(board, source, &givable) {
        let to = &board.hosts[target];
        let most_gain = from.imbalance() + to.imbalance();
        for &give in givable.iter().filter(|&&give| board.may_go(give, target)) {
            for take in board.movable(target) {
                let cost = cost(give) + cost(take);
                if most_gain <= threshold * cost {
                    continue;
                }
                let (given, taken) = (&board.items[give].load, &board.items[take].load);
                let after = [from.exchanging(given, taken), to.exchanging(taken, given)];
                let score = (from.gain(after[0]) + to.gain(after[1])) / cost;
                if score > threshold
                    && from.fits(after[0], CEILING)
                    && to.fits(after[1], CEILING)
                    && let Some(action) = ordered_swap(board, give, take)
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
fn swap_partners(board: &Board, source: usize, givable: &[usize]) -> Vec<usize> {
    let from = &board.hosts[source];
    let mut zones: Vec<_> = givable.iter().flat_map(|&item| board.zones_for(item)).collect();
    zones.sort_unstable();
    zones.dedup();
    let hosts = zones.into_iter().flat_map(|zone| &board.open_hosts[zone]);
    let distance = |&host: &usize| {
        let to = &board.hosts[host];
        (
            (from.ru_excess - to.ru_excess).powi(2) + (from.bulk_excess - to.bulk_excess).powi(2),
            host,
        )
    };
    let mut partners: Vec<_> = hosts.filter(|&&host| host != source).map(distance).collect();
    if partners.len() > SWAP_PARTNERS {
        partners
            .select_nth_unstable_by(SWAP_PARTNERS, |a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    }
    partners.into_iter().take(SWAP_PARTNERS).map(|(_, host)| host).collect()
}

/// One node holds both replicas for a while, so it must have room for both.
fn ordered_swap(board: &Board, give: usize, take: usize) -> Option<Action> {
    let (given, taken) = (&board.items[give], &board.items[take]);
    let keeps_spread = given.tenant == taken.tenant
        || board.spread_change(give, taken.host) <= 0 && board.spread_change(take, given.host) <= 0;
    if !keeps_spread || !board.may_go(take, given.host) {
        return None;
    }
    [(give, take), (take, give)].into_iter().find_map(|(first, second)| {
        let to = &board.hosts[board.items[second].host];
        let arriving = &board.items[first].load;
        let from = &board.hosts[board.items[first].host];
        // The second move must fit what the first leaves, even on a node that was overfull.
        let end = from.exchanging(arriving, &board.items[second].load);
        (to.fits(to.with(arriving), CEILING) && from.overflow(end, CEILING) == 0.0)
            .then_some(Action::Swap { first, second })
    })
}

/// The last resort for an overfull node, and the only step that may worsen a tenant's spread. Its
/// score is the overflow that it removes over its cost.
pub fn relief(board: &Board, source: usize, mut threshold: f64) -> Option<(f64, Action)> {
    let from = &board.hosts[source];
    let mut best = None;
    let overflow = from.overflow(from.now(), CEILING);
    if overflow == 0.0 {
        return None;
    }
    for item in board.movable(source) {
        let moved = &board.items[item];
        let removed = overflow - from.overflow(from.without(&moved.load), CEILING);
        let score = removed / board.move_cost(moved);
        if score <= threshold {
            continue;
        }
        let ceiling = CEILING - RELIEF_MARGIN;
        if let Some(target) = least_harmful_target(board, item, board.targets(item), ceiling) {
            threshold = score;
            best = Some((score, Action::Move { item, target, cause: Cause::Relief }));
        }
    }
    best
}
