//! Moves, adds or drops one replica.
//!
//! 1. `queued`: until the partition is free and both ends have room for one more copy.
//! 2. `copy`: the target takes the source's place in `replicas`, and the source goes to `leaving`.
//!    The partition's leader adds a learner, sends it a snapshot and swaps the voters. The step is
//!    complete when that leader reports exactly `replicas` as its settled voters.
//! 3. `remove`: `leaving` becomes removals. It is complete when no live node has one left.
//!
//! A target that dies is replaced from its zone. Failing that, or on a timeout or a cancellation,
//! source and target swap back, and the same steps lead to where it began.

use std::time::Duration;

use roost_api::AdminError;
use roost_proto::MemberId;
use roost_proto::cluster::Partition;
use roost_proto::meta::operation::{Move, Step, Task};
use roost_proto::meta::{Operation, ReplicaReport};

use super::{New, Outcome, STEP_TIMEOUT, StepStatus, Timing};
use crate::edit::fleet::Choice;
use crate::edit::{self, Editor, Located, Reason, removals};
use crate::observed::Health;
use crate::state::operation_on;

/// Just after a swap back, a leader's report of the old voters may be from before it changed them.
const SWAP_BACK_GRACE: Duration = Duration::from_secs(2);

/// Without `to`, it goes to the best node. Refuses a move that is unsafe as things stand.
pub fn queue(
    editor: &mut Editor,
    at: &Located,
    from: MemberId,
    to: Option<MemberId>,
    why: Reason,
) -> edit::Result<u64> {
    let to = to.map_or_else(|| editor.fleet().choose(at, Some(from), Choice::Eventual), Ok);
    let task = to.map(|to| Move { partition: at.partition.id, from: Some(from), to: Some(to) });
    let checked = check_source(editor, at, Some(from))
        .and(task)
        .and_then(|task| check(editor, at, task).map(|()| task));
    let task = checked
        .map_err(|reason| AdminError::conflict(format!("{} cannot be moved: {reason}", at.name)))?;
    let new = describe(editor, at, task, Step::Queued, None);
    Ok(editor.start(new, why.with("bytes", at.bytes)))
}

/// Starts a move as a part of `parent`, if it can begin now.
pub(super) fn begin_part(
    editor: &mut Editor,
    parent: &Operation,
    at: &Located,
    task: Move,
) -> Result<(), String> {
    begin_part_because(editor, parent.id, at, task, Reason::new(format!("to {}", parent.summary)))
}

pub(super) fn begin_part_because(
    editor: &mut Editor,
    parent: u64,
    at: &Located,
    task: Move,
    why: Reason,
) -> Result<(), String> {
    check(editor, at, task)?;
    begin(editor, at, task)?;
    let new = describe(editor, at, task, Step::Copy, Some(parent));
    editor.start(new, why.with("bytes", at.bytes));
    Ok(())
}

pub(super) fn adopt(editor: &mut Editor, at: &Located, why: &Reason) {
    if let Some(&from) = at.partition.leaving.first() {
        let zone = |node: &MemberId| editor.map().member(*node).map(|node| &node.zone);
        let to = at.partition.replicas.iter().copied().find(|node| zone(node) == zone(&from));
        let task = Move { partition: at.partition.id, from: Some(from), to };
        let new = describe(editor, at, task, Step::Copy, None);
        editor.start(new, why.clone());
    }
}

fn describe(editor: &Editor, at: &Located, task: Move, step: Step, parent: Option<u64>) -> New {
    let summary = match [task.from, task.to].map(|node| node.map(|node| editor.name(node))) {
        [Some(from), Some(to)] => format!("move {} from {from} to {to}", at.name),
        [None, to] => format!("copy {} to {}", at.name, to.unwrap_or_default()),
        [Some(from), None] => format!("drop {} from {from}", at.name),
    };
    New { task: Task::Move(task), step, tenant: Some(at.tenant), parent, summary }
}

