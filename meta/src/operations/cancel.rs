//! Cancelling. What has not begun is dropped and copies in flight are swapped back; the operation
//! ends once that is done.

use roost_api::AdminError;
use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Step, Task};

use super::{drain, moves, parts, relocate, resize};
use crate::plan::{Planner, Result, Why};

pub fn cancel(planner: &mut Planner, id: u64, why: Why) -> Result<()> {
    let refuse = |reason: &str| {
        Err(AdminError::conflict(format!("operation {id} cannot be cancelled: {reason}")))
    };
    let Some(operation) = planner.operation(id).cloned() else {
        return match id {
            1.. if id <= planner.draft.ledger.last_operation => refuse("it has ended"),
            _ => Err(AdminError::not_found(format!(
                "there is no operation {id}; `roost operation list` shows them"
            ))),
        };
    };
    if let Some(parent) = operation.parent {
        return refuse(&format!("it is a part of operation {parent}, so cancel that"));
    }
    if operation.cancellation.is_some() {
        return Ok(());
    }
    match (&operation.task, operation.step()) {
        (Some(Task::Move(_)), Step::Remove) => return refuse("the replica has moved already"),
        (Some(Task::Split(_)), Step::Commit | Step::Elect) => return refuse("the split has begun"),
        (Some(Task::Recover(_)), _) => return refuse("the old partitions are gone"),
        (Some(Task::Drain(task)), _) => drain::reopen(planner, task.node),
        (Some(Task::Repair(task)), _) => planner.draft.ledger_mut().spared.push(task.node),
        (Some(Task::Relocate(task)), _) => relocate::undo(planner, &operation, task),
        (Some(Task::Resize(task)), _) => {
            resize::set_replicas(planner, &task.pool, task.from_replicas)
        }
        _ => {}
    }
    planner.report("cancel", &operation, why.clone());
    let parts: Vec<_> = parts(&planner.draft.ledger, id).cloned().collect();
    for part in parts.into_iter().filter(|part| matches!(part.step(), Step::Queued | Step::Copy)) {
        stop(planner, part, &why.reason);
    }
    stop(planner, planner.operation(id).cloned().unwrap_or(operation), &why.reason);
    Ok(())
}

fn stop(planner: &mut Planner, mut operation: Operation, reason: &str) {
    let is_undone = operation.cancellation.is_some() || operation.failure.is_some();
    operation.cancellation = Some(reason.into());
    operation.is_stalled = false;
    match (&operation.task, operation.step()) {
        (_, Step::Queued) => return planner.end(operation),
        (&Some(Task::Move(task)), Step::Copy) if !is_undone => {
            moves::swap_back(planner, &mut operation, task);
            planner.enter(&mut operation, Step::Copy);
        }
        _ => {}
    }
    planner.update(operation);
}
