//! Gives a sharded tenant more partitions.
//!
//! 1. `split`: in rounds, widest first, until it has as many as were asked for.
//! 2. `spread`: moves replicas within each zone, until no node there holds two more of the tenant's
//!    than another of its size that could take one. The rest is the rescheduler's.
//!
//! Cancelling keeps the splits that have begun.

use roost_api::AdminError;
use roost_proto::TenantId;
use roost_proto::cluster::{Partition, Tenant};
use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Move, Repartition, Step, Task};
use roost_redis::slot::STRIPE;

use super::goal::wait_for_parts;
use super::{New, Outcome, Timing, moves, parts, split};
use crate::edit::{Editor, Located, Reason, Result, tenants};

fn is_for(operation: &Operation, tenant: TenantId) -> bool {
    operation.tenant == Some(tenant) && matches!(operation.task, Some(Task::Repartition(_)))
}

/// Counts the splits that are queued or have begun.
fn planned_partitions(editor: &Editor, tenant: &Tenant) -> usize {
    let operations =
        editor.draft.control.operations.iter().filter(|it| it.tenant == Some(tenant.id));
    let splits =
        operations.filter(|it| matches!(it.task, Some(Task::Split(_))) && it.step() != Step::Elect);
    tenant.partitions.len() + splits.count()
}

/// Once the splits that are under way or asked for are done.
pub fn eventual_partitions(editor: &Editor, tenant: &Tenant) -> u32 {
    let operations = editor.draft.control.operations.iter();
    let own = operations.filter(|it| it.tenant == Some(tenant.id) && it.cancellation.is_none());
    let asked = own.filter_map(|operation| match operation.task {
        Some(Task::Repartition(task)) => Some(task.partitions),
        _ => None,
    });
    asked.fold(planned_partitions(editor, tenant) as u32, u32::max)
}

/// `None` if the tenant has that many already.
pub fn start(editor: &mut Editor, id: TenantId, count: u32, why: Reason) -> Result<Option<u64>> {
    let wanted = usize::from(tenants::check_partitions(count)?);
    let tenant =
        editor.map().tenant(id).ok_or_else(|| AdminError::not_found("the tenant is gone"))?;
    let name = tenant.name.clone();
    let planned = planned_partitions(editor, tenant);
    if wanted < planned {
        Err(AdminError::conflict(format!(
            "{name} has {planned} partitions, and they cannot be merged"
        )))
    } else if wanted == tenant.partitions.len() {
        Ok(None)
    } else if !tenant.sharded {
        Err(AdminError::conflict(format!(
            "cannot split {name}, a single tenant; add --sharded if its clients can keep to Redis Cluster's rules"
        )))
    } else {
        let why = why.with("partitions_before", tenant.partitions.len() as u64);
        let summary = format!("split {name} into {count} partitions");
        Ok(Some(begin(editor, id, count, summary, why)))
    }
}

fn begin(
    editor: &mut Editor,
    tenant: TenantId,
    partitions: u32,
    summary: String,
    why: Reason,
) -> u64 {
    let task = Task::Repartition(Repartition { partitions });
    let new = New { task, step: Step::Split, tenant: Some(tenant), parent: None, summary };
    editor.supersede(|other| is_for(other, tenant), new, why)
}

fn stripes(partition: &Partition) -> u32 {
    (partition.end_slot - partition.start_slot) / u32::from(STRIPE)
}

/// Where to split a partition that is to become `pieces` even ones.
fn split_slot(partition: &Partition, pieces: u32) -> u32 {
    partition.start_slot + stripes(partition) * (pieces / 2) / pieces * u32::from(STRIPE)
}

/// How many pieces each partition is to become, so that the widest piece is as narrow as can be.
fn pieces(partitions: &[Partition], wanted: usize) -> Vec<u32> {
    let mut pieces = vec![1; partitions.len()];
    for _ in partitions.len()..wanted {
        let width = |at: usize| f64::from(stripes(&partitions[at])) / f64::from(pieces[at]);
        let widest = (0..pieces.len()).rev().max_by(|&a, &b| width(a).total_cmp(&width(b)));
        pieces[widest.expect("a tenant has a partition")] += 1;
    }
    pieces
}

