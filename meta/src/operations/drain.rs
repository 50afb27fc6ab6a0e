//! Empties a node, live or dead.
//!
//! The node is marked as draining, so that it gets no more replicas. `move` is the one step: each
//! replica goes to another node, in the same zone if that has one. Once the node holds nothing it
//! is removed, joins another pool, or stays as it is until it is undrained.

use roost_proto::MemberId;
use roost_proto::cluster::{Member, Partition};
use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Drain, Step, Task};

use super::advance::Turn;
use super::goal::{self, Goal};
use super::{New, cancel};
use crate::plan::fleet::Choice;
use crate::plan::{Planner, Result, Why, members, pools};

pub enum Then {
    Stay,
    Remove,
    Join(String),
}

pub(super) fn is_for(operation: &Operation, node: MemberId) -> bool {
    matches!(&operation.task, Some(Task::Drain(task)) if task.node == node)
}

pub fn start(planner: &mut Planner, node: &Member, then: Then, why: Why) -> Result<u64> {
    let (summary, removes, pool) = match then {
        Then::Stay => (format!("drain {}", node.name), false, None),
        Then::Remove => (format!("remove {}", node.name), true, None),
        Then::Join(pool) => {
            if pools::find(planner.map(), &pool)?.name == node.pool {
                let message = format!("{} is in pool {pool} already", node.name);
                return Err(roost_api::AdminError::conflict(message));
            }
            (format!("move {} to pool {pool}", node.name), false, Some(pool))
        }
    };
    if !planner.draft.ledger.draining.contains(&node.id) {
        planner.draft.ledger_mut().draining.push(node.id);
    }
    goal::rehearse(planner, Goal::Empty(node.id), &summary)?;
    let why = why.with("replicas", goal::unmet(planner, Goal::Empty(node.id)).len() as u64);
    let task = Task::Drain(Drain { node: node.id, removes, pool });
    let new = New { task, step: Step::Move, tenant: None, parent: None, summary };
    Ok(planner.supersede(|other| is_for(other, node.id), new, why))
}

/// Lets the node take replicas again, and cancels its drain if that is under way.
pub fn undrain(planner: &mut Planner, node: &Member) -> Result<()> {
    let running = planner.draft.ledger.operations.iter().find(|it| is_for(it, node.id));
    if let Some(id) = running.map(|operation| operation.id) {
        cancel(planner, id, Why::new("the node was undrained"))?;
    } else if planner.draft.ledger.draining.contains(&node.id) {
        reopen(planner, node.id);
        planner.record("drain", None, format!("undrain {}", node.name), Why::asked());
    }
    Ok(())
}

pub(super) fn reopen(planner: &mut Planner, node: MemberId) {
    planner.draft.ledger_mut().draining.retain(|&other| other != node);
    planner.forget_fleet();
}

pub(super) fn turn(planner: &mut Planner, operation: &mut Operation, task: Drain) -> Turn {
    let node = task.node;
    if operation.cancellation.is_some() {
        return goal::wait_for_parts(planner, operation, 0, None);
    }
    if let turn @ Turn::Stay(_) = goal::pursue(planner, operation, Goal::Empty(node), Choice::Even)
    {
        return turn;
    }
    // Another operation may be taking a replica from it, and may yet give it back.
    let is_leaving = |partition: &Partition| partition.leaving.contains(&node);
    if let Some((_, partition)) = planner.map().partitions().find(|(_, it)| is_leaving(it)) {
        return Turn::wait(format!("partition {} is still leaving it", partition.id));
    }
    if task.removes {
        members::retire(planner, node);
    } else if let Some(pool) = task.pool {
        let members = planner.draft.map_mut().members.iter_mut();
        members.filter(|member| member.id == node).for_each(|member| member.pool.clone_from(&pool));
        reopen(planner, node);
    }
    Turn::End
}
