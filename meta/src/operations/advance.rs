//! Takes every operation up to one step further, and keeps the time of each step.

use std::collections::HashMap;
use std::time::Duration;

use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Step, Task};
use roost_runtime::time::Instant;

use super::{
    dismiss, drain, moves, partition_of, rebalance, recover, relocate, repair, repartition, resize,
    split,
};
use crate::plan::{Planner, Why, removals};

/// How long a step may go without progress. A new leader starts counting again.
pub const STEP_TIMEOUT: Duration = Duration::from_secs(600);
const QUEUE_TIMEOUT: Duration = Duration::from_secs(3600);

/// How a step is getting on.
#[derive(Clone, Default)]
pub struct Note {
    /// Absent while its parts are at work.
    pub waiting: Option<String>,
    /// Done, and in all: bytes for a move, and otherwise parts.
    pub progress: Option<(u64, u64)>,
    /// Any change in it is a sign of life.
    pub pulse: u64,
}

pub enum Turn {
    Stay(Note),
    Next(Step),
    End,
}

impl Turn {
    pub fn wait(reason: impl Into<String>) -> Self {
        Self::Stay(Note { waiting: Some(reason.into()), ..Note::default() })
    }
}

#[derive(Clone, Copy)]
pub struct Timing {
    pub in_step: Duration,
    pub is_overdue: bool,
}

#[derive(Clone)]
struct Watched {
    /// The step, and the map in which it began.
    step: (Step, u64),
    entered: Instant,
    progressed: Instant,
    note: Note,
}

/// What a leader remembers of operations. It is not stored.
#[derive(Clone, Default)]
pub struct Watch(HashMap<u64, Watched>);

impl Watch {
    pub fn note(&self, operation: &Operation) -> Option<&Note> {
        let watched = self.0.get(&operation.id)?;
        (watched.step.0 == operation.step()).then_some(&watched.note)
    }

    fn of(&mut self, operation: &Operation, now: Instant) -> &mut Watched {
        let step = (operation.step(), operation.version);
        let fresh = || Watched { step, entered: now, progressed: now, note: Note::default() };
        let watched = self.0.entry(operation.id).or_insert_with(fresh);
        if watched.step != step {
            *watched = fresh();
        }
        watched
    }
}

pub fn advance(planner: &mut Planner, watch: &mut Watch) {
    removals::forget_done(planner);
    let operations = planner.draft.ledger.operations.iter();
    // Parts go first, so that the room they leave is taken at once.
    let mut order: Vec<_> = operations.map(|it| (partition_of(it).is_none(), it.id)).collect();
    order.sort();
    for (_, id) in order {
        if let Some(operation) = planner.operation(id).cloned() {
            let watched = watch.of(&operation, planner.sight.now);
            advance_one(planner, operation, watched);
        }
    }
    watch.0.retain(|&id, _| planner.operation(id).is_some());
}

fn advance_one(planner: &mut Planner, mut operation: Operation, watched: &mut Watched) {
    if operation.tenant.is_some_and(|tenant| planner.map().tenant(tenant).is_none()) {
        operation.cancellation = Some("the tenant was deleted".into());
        return planner.end(operation);
    }
    let now = planner.sight.now;
    let timeout = if operation.step() == Step::Queued { QUEUE_TIMEOUT } else { STEP_TIMEOUT };
    let timing =
        Timing { in_step: now - watched.entered, is_overdue: now - watched.progressed >= timeout };
    match turn(planner, &mut operation, timing) {
        Turn::End => return planner.end(operation),
        Turn::Next(step) => planner.enter(&mut operation, step),
        Turn::Stay(note) => {
            match &note.waiting {
                Some(reason) if note.pulse == watched.note.pulse => {
                    if timing.is_overdue && !std::mem::replace(&mut operation.is_stalled, true) {
                        planner.report(
                            "stalled",
                            &operation,
                            Why::new(reason).with("seconds", timeout.as_secs()),
                        );
                    }
                }
                _ => (watched.progressed, operation.is_stalled) = (now, false),
            }
            watched.note = note;
        }
    }
    planner.update(operation);
}

fn turn(planner: &mut Planner, operation: &mut Operation, timing: Timing) -> Turn {
    match operation.task.clone() {
        Some(Task::Move(task)) => moves::turn(planner, operation, task, timing),
        Some(Task::Split(task)) => split::turn(planner, operation, task, timing),
        Some(Task::Repartition(task)) => repartition::turn(planner, operation, task, timing),
        Some(Task::Drain(task)) => drain::turn(planner, operation, task),
        Some(Task::Repair(task)) => repair::turn(planner, operation, task),
        Some(Task::Relocate(_)) => relocate::turn(planner, operation),
        Some(Task::Resize(task)) => resize::turn(planner, operation, task),
        Some(Task::Recover(_)) => recover::turn(planner, operation),
        Some(Task::Dismiss(task)) => dismiss::turn(planner, operation, task),
        Some(Task::Rebalance(task)) => rebalance::turn(planner, operation, task, timing),
        None => Turn::wait("only a newer version of Roost knows this operation"),
    }
}
