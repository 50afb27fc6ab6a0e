//! Changes how many replicas a pool's partitions have.
//!
//! The number changes at once, for new tenants. `move` is the one step: each partition gains or
//! drops one replica at a time. Cancelling sets the number back, and the same step follows it.

use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Resize, Step, Task};

use super::goal::{self, Goal};
use super::{New, Outcome};
use crate::edit::fleet::Choice;
use crate::edit::{Editor, Reason, Result, pools};

pub fn start(editor: &mut Editor, pool: &str, replicas: u32, why: Reason) -> Result<u64> {
    pools::check_replicas(replicas)?;
    let from_replicas = pools::find(editor.map(), pool)?.replicas;
    let conflicts =
        |other: &Operation| matches!(&other.task, Some(Task::Resize(it)) if it.pool == pool);
    // A new operation would forget the number that cancelling goes back to.
    let mut running = editor.draft.control.operations.iter().filter(|it| it.cancellation.is_none());
    if from_replicas == replicas
        && let Some(same) = running.find(|it| conflicts(it))
    {
        return Ok(same.id);
    }
    set_replicas(editor, pool, replicas);
    let summary = format!("give pool {pool} {replicas} replicas");
    goal::dry_run(editor, Goal::FitPool(pool), &summary)?;
    let partitions = goal::unmet(editor, Goal::FitPool(pool)).len() as u64;
    let why = why.with("replicas_before", from_replicas.into()).with("partitions", partitions);
    let task = Task::Resize(Resize { pool: pool.into(), from_replicas });
    let new = New { task, step: Step::Move, tenant: None, parent: None, summary };
    Ok(editor.supersede(conflicts, new, why))
}

pub(super) fn set_replicas(editor: &mut Editor, pool: &str, replicas: u32) {
    let pools = editor.draft.map_mut().pools.iter_mut();
    pools.filter(|known| known.name == pool).for_each(|known| known.replicas = replicas);
}

pub(super) fn advance(editor: &mut Editor, operation: &Operation, task: Resize) -> Outcome {
    goal::pursue(editor, operation, Goal::FitPool(&task.pool), Choice::Even)
}
