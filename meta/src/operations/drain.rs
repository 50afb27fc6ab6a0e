//! Empties a node, live or dead.
//!
//! The node is marked as draining, so that it gets no more replicas. `move` is the one step: each
//! replica goes to another node, in the same zone if that has one. Once the node holds nothing it
//! is removed, joins another pool, or stays as it is until it is undrained.

use roost_proto::MemberId;
use roost_proto::cluster::{Member, Partition};
use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Drain, Step, Task};

use super::goal::{self, Goal};
use super::{New, Outcome};
use crate::edit::fleet::Choice;
use crate::edit::{Editor, Reason, Result, members, pools};

pub enum AfterDrain {
    Stay,
    Remove,
    Join(String),
}

pub(super) fn is_for(operation: &Operation, node: MemberId) -> bool {
    matches!(&operation.task, Some(Task::Drain(task)) if task.node == node)
}

pub fn start(editor: &mut Editor, node: &Member, after: AfterDrain, why: Reason) -> Result<u64> {
    let (summary, removes, pool) = match after {
        AfterDrain::Stay => (format!("drain {}", node.name), false, None),
        AfterDrain::Remove => (format!("remove {}", node.name), true, None),
        AfterDrain::Join(pool) => {
            if pools::find(editor.map(), &pool)?.name == node.pool {
                let message = format!("{} is in pool {pool} already", node.name);
                return Err(roost_api::AdminError::conflict(message));
            }
            (format!("move {} to pool {pool}", node.name), false, Some(pool))
        }
    };
    if !editor.draft.control.draining.contains(&node.id) {
        editor.draft.control_mut().draining.push(node.id);
    }
    goal::dry_run(editor, Goal::Empty(node.id), &summary)?;
    let why = why.with("replicas", goal::unmet(editor, Goal::Empty(node.id)).len() as u64);
    let task = Task::Drain(Drain { node: node.id, removes, pool });
    let new = New { task, step: Step::Move, tenant: None, parent: None, summary };
    Ok(editor.supersede(|other| is_for(other, node.id), new, why))
}

pub(super) fn reopen(editor: &mut Editor, node: MemberId) {
    editor.draft.control_mut().draining.retain(|&other| other != node);
    editor.invalidate_fleet();
}

pub(super) fn advance(editor: &mut Editor, operation: &mut Operation, task: Drain) -> Outcome {
    let node = task.node;
    if operation.cancellation.is_some() {
        return goal::wait_for_parts(editor, operation, 0, None);
    }
    let outcome = goal::pursue(editor, operation, Goal::Empty(node), Choice::Even);
    if matches!(outcome, Outcome::Stay(_)) {
        return outcome;
    }
    // Another operation may be taking a replica from it, and may yet give it back.
    let is_leaving = |partition: &Partition| partition.leaving.contains(&node);
    if let Some((_, partition)) = editor.map().partitions().find(|(_, it)| is_leaving(it)) {
        return Outcome::wait(format!("partition {} is still leaving it", partition.id));
    }
    if task.removes {
        members::retire(editor, node);
    } else if let Some(pool) = task.pool {
        let members = editor.draft.map_mut().members.iter_mut();
        members.filter(|member| member.id == node).for_each(|member| member.pool.clone_from(&pool));
        reopen(editor, node);
    }
    Outcome::End
}
