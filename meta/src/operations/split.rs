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

use super::advance::{Timing, Turn};
use super::{New, moves, repartition};
use crate::plan::{Located, Planner, Why};

/// A leader reads a partition to prepare its split.
const SPLITS_PER_LEADER: usize = 4;

fn describe(at: &Located, task: Split, step: Step, parent: Option<u64>) -> New {
    let summary = format!("split {} at slot {}", at.name, task.at_slot);
    New { task: Task::Split(task), step, tenant: Some(at.tenant), parent, summary }
}

pub(super) fn queue(planner: &mut Planner, parent: u64, at: &Located, at_slot: u32, why: Why) {
    let task = Split { partition: at.partition.id, at_slot, child: None };
    planner.start(describe(at, task, Step::Queued, Some(parent)), why.with("bytes", at.bytes));
}

pub(super) fn adopt(planner: &mut Planner, at: &Located, why: &Why) {
    if let Some(cluster::Split { child, at_slot }) = at.partition.split {
        let task = Split { partition: at.partition.id, at_slot, child: Some(child) };
        planner.start(describe(at, task, Step::Commit, None), why.clone());
    }
}

pub(super) fn turn(
    planner: &mut Planner,
    operation: &mut Operation,
    task: Split,
    timing: Timing,
) -> Turn {
    let subject = task.child.filter(|_| operation.step() == Step::Elect).unwrap_or(task.partition);
    let Some(at) = operation.tenant.and_then(|tenant| planner.locate(tenant, subject)) else {
        planner.fail(operation, "the partition has been replaced".into());
        return Turn::End;
    };
    let sight = planner.sight;
    let partition = &at.partition;
    match operation.step() {
        Step::Queued if task.at_slot >= partition.end_slot => {
            planner.fail(operation, "the partition has split since".into());
            Turn::End
        }
        Step::Queued => match readiness(planner, &at) {
            Ok(()) => {
                let child = GroupId(planner.new_id());
                planner.partition_mut(&at).split =
                    Some(cluster::Split { child, at_slot: task.at_slot });
                operation.task = Some(Task::Split(Split { child: Some(child), ..task }));
                Turn::Next(Step::Commit)
            }
            Err(reason) if timing.is_overdue => {
                planner.fail(operation, reason);
                Turn::End
            }
            Err(reason) => Turn::wait(reason),
        },
        Step::Commit => {
            let mut reports =
                partition.holders().filter_map(|node| sight.observed.replica(node, partition.id));
            match partition.split.filter(|_| reports.any(|report| report.epoch > partition.epoch)) {
                Some(split) => {
                    record(planner, &at, split);
                    Turn::Next(Step::Elect)
                }
                None => Turn::wait("its leader is preparing the split"),
            }
        }
        _ if sight.leader(partition).is_some() => Turn::End,
        _ => Turn::wait(format!("{} has no leader", at.name)),
    }
}

fn readiness(planner: &Planner, at: &Located) -> Result<(), String> {
    if let Some(member) = repartition::unconverted(planner, at.tenant) {
        return Err(format!(
            "{} does not know yet that the tenant is sharded",
            planner.name(member)
        ));
    }
    let (leader, report) = moves::free_leader(planner, at)?;
    let live = at.partition.replicas.iter().filter(|&&node| planner.sight.is_live(node)).count();
    let splitting = planner.draft.ledger.operations.iter().filter(|it| it.step() == Step::Commit);
    let splitting = splitting.filter_map(super::partition_of);
    let led = splitting
        .filter(|&id| planner.sight.observed.replica(leader, id).is_some_and(|it| it.leading));
    if live * 2 <= at.partition.replicas.len() {
        Err(format!("{} has no majority", at.name))
    } else if report.epoch != at.partition.epoch
        || !moves::is_settled(planner.sight, &at.partition, 0)
    {
        Err(format!("the voters of {} are changing", at.name))
    } else if led.count() >= SPLITS_PER_LEADER {
        Err(format!("{} is busy with other splits", planner.name(leader)))
    } else {
        Ok(())
    }
}

/// Neither half has founders: a founder would start it empty, in the new epoch.
fn record(planner: &mut Planner, at: &Located, cluster::Split { child, at_slot }: cluster::Split) {
    let parent = &at.partition;
    let half = |id, start_slot, end_slot| Partition {
        id,
        start_slot,
        end_slot,
        epoch: parent.epoch + 1,
        replicas: parent.replicas.clone(),
        ..Partition::default()
    };
    let partitions = &mut planner.tenant_mut(at.tenant).partitions;
    partitions.retain(|other| other.id != parent.id);
    partitions.extend([
        half(parent.id, parent.start_slot, at_slot),
        half(child, at_slot, parent.end_slot),
    ]);
    partitions.sort_by_key(|partition| partition.start_slot);
    planner.forget_fleet();
}
