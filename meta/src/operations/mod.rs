//! Operations: changes that take time. Each is a few idempotent steps, stored in the ledger.
//!
//! Invariant: a step's edit to the map and the operation's passing to the next step are one
//! decision, and whether a step is complete is read from heartbeats alone. So any leader resumes it.
//!
//! A move and a split each work on one partition, which they hold until its members and slots are
//! at rest again. The other operations have a goal, and start moves and splits as their parts.

mod advance;
mod cancel;
pub mod dismiss;
pub mod drain;
mod goal;
pub mod losses;
pub mod moves;
pub mod rebalance;
pub mod recover;
pub mod relocate;
mod repair;
pub mod repartition;
pub mod resize;
mod split;
#[cfg(test)]
mod tests;

pub use advance::{Watch, advance};
pub use cancel::cancel;
use roost_proto::meta::operation::{Step, Task};
use roost_proto::meta::{Ledger, Operation};
use roost_proto::{GroupId, TenantId};

use crate::plan::{Planner, Why, formats, leaders, members, problems, removals};

const KEPT_ENDED: usize = 50;

/// Looks at every partition for work to start.
pub fn survey(planner: &mut Planner, split_bytes: u64) {
    removals::sweep_strays(planner);
    members::forget_dead_proxies(planner);
    formats::raise(planner);
    problems::tell(planner);
    repair::start_all(planner);
    repartition::forget_conversions(planner);
    repartition::split_oversized(planner, split_bytes);
    leaders::balance(planner);
}

/// After the ledger has been set back: gives an operation to whatever the map has under way.
pub fn adopt_orphans(planner: &mut Planner, why: &Why) {
    let is_part = |it: &Operation| matches!(it.task, Some(Task::Move(_) | Task::Split(_)));
    planner.draft.ledger_mut().operations.retain(|operation| !is_part(operation));
    let ids: Vec<_> = planner.map().partitions().map(|(tenant, it)| (tenant.id, it.id)).collect();
    for (tenant, partition) in ids {
        let Some(at) = planner.locate(tenant, partition) else { continue };
        moves::adopt(planner, &at, why);
        split::adopt(planner, &at, why);
        if at.partition.recovered_from.is_some() {
            recover::follow(planner, tenant, why.clone());
        }
    }
}

pub fn kind(operation: &Operation) -> &'static str {
    match operation.task {
        Some(Task::Move(_)) => "move",
        Some(Task::Split(_)) => "split",
        Some(Task::Repartition(_)) => "repartition",
        Some(Task::Drain(_)) => "drain",
        Some(Task::Repair(_)) => "repair",
        Some(Task::Relocate(_)) => "relocate",
        Some(Task::Resize(_)) => "resize",
        Some(Task::Recover(_)) => "recover",
        Some(Task::Dismiss(_)) => "dismiss",
        Some(Task::Rebalance(_)) => "rebalance",
        None => "unknown",
    }
}

pub fn step_name(operation: &Operation) -> String {
    operation.step().as_str_name().trim_start_matches("STEP_").to_lowercase()
}

pub fn partition_of(operation: &Operation) -> Option<GroupId> {
    match operation.task {
        Some(Task::Move(task)) => Some(task.partition),
        Some(Task::Split(task)) => Some(task.partition),
        _ => None,
    }
}

/// The operation that is changing the partition's members or slots.
pub fn holder_of(ledger: &Ledger, partition: GroupId) -> Option<u64> {
    let holds = |it: &&Operation| {
        partition_of(it) == Some(partition) && matches!(it.step(), Step::Copy | Step::Commit)
    };
    ledger.operations.iter().find(holds).map(|operation| operation.id)
}

fn parts(ledger: &Ledger, parent: u64) -> impl Iterator<Item = &Operation> {
    ledger.operations.iter().filter(move |operation| operation.parent == Some(parent))
}

struct New {
    task: Task,
    step: Step,
    tenant: Option<TenantId>,
    parent: Option<u64>,
    summary: String,
}

impl Planner<'_> {
    fn start(&mut self, New { task, step, tenant, parent, summary }: New, why: Why) -> u64 {
        let ledger = self.draft.ledger_mut();
        ledger.last_operation += 1;
        let mut operation = Operation {
            id: ledger.last_operation,
            parent,
            tenant,
            summary,
            reason: why.reason.clone(),
            started_ms: self.draft.now_ms,
            task: Some(task),
            ..Operation::default()
        };
        self.report(kind(&operation), &operation, why);
        self.enter(&mut operation, step);
        self.draft.ledger_mut().operations.push_mut(operation).id
    }

    /// Starts an operation in place of any that has the same subject, and takes over its parts.
    fn supersede(&mut self, is_rival: impl Fn(&Operation) -> bool, new: New, why: Why) -> u64 {
        let rivals = self.draft.ledger.operations.iter().filter(|it| is_rival(it));
        let rivals: Vec<_> = rivals.cloned().collect();
        let id = self.start(new, why);
        for mut rival in rivals {
            let operations = self.draft.ledger_mut().operations.iter_mut();
            operations.filter(|it| it.parent == Some(rival.id)).for_each(|it| it.parent = Some(id));
            rival.cancellation = Some(format!("operation {id} took its place"));
            self.end(rival);
        }
        id
    }

    fn enter(&mut self, operation: &mut Operation, step: Step) {
        operation.set_step(step);
        operation.version = self.map().version;
        operation.is_stalled = false;
        self.draft.crash_points.push(format!("meta-{}-{}", kind(operation), step_name(operation)));
    }

    fn operation(&self, id: u64) -> Option<&Operation> {
        let operations = &self.draft.ledger.operations;
        operations.binary_search_by_key(&id, |it| it.id).ok().map(|at| &operations[at])
    }

    fn update(&mut self, operation: Operation) {
        if self.operation(operation.id).is_some_and(|stored| *stored != operation) {
            let operations = &mut self.draft.ledger_mut().operations;
            if let Some(stored) = operations.iter_mut().find(|it| it.id == operation.id) {
                *stored = operation;
            }
        }
    }

    fn end(&mut self, mut operation: Operation) {
        self.enter(&mut operation, Step::Done);
        let seconds = self.draft.now_ms.saturating_sub(operation.started_ms) / 1000;
        let setback = operation.cancellation.as_ref().or(operation.failure.as_ref());
        if operation.parent.is_none() {
            let why = Why::new(setback.map_or("it has reached its goal", String::as_str));
            let why = why.with("seconds", seconds).with("parts", operation.finished_parts.into());
            self.report(if setback.is_some() { "ended" } else { "done" }, &operation, why);
        }
        let ledger = self.draft.ledger_mut();
        ledger.operations.retain(|other| other.id != operation.id);
        match ledger.operations.iter_mut().find(|it| Some(it.id) == operation.parent) {
            Some(parent) => parent.finished_parts += u32::from(setback.is_none()),
            None => {
                ledger.ended.drain(..ledger.ended.len().saturating_sub(KEPT_ENDED - 1));
                ledger.ended.push(operation);
            }
        }
    }

    fn fail(&mut self, operation: &mut Operation, reason: String) {
        self.report("failure", operation, Why::new(&reason));
        operation.failure = Some(reason);
    }

    fn report(&mut self, kind: &str, operation: &Operation, why: Why) {
        let event = self.record(kind, operation.tenant, operation.summary.clone(), why);
        event.operation = Some(operation.id);
    }
}