pub(super) fn split_oversized(editor: &mut Editor, limit_bytes: u64) {
    let mut oversized = Vec::new();
    for tenant in editor.map().tenants.iter().filter(|tenant| tenant.sharded) {
        // A report from an earlier epoch still counts the other half.
        let is_oversized = |partition: &&Partition| {
            let report = editor.health.leader(partition).map(|(_, report)| report);
            stripes(partition) > 1
                && report.is_some_and(|it| it.epoch == partition.epoch && it.bytes > limit_bytes)
        };
        let found = tenant.partitions.iter().filter(is_oversized);
        let found: Vec<_> = found.filter_map(|it| editor.locate(tenant.id, it.id)).collect();
        if !found.is_empty()
            && !editor.draft.control.operations.iter().any(|it| is_for(it, tenant.id))
        {
            let summary = format!("split the large partitions of {}", tenant.name);
            oversized.push((tenant.id, tenant.partitions.len() as u32, summary, found));
        }
    }
    for (tenant, count, summary, found) in oversized {
        let why =
            Reason::new("a partition is larger than --split-size").with("limit_bytes", limit_bytes);
        let parent = begin(editor, tenant, count, summary, why.clone());
        for at in &found {
            split::queue(editor, parent, at, split_slot(&at.partition, 2), why.clone());
        }
    }
}

pub(super) fn advance(
    editor: &mut Editor,
    operation: &mut Operation,
    task: Repartition,
    timing: Timing,
) -> Outcome {
    let Some(tenant) = operation.tenant.and_then(|id| editor.map().tenant(id)).cloned() else {
        return Outcome::End;
    };
    if operation.cancellation.is_some() {
        return wait_for_parts(editor, operation, 0, None);
    }
    if operation.step() == Step::Spread {
        return spread(editor, operation, &tenant, timing);
    }
    let is_between_rounds = parts(&editor.draft.control, operation.id).next().is_none()
        && planned_partitions(editor, &tenant) == tenant.partitions.len();
    if is_between_rounds {
        let counts = pieces(&tenant.partitions, task.partitions as usize);
        for (partition, count) in tenant.partitions.iter().zip(counts).filter(|it| it.1 > 1) {
            if let Some(at) = editor.locate(tenant.id, partition.id) {
                let why = Reason::new(format!("to {}", operation.summary));
                split::queue(editor, operation.id, &at, split_slot(partition, count), why);
            }
        }
    }
    let left = (task.partitions as usize).saturating_sub(planned_partitions(editor, &tenant));
    match wait_for_parts(editor, operation, left, Some("another split is under way".into())) {
        Outcome::End if !editor.draft.control.manual_pools.contains(&tenant.pool) => {
            Outcome::Next(Step::Spread)
        }
        outcome => outcome,
    }
}

fn spread(editor: &mut Editor, operation: &Operation, tenant: &Tenant, timing: Timing) -> Outcome {
    let mut obstacle = None;
    for partition in &tenant.partitions {
        let Some(at) = editor.locate(tenant.id, partition.id) else { continue };
        // Spreading is not worth a risk, so a partition that lacks a replica is left to repair.
        let is_whole = at.partition.replicas.iter().all(|&node| editor.health.may_be_live(node));
        if is_whole && let Some(task) = balancing_move(editor, &at) {
            obstacle = moves::begin_part(editor, operation, &at, task).err().or(obstacle);
        }
    }
    let left = usize::from(obstacle.is_some() && !timing.is_overdue);
    wait_for_parts(editor, operation, left, obstacle)
}

fn balancing_move(editor: &mut Editor, at: &Located) -> Option<Move> {
    let fleet = &*editor.fleet();
    let held = |node| fleet.replicas_of(at.tenant, node);
    let sources = at.partition.replicas.iter().filter_map(|&node| fleet.node(node));
    let pairs = sources.flat_map(|from| fleet.nodes.iter().map(move |to| (from, to)));
    let (from, to) = pairs
        .filter(|(from, to)| from.zone == to.zone && held(from.id) > held(to.id) + 1)
        .filter(|(from, to)| {
            from.has_similar_disk(to) && fleet.objection(at, Some(from.id), to).is_none()
        })
        .min_by_key(|(from, to)| (held(to.id) as i64 - held(from.id) as i64, to.replicas))?;
    Some(Move { partition: at.partition.id, from: Some(from.id), to: Some(to.id) })
}