/// The target takes the source's rank, so a preferred leader's successor is preferred too.
pub(super) fn swap(partition: &mut Partition, Move { from, to, .. }: Move) {
    let rank = partition.replicas.iter().position(|&node| Some(node) == from);
    let gone = rank.map(|rank| partition.replicas.remove(rank));
    partition.leaving.retain(|&node| Some(node) != to);
    partition.leaving.extend(gone);
    if let Some(to) = to.filter(|to| !partition.replicas.contains(to)) {
        partition.replicas.insert(rank.unwrap_or(partition.replicas.len()), to);
    }
    // A founder that was emptied, and given the partition again, would found it a second time.
    partition.founders.clear();
}

fn check_source(editor: &Editor, at: &Located, from: Option<MemberId>) -> Result<(), String> {
    let absent = from.filter(|from| !at.partition.replicas.contains(from));
    absent.map_or(Ok(()), |from| Err(format!("{} holds no replica of it", editor.name(from))))
}

/// Whether the move is safe.
pub(super) fn check(editor: &mut Editor, at: &Located, task: Move) -> Result<(), String> {
    check_source(editor, at, task.from)?;
    if let Some(to) = task.to {
        let fleet = editor.fleet();
        let node = fleet.node(to).ok_or("the target has been removed")?;
        fleet.objection(at, task.from, node).map_or(Ok(()), Err)?;
    }
    let mut after = at.partition.clone();
    swap(&mut after, task);
    for (replicas, verb) in
        [(&at.partition.replicas, "has no"), (&after.replicas, "would lose its")]
    {
        let live = editor.health.count_live(replicas);
        if live * 2 <= replicas.len() {
            return Err(format!(
                "{} {verb} majority, with {live} of {} replicas live",
                at.name,
                replicas.len()
            ));
        }
    }
    Ok(())
}

/// The leader of a partition that nothing else is changing.
pub(super) fn free_leader<'a>(
    editor: &Editor<'a>,
    at: &Located,
) -> Result<(MemberId, &'a ReplicaReport), String> {
    if let Some(other) = operation_on(&editor.draft.control, at.partition.id) {
        return Err(format!("operation {other} is changing {}", at.name));
    }
    match editor.health.leader(&at.partition) {
        Some(leader) if at.partition.recovered_from.is_none() => Ok(leader),
        _ => Err(format!("{} has no leader", at.name)),
    }
}

fn begin(editor: &mut Editor, at: &Located, task: Move) -> Result<(), String> {
    let (leader, _) = free_leader(editor, at)?;
    let fleet = editor.fleet();
    if let Some(target) = task.to.and_then(|to| fleet.node(to)) {
        target.delay(at).map_or(Ok(()), |delay| Err(format!("{} {delay}", target.name)))?;
        if let Some(sender) = fleet.node(leader).filter(|sender| !sender.may_send()) {
            return Err(format!("{} is busy with other copies", sender.name));
        }
    }
    fleet.count_move(at, Some(leader), task.from, task.to);
    swap(editor.partition_mut(at), task);
    Ok(())
}

/// Whether the voters are exactly the replicas, and no live holder acts on a map before `version`.
pub(super) fn is_settled(health: Health, partition: &Partition, version: u64) -> bool {
    let is_current =
        |node| !health.is_live(node) || health.observed.version_in_force(node) >= version;
    health.leader(partition).is_some_and(|(_, report)| {
        report.members_settled
            && report.learners.is_empty()
            && report.voters.len() == partition.replicas.len()
            && partition.replicas.iter().all(|node| report.voters.contains(node))
            && partition.holders().all(is_current)
    })
}

pub(super) fn swap_back(editor: &mut Editor, operation: &mut Operation, task: Move) {
    let back = Move { from: task.to, to: task.from, ..task };
    if let Some(at) = operation.tenant.and_then(|tenant| editor.locate(tenant, task.partition)) {
        swap(editor.partition_mut(&at), back);
        editor.invalidate_fleet();
        operation.task = Some(Task::Move(back));
    }
}

