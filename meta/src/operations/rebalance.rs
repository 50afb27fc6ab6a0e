//! Carries out one of the rescheduler's plans.
//!
//! `move` is the one step. A shift begins once no earlier one that shares a node or its partition is
//! left, so each node sees the plan's order and is never overfilled on the way. One that no longer
//! fits the cluster is dropped, with those that were to take its place. The rest of the plan is
//! dropped when it is cancelled or another operation begins in the pool.

use std::collections::{HashMap, HashSet};

use roost_planner::reschedule::{self, Cause, Id, RebalancePlan};
use roost_proto::cluster::{ClusterMap, Role};
use roost_proto::meta::operation::{Move, Rebalance, Shift, Step, Task};
use roost_proto::meta::{ControlState, Operation};
use roost_proto::{GroupId, MemberId};

use super::goal::wait_for_parts;
use super::{New, Outcome, Timing, moves, parts};
use crate::edit::{Editor, Reason, leaders};

pub const MAX_SHIFTS: usize = 256;

/// The rescheduler knows nodes and tenants by their names.
pub fn name(id: &Id) -> &str {
    match id {
        Id::Name(name) => name,
        Id::Number(_) => "",
    }
}

/// An operation that is changing the pool, other than `own`. One that has stalled may never end.
pub fn conflict<'a>(
    map: &ClusterMap,
    control: &'a ControlState,
    pool: &str,
    own: Option<u64>,
) -> Option<&'a Operation> {
    let is_in_pool = |node: MemberId| map.member(node).is_some_and(|node| node.pool == pool);
    let mut others =
        control.operations.iter().filter(|it| it.parent.is_none() && Some(it.id) != own);
    others.find(|operation| match &operation.task {
        Some(Task::Rebalance(task)) => task.pool == pool,
        _ if operation.is_stalled => false,
        Some(Task::Drain(task)) => is_in_pool(task.node) || task.pool.as_deref() == Some(pool),
        Some(Task::Repair(task)) => is_in_pool(task.node),
        Some(Task::Resize(task)) => task.pool == pool,
        Some(Task::Relocate(task)) if task.from_pool == pool => true,
        _ => {
            operation.tenant.and_then(|id| map.tenant(id)).is_some_and(|tenant| tenant.pool == pool)
        }
    })
}

pub fn obstacle(editor: &Editor, pool: &str, own: Option<u64>) -> Option<String> {
    let conflict = conflict(editor.map(), &editor.draft.control, pool, own)?;
    Some(format!("operation {} ({}) goes first", conflict.id, conflict.summary))
}

pub fn start(editor: &mut Editor, pool: &str, plan: &RebalancePlan, why: Reason) -> u64 {
    let map = editor.map();
    let nodes: HashMap<_, _> =
        map.members_in(Role::Node).map(|node| (&*node.name, node.id)).collect();
    let shift = |step: &reschedule::Step| {
        let Id::Number(partition) = step.partition else { return None };
        Some(Shift {
            tenant: map.tenant_named(name(&step.tenant))?.id,
            partition: GroupId(partition),
            from: *nodes.get(name(&step.from))?,
            to: *nodes.get(name(&step.to))?,
            moves_replica: step.cause != Cause::Leader,
            // An idle leader's place is left to the balancing by number.
            moves_leader: step.cause == Cause::Leader || step.leader && step.ru > 0.0,
            reason: step.reason.clone(),
            ru: step.ru.round() as u64,
        })
    };
    let shifts = plan.steps().filter_map(shift).take(MAX_SHIFTS).collect();
    let percent = |share: f64| (share * 100.0).round() as u64;
    let why = why
        .with("moves", plan.moves.len() as u64)
        .with("transfers", plan.transfers.len() as u64)
        .with("bytes", plan.bytes_moved as u64)
        .with("highest_ru_percent", percent(plan.before.ru.max))
        .with("highest_ru_percent_after", percent(plan.after.ru.max))
        .with("highest_storage_percent", percent(plan.before.storage.max))
        .with("highest_storage_percent_after", percent(plan.after.storage.max));
    let task = Task::Rebalance(Rebalance { pool: pool.into(), shifts });
    let summary = format!("rebalance pool {pool}");
    editor.start(New { task, step: Step::Move, tenant: None, parent: None, summary }, why)
}

pub(super) fn advance(
    editor: &mut Editor,
    operation: &mut Operation,
    mut task: Rebalance,
    timing: Timing,
) -> Outcome {
    if !task.shifts.is_empty() && operation.cancellation.is_none() {
        let timeout = timing.is_overdue.then(|| "its next step could not begin".into());
        operation.cancellation = obstacle(editor, &task.pool, Some(operation.id)).or(timeout);
    }
    if operation.cancellation.is_some() {
        task.shifts.clear();
    }
    let mut nodes = HashSet::new();
    let mut partitions = HashSet::new();
    for part in parts(&editor.draft.control, operation.id) {
        if let Some(Task::Move(running)) = part.task {
            nodes.extend(running.from.into_iter().chain(running.to));
            partitions.insert(running.partition);
        }
    }
    let mut waiting = None;
    let mut unrelieved = HashSet::new();
    task.shifts.retain(|shift| {
        if shift.moves_replica && unrelieved.contains(&shift.to) {
            unrelieved.insert(shift.from);
            return false;
        }
        let is_next = !nodes.contains(&shift.from)
            && !nodes.contains(&shift.to)
            && !partitions.contains(&shift.partition);
        let begun = is_next.then(|| begin(editor, operation, shift));
        if shift.moves_replica && begun == Some(Ok(false)) {
            unrelieved.insert(shift.from);
        }
        let is_left = begun.is_none_or(|it| it.map_err(|reason| waiting = Some(reason)).is_err());
        if is_left || shift.moves_replica {
            nodes.extend([shift.from, shift.to]);
            partitions.insert(shift.partition);
        }
        is_left
    });
    let left = task.shifts.len();
    operation.task = Some(Task::Rebalance(task));
    wait_for_parts(editor, operation, left, waiting)
}

/// Fails if the shift must wait, and returns false if it no longer fits.
fn begin(editor: &mut Editor, operation: &mut Operation, shift: &Shift) -> Result<bool, String> {
    let Some(at) = editor.locate(shift.tenant, shift.partition) else { return Ok(true) };
    let why = Reason::new(&shift.reason).with("ru", shift.ru);
    let task = Move { partition: shift.partition, from: Some(shift.from), to: Some(shift.to) };
    let misfit = if shift.moves_replica {
        moves::check(editor, &at, task).err()
    } else {
        leaders::prefer(editor, &at, shift.to, why.clone()).err().map(|error| error.error)
    };
    if let Some(reason) = misfit {
        let what = format!("drop a step for {} from the plan", at.name);
        editor.record("failure", Some(at.tenant), what, Reason::new(reason)).operation =
            Some(operation.id);
        return Ok(false);
    }
    if shift.moves_replica {
        moves::begin_part_because(editor, operation.id, &at, task, why)?;
        if shift.moves_leader {
            leaders::pin(editor, &at, shift.to);
        }
    } else {
        operation.finished_parts += 1;
    }
    Ok(true)
}
