//! Splits one partition in two.
//!
//! 1. `queued`: until the partition is free, its voters are its replicas, and every member knows
//!    that the tenant is sharded. A dead replica is no obstacle: the child inherits it.
//! 2. `commit`: `Partition.split` is set, which cannot be taken back. The leader commits one entry,
//!    and proxies learn of it from nodes. It is complete when any replica reports the next epoch.
//! 3. `elect`: the map holds both halves. It is complete when the child has a leader.

use roost_proto::GroupId;
use roost_proto::cluster::{self, Partition};
use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Split, Step, Task};

use super::{New, Outcome, Timing, conversion, moves};
use crate::edit::{Editor, Located, Reason};
use crate::state::partition_of;

/// A leader reads a partition to prepare its split.
const SPLITS_PER_LEADER: usize = 4;

fn describe(at: &Located, task: Split, step: Step, parent: Option<u64>) -> New {
    let summary = format!("split {} at slot {}", at.name, task.at_slot);
    New { task: Task::Split(task), step, tenant: Some(at.tenant), parent, summary }
}

pub(super) fn queue(editor: &mut Editor, parent: u64, at: &Located, at_slot: u32, why: Reason) {
    let task = Split { partition: at.partition.id, at_slot, child: None };
    editor.start(describe(at, task, Step::Queued, Some(parent)), why.with("bytes", at.bytes));
}

pub(super) fn adopt(editor: &mut Editor, at: &Located, why: &Reason) {
    if let Some(cluster::Split { child, at_slot }) = at.partition.split {
        let task = Split { partition: at.partition.id, at_slot, child: Some(child) };
        editor.start(describe(at, task, Step::Commit, None), why.clone());
    }
}

pub(super) fn advance(
    editor: &mut Editor,
    operation: &mut Operation,
    task: Split,
    timing: Timing,
) -> Outcome {
    let subject = match (operation.step(), task.child) {
        (Step::Elect, Some(child)) => child,
        _ => task.partition,
    };
    let Some(at) = operation.tenant.and_then(|tenant| editor.locate(tenant, subject)) else {
        return editor.abort(operation, "the partition has been replaced");
    };
    let health = editor.health;
    let partition = &at.partition;
    match operation.step() {
        Step::Queued if task.at_slot >= partition.end_slot => {
            editor.abort(operation, "the partition has split since")
        }
        Step::Queued => match readiness(editor, &at) {
            Ok(()) => {
                let child = GroupId(editor.new_id());
                editor.partition_mut(&at).split =
                    Some(cluster::Split { child, at_slot: task.at_slot });
                operation.task = Some(Task::Split(Split { child: Some(child), ..task }));
                Outcome::Next(Step::Commit)
            }
            Err(reason) if timing.is_overdue => editor.abort(operation, reason),
            Err(reason) => Outcome::wait(reason),
        },
        Step::Commit => {
            let mut reports =
                partition.holders().filter_map(|node| health.observed.replica(node, partition.id));
            match partition.split {
                Some(split) if reports.any(|report| report.epoch > partition.epoch) => {
                    record(editor, &at, split);
                    Outcome::Next(Step::Elect)
                }
                _ => Outcome::wait("its leader is preparing the split"),
            }
        }
        _ if health.leader(partition).is_some() => Outcome::End,
        _ => Outcome::wait(format!("{} has no leader", at.name)),
    }
}

fn readiness(editor: &Editor, at: &Located) -> Result<(), String> {
    if let Some(member) = conversion::unaware_member(editor, at.tenant) {
        return Err(format!(
            "{} does not know yet that the tenant is sharded",
            editor.name(member)
        ));
    }
    let (leader, report) = moves::free_leader(editor, at)?;
    let live = editor.health.count_live(&at.partition.replicas);
    let splitting = editor.draft.control.operations.iter().filter(|it| it.step() == Step::Commit);
    let splitting = splitting.filter_map(partition_of);
    let led = splitting
        .filter(|&id| editor.health.observed.replica(leader, id).is_some_and(|it| it.leading));
    if live * 2 <= at.partition.replicas.len() {
        Err(format!("{} has no majority", at.name))
    } else if report.epoch != at.partition.epoch
        || !moves::is_settled(editor.health, &at.partition, 0)
    {
        Err(format!("the voters of {} are changing", at.name))
    } else if led.count() >= SPLITS_PER_LEADER {
        Err(format!("{} is busy with other splits", editor.name(leader)))
    } else {
        Ok(())
    }
}

/// Neither half has founders: a founder would start it empty, in the new epoch.
fn record(editor: &mut Editor, at: &Located, cluster::Split { child, at_slot }: cluster::Split) {
    let parent = &at.partition;
    let half = |id, start_slot, end_slot| Partition {
        id,
        start_slot,
        end_slot,
        epoch: parent.epoch + 1,
        replicas: parent.replicas.clone(),
        ..Partition::default()
    };
    let partitions = &mut editor.tenant_mut(at.tenant).partitions;
    partitions.retain(|other| other.id != parent.id);
    partitions.extend([
        half(parent.id, parent.start_slot, at_slot),
        half(child, at_slot, parent.end_slot),
    ]);
    partitions.sort_by_key(|partition| partition.start_slot);
    editor.invalidate_fleet();
}