pub(super) fn advance(
    editor: &mut Editor,
    operation: &mut Operation,
    task: Move,
    timing: Timing,
) -> Outcome {
    let Some(at) = operation.tenant.and_then(|tenant| editor.locate(tenant, task.partition)) else {
        return editor.abort(operation, "the partition has been replaced");
    };
    match operation.step() {
        Step::Queued => match check(editor, &at, task).map(|()| begin(editor, &at, task)) {
            Ok(Ok(())) => Outcome::Next(Step::Copy),
            // A new leader may not have heard from everyone yet.
            Err(reason) if !editor.trusts_silence => Outcome::wait(reason),
            Ok(Err(reason)) if !timing.is_overdue => Outcome::wait(reason),
            Err(reason) | Ok(Err(reason)) => editor.abort(operation, reason),
        },
        Step::Copy => copy(editor, operation, &at, task, timing),
        _ => {
            let mut removals =
                editor.map().removals.iter().filter(|it| it.partition.id == task.partition);
            match removals.find(|removal| editor.health.may_be_live(removal.node)) {
                Some(removal) if !timing.is_overdue => {
                    Outcome::wait(format!("{} is deleting its replica", editor.name(removal.node)))
                }
                _ => Outcome::End,
            }
        }
    }
}

fn copy(
    editor: &mut Editor,
    operation: &mut Operation,
    at: &Located,
    task: Move,
    timing: Timing,
) -> Outcome {
    let health = editor.health;
    let partition = &at.partition;
    let is_undone = operation.cancellation.is_some() || operation.failure.is_some();
    if is_settled(health, partition, operation.version) {
        if is_undone && timing.in_step < SWAP_BACK_GRACE {
            return Outcome::wait("the replicas are being swapped back");
        }
        for node in std::mem::take(&mut editor.partition_mut(at).leaving) {
            removals::order(editor, node, at.tenant, partition, partition.epoch + 1);
        }
        return Outcome::Next(Step::Remove);
    }
    let Some((_, leader)) = health.leader(partition) else {
        return Outcome::wait(format!("{} has no leader", at.name));
    };
    // Going back must not need a copy to a node that is down.
    let may_go_back =
        task.from.is_none_or(|from| health.is_live(from) || leader.voters.contains(&from));
    let is_lost = |node: &MemberId| editor.is_dead(*node) && !leader.voters.contains(node);
    let lost = partition.replicas.iter().copied().find(is_lost);
    let setback = lost.map(|dead| format!("{} died before it had caught up", editor.name(dead)));
    if let Some((dead, reason)) = lost.zip(setback.clone())
        && let Ok(to) = editor.fleet().choose(at, Some(dead), Choice::Repair)
    {
        editor.fleet().count_move(at, None, Some(dead), Some(to));
        swap(editor.partition_mut(at), Move { from: Some(dead), to: Some(to), ..task });
        let task = Move { to: task.to.map(|old| if old == dead { to } else { old }), ..task };
        let New { task, summary, .. } = describe(editor, at, task, Step::Copy, None);
        operation.task = Some(task);
        operation.summary = summary;
        editor.report("move", operation, Reason::new(reason).with("bytes", at.bytes));
        return Outcome::Next(Step::Copy);
    }
    let timeout = || format!("it made no progress for {} s", STEP_TIMEOUT.as_secs());
    let setback = match setback {
        Some(death) if lost == task.to => Some(death),
        _ => (timing.is_overdue && !is_undone).then(timeout),
    };
    if may_go_back && let Some(reason) = setback {
        editor.fail(operation, reason);
        swap_back(editor, operation, task);
        return Outcome::Next(Step::Copy);
    }
    let target = task.to.and_then(|to| health.observed.replica(to, task.partition));
    let (received, applied) = target.map_or((0, 0), |it| (it.received_bytes, it.applied_index));
    let waiting = match task.to.filter(|to| !leader.voters.contains(to)) {
        Some(to) if health.is_live(to) => format!("{} is catching up", editor.name(to)),
        Some(to) => format!("{} is silent", editor.name(to)),
        None => "the voters are changing".into(),
    };
    let done = if applied > 0 || task.to.is_none() { at.bytes } else { received.min(at.bytes) };
    let progress = Some((done, at.bytes));
    Outcome::Stay(StepStatus { waiting: Some(waiting), progress, activity: received + applied })
}
