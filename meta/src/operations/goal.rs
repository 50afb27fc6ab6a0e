//! Starts the moves that bring replicas to where an operation wants them.
//!
//! Nothing is planned ahead: each turn starts what can begin now, from how things stand.

use std::collections::HashMap;

use roost_api::AdminError;
use roost_proto::cluster::{Partition, Tenant};
use roost_proto::meta::Operation;
use roost_proto::meta::operation::Move;
use roost_proto::{GroupId, MemberId, TenantId};

use super::advance::{Note, Turn};
use super::{moves, parts};
use crate::plan::fleet::Choice;
use crate::plan::{self, Located, Planner};

#[derive(Clone, Copy)]
pub enum Goal<'a> {
    /// The node holds nothing.
    Empty(MemberId),
    /// Every partition has the number of replicas that its pool asks for, all in that pool.
    FitTenant(TenantId),
    FitPool(&'a str),
}

enum Need {
    Replace(MemberId),
    Add,
    Drop(MemberId),
}

/// The ways to bring a partition closer to the goal, best first. None if it is there.
fn needs(planner: &Planner, goal: Goal, pool: &str, partition: &Partition) -> Vec<Need> {
    let map = planner.map();
    let replicas = &partition.replicas;
    let wanted = map
        .pools
        .iter()
        .find(|it| it.name == pool)
        .map_or(replicas.len(), |it| it.replicas as usize);
    if let Goal::Empty(node) = goal {
        let need = if replicas.len() > wanted { Need::Drop(node) } else { Need::Replace(node) };
        return replicas.contains(&node).then_some(need).into_iter().collect();
    }
    let is_foreign = |node: &MemberId| map.member(*node).is_none_or(|node| node.pool != pool);
    let foreign = replicas.iter().copied().filter(is_foreign);
    if replicas.len() - foreign.clone().count() < wanted {
        foreign.map(Need::Replace).chain((replicas.len() < wanted).then_some(Need::Add)).collect()
    } else {
        let worst = replicas.iter().copied().max_by_key(|node| {
            (
                is_foreign(node),
                !planner.sight.is_live(*node),
                planner.draft.ledger.draining.contains(node),
            )
        });
        worst.filter(|_| replicas.len() > wanted).map(Need::Drop).into_iter().collect()
    }
}

pub fn unmet(planner: &Planner, goal: Goal) -> Vec<(TenantId, GroupId)> {
    let is_unmet = |(tenant, partition): &(&Tenant, &Partition)| {
        let is_concerned = match goal {
            Goal::Empty(node) => partition.replicas.contains(&node),
            Goal::FitTenant(id) => tenant.id == id,
            Goal::FitPool(pool) => tenant.pool == pool,
        };
        is_concerned && !needs(planner, goal, &tenant.pool, partition).is_empty()
    };
    planner.map().partitions().filter(is_unmet).map(|(tenant, it)| (tenant.id, it.id)).collect()
}

/// `None` if the partition needs nothing.
fn next_move(
    planner: &mut Planner,
    goal: Goal,
    at: &Located,
    choice: Choice,
) -> Result<Option<Move>, String> {
    let mut outcome = Ok(None);
    for need in needs(planner, goal, &at.pool, &at.partition) {
        let (from, to) = match need {
            Need::Drop(node) => (Some(node), Ok(None)),
            Need::Add => (None, planner.fleet().choose(at, None, choice).map(Some)),
            Need::Replace(node) => {
                (Some(node), planner.fleet().choose(at, Some(node), choice).map(Some))
            }
        };
        outcome = to.map(|to| Some(Move { partition: at.partition.id, from, to }));
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// Plays every move through without making any, and refuses a goal that cannot be reached safely.
pub fn rehearse(planner: &mut Planner, goal: Goal, summary: &str) -> plan::Result<()> {
    planner.forget_fleet();
    let played = unmet(planner, goal).into_iter().try_for_each(|(tenant, partition)| {
        let Some(mut at) = planner.locate(tenant, partition) else { return Ok(()) };
        at.partition.leaving.clear();
        while let Some(task) = next_move(planner, goal, &at, Choice::Eventual)? {
            moves::check(planner, &at, task)?;
            planner.fleet().count_move(&at, None, task.from, task.to);
            moves::swap(&mut at.partition, task);
            at.partition.leaving.clear();
        }
        Ok(())
    });
    planner.forget_fleet();
    played.map_err(|reason: String| AdminError::conflict(format!("cannot {summary}: {reason}")))
}

/// Ends once the goal is reached and no part is left.
pub fn pursue(planner: &mut Planner, operation: &Operation, goal: Goal, choice: Choice) -> Turn {
    let unmet = unmet(planner, goal);
    let mut left = unmet.len();
    let mut obstacle = None;
    for at in in_turn_by_leader(planner, unmet) {
        let begun = moves::free_leader(planner, &at)
            .and_then(|_| next_move(planner, goal, &at, choice))
            .and_then(|task| {
                task.map_or(Ok(()), |task| moves::begin_part(planner, operation, &at, task))
            });
        match begun {
            Ok(()) => left -= 1,
            Err(reason) => obstacle = obstacle.or(Some(reason)),
        }
    }
    wait_for_parts(planner, operation, left, obstacle)
}

/// A leader sends the copy, so each gets one before any gets another.
fn in_turn_by_leader(planner: &mut Planner, partitions: Vec<(TenantId, GroupId)>) -> Vec<Located> {
    let mut turns = HashMap::new();
    let mut ranked = Vec::new();
    for (tenant, partition) in partitions {
        let Some(at) = planner.locate(tenant, partition) else { continue };
        let leader = planner.sight.leader(&at.partition).map(|(leader, _)| leader);
        let sending =
            leader.and_then(|leader| planner.fleet().seat(leader).map(|seat| seat.sending));
        let turn = turns.entry(leader).or_insert(0);
        *turn += 1;
        ranked.push(((*turn, sending), at));
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, at)| at).collect()
}

/// Ends if no part runs and none is `left` to start.
pub fn wait_for_parts(
    planner: &Planner,
    operation: &Operation,
    left: usize,
    obstacle: Option<String>,
) -> Turn {
    let running: Vec<_> = parts(&planner.draft.ledger, operation.id).collect();
    if running.is_empty() && left == 0 {
        return Turn::End;
    }
    let waiting = match running[..] {
        [] => obstacle,
        [first, ..] => running
            .iter()
            .all(|it| it.is_stalled)
            .then(|| format!("operation {} has stalled", first.id)),
    };
    let done = u64::from(operation.finished_parts);
    Turn::Stay(Note {
        waiting,
        progress: Some((done, done + (running.len() + left) as u64)),
        pulse: done,
    })
}
