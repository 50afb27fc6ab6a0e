//! Starts the moves that bring replicas to where an operation wants them.
//!
//! Nothing is planned ahead: each call starts what can begin now, from how things stand.

use std::collections::HashMap;

use roost_api::AdminError;
use roost_proto::cluster::{Partition, Tenant};
use roost_proto::meta::Operation;
use roost_proto::meta::operation::Move;
use roost_proto::{GroupId, MemberId, TenantId};

use super::{Outcome, StepStatus, moves, parts};
use crate::edit::fleet::Choice;
use crate::edit::{self, Editor, Located};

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
fn needs(editor: &Editor, goal: Goal, pool: &str, partition: &Partition) -> Vec<Need> {
    let map = editor.map();
    let replicas = &partition.replicas;
    let known = map.pools.iter().find(|it| it.name == pool);
    let wanted = known.map_or(replicas.len(), |it| it.replicas as usize);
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
            let is_draining = editor.draft.control.draining.contains(node);
            (is_foreign(node), !editor.health.is_live(*node), is_draining)
        });
        if replicas.len() > wanted { Vec::from_iter(worst.map(Need::Drop)) } else { Vec::new() }
    }
}

pub fn unmet(editor: &Editor, goal: Goal) -> Vec<(TenantId, GroupId)> {
    let is_unmet = |(tenant, partition): &(&Tenant, &Partition)| {
        let is_concerned = match goal {
            Goal::Empty(node) => partition.replicas.contains(&node),
            Goal::FitTenant(id) => tenant.id == id,
            Goal::FitPool(pool) => tenant.pool == pool,
        };
        is_concerned && !needs(editor, goal, &tenant.pool, partition).is_empty()
    };
    editor.map().partitions().filter(is_unmet).map(|(tenant, it)| (tenant.id, it.id)).collect()
}

/// `None` if the partition needs nothing.
fn next_move(
    editor: &mut Editor,
    goal: Goal,
    at: &Located,
    choice: Choice,
) -> Result<Option<Move>, String> {
    let mut outcome = Ok(None);
    for need in needs(editor, goal, &at.pool, &at.partition) {
        let (from, to) = match need {
            Need::Drop(node) => (Some(node), Ok(None)),
            Need::Add => (None, editor.fleet().choose(at, None, choice).map(Some)),
            Need::Replace(node) => {
                (Some(node), editor.fleet().choose(at, Some(node), choice).map(Some))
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
pub fn dry_run(editor: &mut Editor, goal: Goal, summary: &str) -> edit::Result<()> {
    editor.invalidate_fleet();
    let played = unmet(editor, goal).into_iter().try_for_each(|(tenant, partition)| {
        let Some(mut at) = editor.locate(tenant, partition) else { return Ok(()) };
        at.partition.leaving.clear();
        while let Some(task) = next_move(editor, goal, &at, Choice::Eventual)? {
            moves::check(editor, &at, task)?;
            editor.fleet().count_move(&at, None, task.from, task.to);
            moves::swap(&mut at.partition, task);
            at.partition.leaving.clear();
        }
        Ok(())
    });
    editor.invalidate_fleet();
    played.map_err(|reason: String| AdminError::conflict(format!("cannot {summary}: {reason}")))
}

/// Ends once the goal is reached and no part is left.
pub fn pursue(editor: &mut Editor, operation: &Operation, goal: Goal, choice: Choice) -> Outcome {
    let unmet = unmet(editor, goal);
    let mut left = unmet.len();
    let mut obstacle = None;
    for at in interleave_by_leader(editor, unmet) {
        let begun = moves::free_leader(editor, &at)
            .and_then(|_| next_move(editor, goal, &at, choice))
            .and_then(|task| {
                task.map_or(Ok(()), |task| moves::begin_part(editor, operation, &at, task))
            });
        match begun {
            Ok(()) => left -= 1,
            Err(reason) => obstacle = obstacle.or(Some(reason)),
        }
    }
    wait_for_parts(editor, operation, left, obstacle)
}

/// A leader sends the copy, so each gets one before any gets another.
fn interleave_by_leader(editor: &mut Editor, partitions: Vec<(TenantId, GroupId)>) -> Vec<Located> {
    let mut counts = HashMap::new();
    let mut ranked = Vec::new();
    for (tenant, partition) in partitions {
        let Some(at) = editor.locate(tenant, partition) else { continue };
        let leader = editor.health.leader_id(&at.partition);
        let sending =
            leader.and_then(|leader| editor.fleet().node(leader).map(|node| node.sending));
        let count = counts.entry(leader).or_insert(0);
        *count += 1;
        ranked.push(((*count, sending), at));
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, at)| at).collect()
}

/// Ends if no part runs and none is `left` to start.
pub fn wait_for_parts(
    editor: &Editor,
    operation: &Operation,
    left: usize,
    obstacle: Option<String>,
) -> Outcome {
    let running: Vec<_> = parts(&editor.draft.control, operation.id).collect();
    if running.is_empty() && left == 0 {
        return Outcome::End;
    }
    let waiting = match running[..] {
        [] => obstacle,
        [first, ..] => running
            .iter()
            .all(|it| it.is_stalled)
            .then(|| format!("operation {} has stalled", first.id)),
    };
    let done = u64::from(operation.finished_parts);
    let total = done + (running.len() + left) as u64;
    Outcome::Stay(StepStatus { waiting, progress: Some((done, total)), activity: done })
}
