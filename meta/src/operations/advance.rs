//! Takes every operation up to one step further, and keeps the time of each step.

use std::collections::HashMap;
use std::time::Duration;

use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Step, Task};
use roost_runtime::time::Instant;

use super::{
    Outcome, STEP_TIMEOUT, StepStatus, Timing, dismiss, drain, moves, rebalance, recover, relocate,
    repair, repartition, resize, split,
};
use crate::edit::{Editor, Reason, removals};
use crate::state::partition_of;

const QUEUE_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Clone)]
struct TrackedStep {
    /// The step, and the map in which it began.
    step: (Step, u64),
    entered: Instant,
    progressed: Instant,
    status: StepStatus,
}

/// The progress of each operation's current step. Only the leader has it, in memory.
#[derive(Clone, Default)]
pub struct StepTracker(HashMap<u64, TrackedStep>);

impl StepTracker {
    pub fn status(&self, operation: &Operation) -> Option<&StepStatus> {
        let tracked = self.0.get(&operation.id)?;
        (tracked.step.0 == operation.step()).then_some(&tracked.status)
    }

    fn of(&mut self, operation: &Operation, now: Instant) -> &mut TrackedStep {
        let step = (operation.step(), operation.version);
        let fresh =
            || TrackedStep { step, entered: now, progressed: now, status: StepStatus::default() };
        let tracked = self.0.entry(operation.id).or_insert_with(fresh);
        if tracked.step != step {
            *tracked = fresh();
        }
        tracked
    }
}

pub fn advance(editor: &mut Editor, steps: &mut StepTracker) {
    removals::forget_done(editor);
    let operations = editor.draft.control.operations.iter();
    // Parts go first, so that the room they leave is taken at once.
    let mut order: Vec<_> = operations.map(|it| (partition_of(it).is_none(), it.id)).collect();
    order.sort();
    for (_, id) in order {
        if let Some(operation) = editor.operation(id).cloned() {
            let tracked = steps.of(&operation, editor.health.now);
            advance_one(editor, operation, tracked);
        }
    }
    steps.0.retain(|&id, _| editor.operation(id).is_some());
}

fn advance_one(editor: &mut Editor, mut operation: Operation, tracked: &mut TrackedStep) {
    if operation.tenant.is_some_and(|tenant| editor.map().tenant(tenant).is_none()) {
        operation.cancellation = Some("the tenant was deleted".into());
        return editor.end(operation);
    }
    let now = editor.health.now;
    let timeout = if operation.step() == Step::Queued { QUEUE_TIMEOUT } else { STEP_TIMEOUT };
    let timing =
        Timing { in_step: now - tracked.entered, is_overdue: now - tracked.progressed >= timeout };
    match dispatch(editor, &mut operation, timing) {
        Outcome::End => return editor.end(operation),
        Outcome::Next(step) => editor.enter(&mut operation, step),
        Outcome::Stay(status) => {
            match &status.waiting {
                Some(reason) if status.activity == tracked.status.activity => {
                    if timing.is_overdue && !std::mem::replace(&mut operation.is_stalled, true) {
                        let why = Reason::new(reason).with("seconds", timeout.as_secs());
                        editor.report("stalled", &operation, why);
                    }
                }
                _ => {
                    tracked.progressed = now;
                    operation.is_stalled = false;
                }
            }
            tracked.status = status;
        }
    }
    editor.update(operation);
}

fn dispatch(editor: &mut Editor, operation: &mut Operation, timing: Timing) -> Outcome {
    match operation.task.clone() {
        Some(Task::Move(task)) => moves::advance(editor, operation, task, timing),
        Some(Task::Split(task)) => split::advance(editor, operation, task, timing),
        Some(Task::Repartition(task)) => repartition::advance(editor, operation, task, timing),
        Some(Task::Drain(task)) => drain::advance(editor, operation, task),
        Some(Task::Repair(task)) => repair::advance(editor, operation, task),
        Some(Task::Relocate(_)) => relocate::advance(editor, operation),
        Some(Task::Resize(task)) => resize::advance(editor, operation, task),
        Some(Task::Recover(_)) => recover::advance(editor, operation),
        Some(Task::Dismiss(task)) => dismiss::advance(editor, operation, task),
        Some(Task::Rebalance(task)) => rebalance::advance(editor, operation, task, timing),
        None => Outcome::wait("only a newer version of Roost knows this operation"),
    }
}
