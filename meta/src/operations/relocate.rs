//! Moves a tenant to another pool.
//!
//! The tenant's pool changes at once. `move` is the one step: replicas go over one at a time for
//! each partition, and are added or dropped until there are as many as that pool asks for.
//! Cancelling sets the pool back, and the same step brings them home.

use roost_proto::TenantId;
use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Relocate, Step, Task};

use super::New;
use super::advance::Turn;
use super::goal::{self, Goal};
use crate::plan::fleet::Choice;
use crate::plan::{Planner, Result, Why, pools};

pub fn start(planner: &mut Planner, id: TenantId, pool: &str, why: Why) -> Result<()> {
    pools::find(planner.map(), pool)?;
    let tenant = planner.tenant_mut(id);
    let from_pool = std::mem::replace(&mut tenant.pool, pool.into());
    let summary = format!("move {} to pool {pool}", tenant.name);
    let is_rival =
        |it: &Operation| it.tenant == Some(id) && matches!(it.task, Some(Task::Relocate(_)));
    let is_running = planner.draft.ledger.operations.iter().any(is_rival);
    let partitions = goal::unmet(planner, Goal::FitTenant(id)).len() as u64;
    if from_pool != pool || partitions > 0 && !is_running {
        goal::rehearse(planner, Goal::FitTenant(id), &summary)?;
        let task = Task::Relocate(Relocate { from_pool });
        let new = New { task, step: Step::Move, tenant: Some(id), parent: None, summary };
        planner.supersede(is_rival, new, why.with("partitions", partitions));
    }
    Ok(())
}

pub(super) fn undo(planner: &mut Planner, operation: &Operation, task: &Relocate) {
    if let Some(id) = operation.tenant.filter(|&id| planner.map().tenant(id).is_some()) {
        planner.tenant_mut(id).pool.clone_from(&task.from_pool);
    }
}

pub(super) fn turn(planner: &mut Planner, operation: &Operation) -> Turn {
    goal::pursue(
        planner,
        operation,
        Goal::FitTenant(operation.tenant.unwrap_or_default()),
        Choice::Even,
    )
}
