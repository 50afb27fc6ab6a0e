//! Changes how many replicas a pool's partitions have.
//!
//! The number changes at once, for new tenants. `move` is the one step: each partition gains or
//! drops one replica at a time. Cancelling sets the number back, and the same step follows it.

use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Resize, Step, Task};

use super::New;
use super::advance::Turn;
use super::goal::{self, Goal};
use crate::plan::fleet::Choice;
use crate::plan::{Planner, Result, Why, pools};

pub fn start(planner: &mut Planner, pool: &str, replicas: u32, why: Why) -> Result<u64> {
    pools::check_replicas(replicas)?;
    let from_replicas = pools::find(planner.map(), pool)?.replicas;
    let is_rival =
        |other: &Operation| matches!(&other.task, Some(Task::Resize(it)) if it.pool == pool);
    // A new operation would forget the number that cancelling goes back to.
    let mut running = planner.draft.ledger.operations.iter().filter(|it| it.cancellation.is_none());
    if let Some(same) = running.find(|it| is_rival(it)).filter(|_| from_replicas == replicas) {
        return Ok(same.id);
    }
    set_replicas(planner, pool, replicas);
    let summary = format!("give pool {pool} {replicas} replicas");
    goal::rehearse(planner, Goal::FitPool(pool), &summary)?;
    let partitions = goal::unmet(planner, Goal::FitPool(pool)).len() as u64;
    let why = why.with("replicas_before", from_replicas.into()).with("partitions", partitions);
    let task = Task::Resize(Resize { pool: pool.into(), from_replicas });
    let new = New { task, step: Step::Move, tenant: None, parent: None, summary };
    Ok(planner.supersede(is_rival, new, why))
}

pub(super) fn set_replicas(planner: &mut Planner, pool: &str, replicas: u32) {
    let pools = planner.draft.map_mut().pools.iter_mut();
    pools.filter(|known| known.name == pool).for_each(|known| known.replicas = replicas);
}

pub(super) fn turn(planner: &mut Planner, operation: &Operation, task: Resize) -> Turn {
    goal::pursue(planner, operation, Goal::FitPool(&task.pool), Choice::Even)
}
