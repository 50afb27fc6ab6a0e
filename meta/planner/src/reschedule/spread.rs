//! The first phase: moves that are due whatever the load. Load only decides among equal choices.

use super::board::Board;
use super::draft::{Action, Draft};
use super::{CEILING, Cause};

/// Well under `CEILING`, so that a replica that left an overfull node is not sent back.
const SPREAD_CEILING: f64 = 0.85;

/// Empties draining nodes, and parts replicas that share a zone.
pub fn evacuate(draft: &mut Draft) {
    let board = &draft.board;
    let sources = (0..board.hosts.len()).filter(|&host| !board.hosts[host].is_busy);
    let movable = sources.flat_map(|host| board.movable(host));
    let mut due: Vec<_> = movable.filter(|&item| eviction(board, item).is_some()).collect();
    // The largest go first, while there is most room.
    let cost = |item: usize| board.move_cost(&board.items[item]);
    due.sort_by(|&a, &b| cost(b).total_cmp(&cost(a)));
    for item in due {
        let board = &draft.board;
        let Some(cause) = eviction(board, item) else { continue };
        let targets = board.targets(item).filter(|&target| {
            cause == Cause::Drain || board.copies_in(item, board.hosts[target].zone) == 0
        });
        if let Some(target) = least_harmful_target(board, item, targets, CEILING)
            && !draft.take(Action::Move { item, target, cause })
        {
            return;
        }
    }
}

fn eviction(board: &Board, item: usize) -> Option<Cause> {
    let host = &board.hosts[board.items[item].host];
    if host.is_draining {
        return Some(Cause::Drain);
    }
    (board.copies_in(item, host.zone) > 1).then_some(Cause::Zone)
}

/// Brings each tenant's count on each node within its share. The tenants take turns, so that a
/// short plan helps many, and none fills a new node alone.
pub fn spread_tenants(draft: &mut Draft) {
    let mut uneven = draft.board.shares.tenants_to_spread();
    while !uneven.is_empty() && !draft.is_cut_short() {
        uneven.retain(|&tenant| {
            !draft.is_cut_short()
                && spreading_move(&draft.board, tenant).is_some_and(|action| draft.take(action))
        });
    }
}

/// A replica goes from a node with too many to one with room for more, or from a node that can
/// spare it to one with too few.
fn spreading_move(board: &Board, tenant: usize) -> Option<Action> {
    let mut counts = vec![0; board.hosts.len()];
    board.tenants[tenant].iter().for_each(|&item| counts[board.items[item].host] += 1);
    let by_zone = vec![Vec::new(); board.open_hosts.len()];
    let mut sources = Vec::new();
    let mut wanting = by_zone.clone();
    let mut willing = by_zone;
    for (zone, hosts) in board.open_hosts.iter().enumerate() {
        for &host in hosts {
            let (count, (least, most)) = (counts[host], board.shares.bounds(tenant, host));
            if count < least {
                wanting[zone].push(host);
            } else if count < most {
                willing[zone].push(host);
            } else if count > least {
                sources.push((count - most, host));
            }
        }
    }
    let is_wanted = wanting.iter().any(|hosts| !hosts.is_empty());
    sources.retain(|&(surplus, _)| surplus > 0 || is_wanted);
    let load = |host: usize| board.hosts[host].ru_excess + board.hosts[host].bulk_excess;
    sources.sort_unstable_by(|a, b| {
        b.0.cmp(&a.0).then_with(|| load(b.1).total_cmp(&load(a.1))).then(a.1.cmp(&b.1))
    });
    sources.into_iter().find_map(|(surplus, source)| {
        let best_among = |targets: &[Vec<usize>]| {
            let items = board.movable(source).filter(|&item| board.items[item].tenant == tenant);
            let offers = items.filter_map(|item| {
                let targets = board.zones_for(item).flat_map(|zone| targets[zone].iter().copied());
                best_target(board, item, targets, SPREAD_CEILING).map(|offer| (offer, item))
            });
            offers.max_by(|a, b| a.0.0.total_cmp(&b.0.0))
        };
        let ((_, target), item) =
            best_among(&wanting).or_else(|| (surplus > 0).then(|| best_among(&willing))?)?;
        Some(Action::Move { item, target, cause: Cause::Spread })
    })
}

/// Of the targets that have room, the best for the load, with the gain.
fn best_target(
    board: &Board,
    item: usize,
    targets: impl Iterator<Item = usize>,
    ceiling: f64,
) -> Option<(f64, usize)> {
    let moved = &board.items[item];
    let mut best: Option<(f64, usize)> = None;
    for target in targets {
        let to = &board.hosts[target];
        if best.is_some_and(|(best, _)| to.slope().gain_at_most(moved) <= best) {
            continue;
        }
        let after = to.with(&moved.load);
        if best.is_none_or(|(best, _)| to.gain(after) > best)
            && to.fits(after, ceiling)
            && !board.holds_partition_of(target, item)
        {
            best = Some((to.gain(after), target));
        }
    }
    let from = &board.hosts[moved.host];
    best.map(|(gain, target)| (gain + from.gain(from.without(&moved.load)), target))
}

/// Of the targets that have room, the best for the tenant's spread, and then for the load.
pub fn least_harmful_target(
    board: &Board,
    item: usize,
    targets: impl Iterator<Item = usize>,
    ceiling: f64,
) -> Option<usize> {
    let mut ranked: Vec<_> =
        targets.map(|target| (board.spread_change(item, target), target)).collect();
    ranked.sort_unstable();
    let mut equals = ranked.chunk_by(|a, b| a.0 == b.0);
    let best =
        equals.find_map(|equals| best_target(board, item, equals.iter().map(|t| t.1), ceiling));
    best.map(|(_, target)| target)
}
