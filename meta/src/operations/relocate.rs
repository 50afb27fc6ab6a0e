//! Moves a tenant to another pool.
//!
//! The tenant's pool changes at once. `move` is the one step: replicas go over one at a time for
//! each partition, and are added or dropped until there are as many as that pool asks for.
//! Cancelling sets the pool back, and the same step brings them home.

use roost_proto::TenantId;
use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Relocate, Step, Task};

use super::goal::{self, Goal};
use super::{New, Outcome};
use crate::edit::fleet::Choice;
use crate::edit::{Editor, Reason, Result, pools};

pub fn start(editor: &mut Editor, id: TenantId, pool: &str, why: Reason) -> Result<()> {
    pools::find(editor.map(), pool)?;
    let tenant = editor.tenant_mut(id);
    let from_pool = std::mem::replace(&mut tenant.pool, pool.into());
    let summary = format!("move {} to pool {pool}", tenant.name);
    let conflicts =
        |it: &Operation| it.tenant == Some(id) && matches!(it.task, Some(Task::Relocate(_)));
    let is_running = editor.draft.control.operations.iter().any(conflicts);
    let partitions = goal::unmet(editor, Goal::FitTenant(id)).len() as u64;
    if from_pool != pool || partitions > 0 && !is_running {
        goal::dry_run(editor, Goal::FitTenant(id), &summary)?;
        let task = Task::Relocate(Relocate { from_pool });
        let new = New { task, step: Step::Move, tenant: Some(id), parent: None, summary };
        editor.supersede(conflicts, new, why.with("partitions", partitions));
    }
    Ok(())
}

pub(super) fn undo(editor: &mut Editor, operation: &Operation, task: &Relocate) {
    if let Some(id) = operation.tenant.filter(|&id| editor.map().tenant(id).is_some()) {
        editor.tenant_mut(id).pool.clone_from(&task.from_pool);
    }
}

pub(super) fn advance(editor: &mut Editor, operation: &Operation) -> Outcome {
    let goal = Goal::FitTenant(operation.tenant.unwrap_or_default());
    goal::pursue(editor, operation, goal, Choice::Even)
}
