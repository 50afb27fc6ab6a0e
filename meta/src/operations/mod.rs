//! Operations: changes that take time. Each is a few idempotent steps, stored in the control state.
//!
//! Invariant: a step's edit to the map and the operation's passing to the next step are one
//! decision, and whether a step is complete is read from heartbeats alone. So any leader resumes it.
//!
//! A move and a split each work on one partition, which they hold until its members and slots are
//! at rest again. The other operations have a goal, and start moves and splits as their parts.

mod advance;
mod cancel;
mod conversion;
pub mod dismiss;
pub mod drain;
mod goal;
mod losses;
pub mod moves;
pub mod rebalance;
pub mod recover;
mod relocate;
mod repair;
pub mod repartition;
pub mod resize;
mod split;
mod tenant_change;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use advance::{StepTracker, advance};
pub use cancel::{cancel, undrain};
use roost_proto::TenantId;
use roost_proto::meta::operation::{Step, Task};
use roost_proto::meta::{ControlState, Operation};
pub use tenant_change::change_tenant;

use crate::edit::{Editor, Reason, formats, leaders, members, problems, removals};

const KEPT_ENDED: usize = 50;

/// How long a step may go without progress. A new leader starts counting again.
pub const STEP_TIMEOUT: Duration = Duration::from_secs(600);

/// How far a step has come.
#[derive(Clone, Default)]
pub struct StepStatus {
    /// Absent while its parts are at work.
    pub waiting: Option<String>,
    /// Done, and in all: bytes for a move, and otherwise parts.
    pub progress: Option<(u64, u64)>,
    /// A counter. While it changes, the step does not time out.
    pub activity: u64,
}

/// What comes of advancing an operation once.
pub enum Outcome {
    Stay(StepStatus),
    Next(Step),
    End,
}

impl Outcome {
    pub fn wait(reason: impl Into<String>) -> Self {
        Self::Stay(StepStatus { waiting: Some(reason.into()), ..StepStatus::default() })
    }
}

#[derive(Clone, Copy)]
pub struct Timing {
    pub in_step: Duration,
    pub is_overdue: bool,
}

/// Looks at every partition for work to start.
pub fn scan(editor: &mut Editor, split_bytes: u64) {
    removals::sweep_strays(editor);
    members::forget_dead_proxies(editor);
    formats::raise(editor);
    problems::record(editor);
    repair::start_all(editor);
    conversion::forget_done(editor);
    repartition::split_oversized(editor, split_bytes);
    leaders::balance(editor);
}

/// Starts an operation for whatever the map has under way. After a recovery, the control state may
/// be older than the map and lack them.
pub fn adopt_orphans(editor: &mut Editor, why: &Reason) {
    let is_part = |it: &Operation| matches!(it.task, Some(Task::Move(_) | Task::Split(_)));
    editor.draft.control_mut().operations.retain(|operation| !is_part(operation));
    let ids: Vec<_> = editor.map().partitions().map(|(tenant, it)| (tenant.id, it.id)).collect();
    for (tenant, partition) in ids {
        let Some(at) = editor.locate(tenant, partition) else { continue };
        moves::adopt(editor, &at, why);
        split::adopt(editor, &at, why);
        if at.partition.recovered_from.is_some() {
            recover::follow(editor, tenant, why.clone());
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

fn parts(control: &ControlState, parent: u64) -> impl Iterator<Item = &Operation> {
    control.operations.iter().filter(move |operation| operation.parent == Some(parent))
}

/// An operation that is about to start.
struct New {
    task: Task,
    step: Step,
    tenant: Option<TenantId>,
    parent: Option<u64>,
    summary: String,
}

impl Editor<'_> {
    fn start(&mut self, New { task, step, tenant, parent, summary }: New, why: Reason) -> u64 {
        let control = self.draft.control_mut();
        control.last_operation += 1;
        let mut operation = Operation {
            id: control.last_operation,
            parent,
            tenant,
            summary,
            reason: why.text.clone(),
            started_ms: self.draft.now_ms,
            task: Some(task),
            ..Operation::default()
        };
        self.report(kind(&operation), &operation, why);
        self.enter(&mut operation, step);
        self.draft.control_mut().operations.push_mut(operation).id
    }

    /// Starts an operation in place of any that has the same subject, and takes over its parts.
    fn supersede(&mut self, conflicts: impl Fn(&Operation) -> bool, new: New, why: Reason) -> u64 {
        let conflicts = self.draft.control.operations.iter().filter(|it| conflicts(it));
        let conflicts: Vec<_> = conflicts.cloned().collect();
        let id = self.start(new, why);
        for mut conflict in conflicts {
            let operations = self.draft.control_mut().operations.iter_mut();
            operations
                .filter(|it| it.parent == Some(conflict.id))
                .for_each(|it| it.parent = Some(id));
            conflict.cancellation = Some(format!("operation {id} took its place"));
            self.end(conflict);
        }
        id
    }

    fn enter(&mut self, operation: &mut Operation, step: Step) {
        operation.set_step(step);
        operation.version = self.map().version;
        operation.is_stalled = false;
        self.draft.crash_points.push(format!("meta-{}-{}", kind(operation), step_name(operation)));
    }

    /// Ends the operation as failed.
    fn abort(&mut self, operation: &mut Operation, reason: impl Into<String>) -> Outcome {
        self.fail(operation, reason.into());
        Outcome::End
    }

    fn operation(&self, id: u64) -> Option<&Operation> {
        let operations = &self.draft.control.operations;
        operations.binary_search_by_key(&id, |it| it.id).ok().map(|at| &operations[at])
    }

    fn update(&mut self, operation: Operation) {
        if self.operation(operation.id).is_some_and(|stored| *stored != operation) {
            let operations = &mut self.draft.control_mut().operations;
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
            let why = Reason::new(setback.map_or("it has reached its goal", String::as_str));
            let why = why.with("seconds", seconds).with("parts", operation.finished_parts.into());
            self.report(if setback.is_some() { "ended" } else { "done" }, &operation, why);
        }
        let control = self.draft.control_mut();
        control.operations.retain(|other| other.id != operation.id);
        match control.operations.iter_mut().find(|it| Some(it.id) == operation.parent) {
            Some(parent) => parent.finished_parts += u32::from(setback.is_none()),
            None => {
                control.ended.drain(..control.ended.len().saturating_sub(KEPT_ENDED - 1));
                control.ended.push(operation);
            }
        }
    }

    fn fail(&mut self, operation: &mut Operation, reason: String) {
        self.report("failure", operation, Reason::new(&reason));
        operation.failure = Some(reason);
    }

    fn report(&mut self, kind: &str, operation: &Operation, why: Reason) {
        let event = self.record(kind, operation.tenant, operation.summary.clone(), why);
        event.operation = Some(operation.id);
    }
}
