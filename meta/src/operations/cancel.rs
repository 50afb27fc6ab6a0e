//! Cancelling. What has not begun is dropped and copies in flight are swapped back; the operation
//! ends once that is done.

use roost_api::AdminError;
use roost_proto::cluster::Member;
use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Step, Task};

use super::{drain, moves, parts, relocate, resize};
use crate::edit::{Editor, Reason, Result};

pub fn cancel(editor: &mut Editor, id: u64, why: Reason) -> Result<()> {
    let refuse = |reason: &str| {
        Err(AdminError::conflict(format!("operation {id} cannot be cancelled: {reason}")))
    };
    let Some(operation) = editor.operation(id).cloned() else {
        return match id {
            1.. if id <= editor.draft.control.last_operation => refuse("it has ended"),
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
        (Some(Task::Drain(task)), _) => drain::reopen(editor, task.node),
        (Some(Task::Repair(task)), _) => editor.draft.control_mut().spared.push(task.node),
        (Some(Task::Relocate(task)), _) => relocate::undo(editor, &operation, task),
        (Some(Task::Resize(task)), _) => {
            resize::set_replicas(editor, &task.pool, task.from_replicas)
        }
        _ => {}
    }
    editor.report("cancel", &operation, why.clone());
    let parts: Vec<_> = parts(&editor.draft.control, id).cloned().collect();
    for part in parts.into_iter().filter(|part| matches!(part.step(), Step::Queued | Step::Copy)) {
        stop(editor, part, &why.text);
    }
    stop(editor, editor.operation(id).cloned().unwrap_or(operation), &why.text);
    Ok(())
}

/// Lets the node take replicas again, and cancels its drain if that is under way.
pub fn undrain(editor: &mut Editor, node: &Member) -> Result<()> {
    let running = editor.draft.control.operations.iter().find(|it| drain::is_for(it, node.id));
    if let Some(id) = running.map(|operation| operation.id) {
        cancel(editor, id, Reason::new("the node was undrained"))?;
    } else if editor.draft.control.draining.contains(&node.id) {
        drain::reopen(editor, node.id);
        editor.record("drain", None, format!("undrain {}", node.name), Reason::asked());
    }
    Ok(())
}

fn stop(editor: &mut Editor, mut operation: Operation, reason: &str) {
    let is_undone = operation.cancellation.is_some() || operation.failure.is_some();
    operation.cancellation = Some(reason.into());
    operation.is_stalled = false;
    match (&operation.task, operation.step()) {
        (_, Step::Queued) => return editor.end(operation),
        (&Some(Task::Move(task)), Step::Copy) if !is_undone => {
            moves::swap_back(editor, &mut operation, task);
            editor.enter(&mut operation, Step::Copy);
        }
        _ => {}
    }
    editor.update(operation);
}
