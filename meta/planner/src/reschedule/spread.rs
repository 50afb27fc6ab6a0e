//! The first phase: moves that are due whatever the load. Load only decides among equal choices.

use super::builder::{Action, PlanBuilder};
use super::pool_state::PoolState;
use super::{CEILING, Cause};

/// Well under `CEILING`, so that a replica that left an overfull node is not sent back.
const SPREAD_CEILING: f64 = 0.85;

/// Empties draining nodes, and separates replicas that share a zone.
pub fn evacuate(builder: &mut PlanBuilder) {
    let state = &builder.state;
    let sources = (0..state.nodes.len()).filter(|&node| !state.nodes[node].is_busy);
    let movable = sources.flat_map(|node| state.movable(node));
    let mut due: Vec<_> =
        movable.filter(|&replica| cause_to_leave(state, replica).is_some()).collect();
    // The largest go first, while there is most room.
    let cost = |replica: usize| state.move_cost(&state.replicas[replica]);
    due.sort_by(|&a, &b| cost(b).total_cmp(&cost(a)));
    for replica in due {
        let state = &builder.state;
        let Some(cause) = cause_to_leave(state, replica) else { continue };
        let targets = state.targets(replica).filter(|&target| {
            cause == Cause::Drain || state.copies_in(replica, state.nodes[target].zone) == 0
        });
        if let Some(target) = least_harmful_target(state, replica, targets, CEILING)
            && !builder.take(Action::Move { replica, target, cause })
        {
            return;
        }
    }
}

fn cause_to_leave(state: &PoolState, replica: usize) -> Option<Cause> {
    let node = &state.nodes[state.replicas[replica].node];
    if node.is_draining {
        return Some(Cause::Drain);
    }
    (state.copies_in(replica, node.zone) > 1).then_some(Cause::Zone)
}

/// Brings each tenant's count on each node within its share. It makes one move for each tenant
/// in rotation, so that a short plan helps many, and none fills a new node alone.
pub fn spread_tenants(builder: &mut PlanBuilder) {
    let mut uneven = builder.state.shares.tenants_to_spread();
    while !uneven.is_empty() && !builder.is_cut_short() {
        uneven.retain(|&tenant| {
            !builder.is_cut_short()
                && spreading_move(&builder.state, tenant).is_some_and(|action| builder.take(action))
        });
    }
}

/// A replica goes from a node with too many to one with room for more, or from a node that can
/// spare it to one with too few.
fn spreading_move(state: &PoolState, tenant: usize) -> Option<Action> {
    let mut counts = vec![0; state.nodes.len()];
    state.tenants[tenant].iter().for_each(|&replica| counts[state.replicas[replica].node] += 1);
    let mut sources = Vec::new();
    let mut too_few = vec![Vec::new(); state.open_nodes.len()];
    let mut has_room = vec![Vec::new(); state.open_nodes.len()];
    for (zone, nodes) in state.open_nodes.iter().enumerate() {
        for &node in nodes {
            let count = counts[node];
            let (least, most) = state.shares.bounds(tenant, node);
            if count < least {
                too_few[zone].push(node);
            } else if count < most {
                has_room[zone].push(node);
            } else if count > least {
                sources.push((count - most, node));
            }
        }
    }
    let is_any_short = too_few.iter().any(|nodes| !nodes.is_empty());
    sources.retain(|&(surplus, _)| surplus > 0 || is_any_short);
    let load = |node: usize| state.nodes[node].ru_excess + state.nodes[node].weight_excess;
    sources.sort_unstable_by(|a, b| {
        b.0.cmp(&a.0).then_with(|| load(b.1).total_cmp(&load(a.1))).then(a.1.cmp(&b.1))
    });
    sources.into_iter().find_map(|(surplus, source)| {
        let best_among = |targets: &[Vec<usize>]| {
            let replicas =
                state.movable(source).filter(|&replica| state.replicas[replica].tenant == tenant);
            let moves = replicas.filter_map(|replica| {
                let targets =
                    state.zones_for(replica).flat_map(|zone| targets[zone].iter().copied());
                best_move(state, replica, targets, SPREAD_CEILING)
            });
            moves.max_by(|a, b| a.gain.total_cmp(&b.gain))
        };
        let ScoredMove { replica, target, .. } =
            best_among(&too_few).or_else(|| (surplus > 0).then(|| best_among(&has_room))?)?;
        Some(Action::Move { replica, target, cause: Cause::Spread })
    })
}

struct ScoredMove {
    replica: usize,
    target: usize,
    gain: f64,
}

/// Of the targets that have room, the best for the load.
fn best_move(
    state: &PoolState,
    replica: usize,
    targets: impl Iterator<Item = usize>,
    ceiling: f64,
) -> Option<ScoredMove> {
    let moved = &state.replicas[replica];
    let mut best: Option<(f64, usize)> = None;
    for target in targets {
        let to = &state.nodes[target];
        if best.is_some_and(|(best, _)| to.slope().gain_at_most(moved) <= best) {
            continue;
        }
        let after = to.with(&moved.load);
        if best.is_none_or(|(best, _)| to.gain(after) > best)
            && to.fits(after, ceiling)
            && !state.holds_partition_of(target, replica)
        {
            best = Some((to.gain(after), target));
        }
    }
    let from = &state.nodes[moved.node];
    let (gain, target) = best?;
    Some(ScoredMove { replica, target, gain: gain + from.gain(from.without(&moved.load)) })
}

/// Of the targets that have room, the best for the tenant's spread, and then for the load.
pub fn least_harmful_target(
    state: &PoolState,
    replica: usize,
    targets: impl Iterator<Item = usize>,
    ceiling: f64,
) -> Option<usize> {
    let mut ranked: Vec<_> =
        targets.map(|target| (state.spread_change(replica, target), target)).collect();
    ranked.sort_unstable();
    let mut equals = ranked.chunk_by(|a, b| a.0 == b.0);
    let best = equals.find_map(|ties| best_move(state, replica, ties.iter().map(|t| t.1), ceiling));
    Some(best?.target)
}
