//! Brings back the partitions of a tenant that have lost their majority for good.
//!
//! Each [range of slots](losses) gets a replacement with a new id, so that lost replicas which return
//! after all can disturb nothing. They get removals.
//!
//! 1. `found`: the best survivor applies its whole log, and carries on as the replacement's only voter.
//!    It is complete when every replacement has a leader and the survivor's old replica is gone.
//! 2. `move`: replicas are added as there are nodes for them, until the pool's number is reached.

use std::collections::BTreeSet;
use std::ops::Range;

use roost_api::{AdminError, LostPartition, Recovery};
use roost_proto::cluster::{Partition, Tenant};
use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Recover, Step, Task};
use roost_proto::{GroupId, MemberId, TenantId};

use super::goal::{self, Goal};
use super::losses::{self, Loss};
use super::{New, Outcome};
use crate::edit::fleet::Choice;
use crate::edit::{Editor, Reason, Result, removals};

fn describe(editor: &Editor, Loss { slots, partitions, survivor }: &Loss) -> LostPartition {
    let health = editor.health;
    let missing_entries = |partition: &&Partition| {
        let reports =
            partition.holders().filter_map(|it| health.observed.replica(it, partition.id));
        let known_index = reports.map(|report| report.applied_index).max().unwrap_or(0);
        let own = survivor.filter(|(_, report)| report.partition == partition.id);
        known_index.saturating_sub(own.map_or(0, |(_, report)| report.last_index))
    };
    let holders = partitions.iter().flat_map(|partition| partition.holders());
    let silent = BTreeSet::from_iter(holders.filter(|&node| !health.is_live(node)));
    LostPartition {
        ids: partitions.iter().map(|partition| partition.id.0).collect(),
        slots: [slots.start, slots.end - 1],
        silent: silent.into_iter().map(|node| editor.name(node)).collect(),
        survivor: survivor.map(|(node, _)| editor.name(node)),
        last_known_keys: partitions.iter().map(|it| health.observed.size(it).keys).sum(),
        missing_entries: partitions.iter().map(missing_entries).sum(),
    }
}

/// Says what would be lost. It acts only if `request` confirms exactly that.
pub fn start(
    editor: &mut Editor,
    tenant: &Tenant,
    request: &Recovery,
) -> Result<(Vec<LostPartition>, Option<u64>)> {
    let losses = losses::find(editor, tenant)?;
    let plan: Vec<_> = losses.iter().map(|loss| describe(editor, loss)).collect();
    let refuse =
        |reason: String| Err(AdminError::conflict(format!("nothing was recovered: {reason}")));
    if plan.is_empty() {
        return refuse(format!("every partition of {} has a live majority", tenant.name));
    }
    let Some(confirmed) = &request.confirmed else { return Ok((plan, None)) };
    let essence = |lost: &LostPartition| (lost.ids.clone(), lost.slots, lost.survivor.clone());
    if !confirmed.iter().map(essence).eq(plan.iter().map(essence)) {
        return refuse("the partitions or their survivors have changed; look again".into());
    }
    if let Some(lost) = plan.iter().find(|lost| lost.survivor.is_none() && !request.allow_empty) {
        return refuse(format!(
            "partition {} has no survivor; --allow-empty gives up its keys",
            lost.ids[0]
        ));
    }
    for lost in &plan {
        let what = match &lost.survivor {
            Some(node) => format!("recover partition {} from {node}", lost.ids[0]),
            None => format!("replace partition {} by an empty one", lost.ids[0]),
        };
        let why = Reason::new("an operator gave its majority up for lost");
        let why = why
            .with("last_known_keys", lost.last_known_keys)
            .with("missing_entries", lost.missing_entries);
        editor.record("recover", Some(tenant.id), what, why);
    }
    let replacements = losses.iter().map(|loss| replacement(editor, tenant, loss));
    let replacements = replacements.collect::<Result<Vec<_>>>()?;
    remove_all_but_survivors(editor, tenant.id, &losses);
    let list = &mut editor.tenant_mut(tenant.id).partitions;
    list.retain(|old| {
        replacements.iter().all(|it| !(it.start_slot..it.end_slot).contains(&old.start_slot))
    });
    list.extend(replacements);
    list.sort_by_key(|partition| partition.start_slot);
    editor.invalidate_fleet();
    let id = follow(editor, tenant.id, Reason::asked());
    Ok((plan, Some(id)))
}

fn replacement(editor: &mut Editor, tenant: &Tenant, loss: &Loss) -> Result<Partition> {
    let Loss { slots, partitions, survivor } = loss;
    let first = partitions[0];
    let founder = match survivor {
        Some((node, _)) => *node,
        None => {
            let nodes = editor.fleet().nodes.iter();
            let open =
                nodes.filter(|node| node.pool == tenant.pool && node.is_live && !node.is_draining);
            let best =
                open.min_by_key(|node| (first.holders().any(|it| it == node.id), node.replicas));
            let problem = || {
                AdminError::conflict(format!("pool {} has no live node; start one", tenant.pool))
            };
            best.ok_or_else(problem)?.id
        }
    };
    Ok(Partition {
        id: GroupId(editor.new_id()),
        start_slot: slots.start,
        end_slot: slots.end,
        epoch: survivor.map_or(first.epoch, |(_, report)| report.epoch),
        replicas: vec![founder],
        founders: vec![founder],
        recovered_from: survivor.map(|(_, report)| report.partition),
        ..Partition::default()
    })
}

/// A survivor's node deletes that replica itself, once it has made the replacement from it.
fn remove_all_but_survivors(editor: &mut Editor, tenant: TenantId, losses: &[Loss]) {
    let survivors = Vec::from_iter(losses.iter().filter_map(|loss| loss.survivor));
    let mut doomed = Vec::new();
    for loss in losses {
        doomed.extend(loss.partitions.iter().copied().cloned());
        // The child of a forgotten split is on the nodes of its parent.
        if let Some((_, report)) = loss.survivor {
            let id = report.partition;
            let Range { start: start_slot, end: end_slot } = losses::slots_of(report);
            let parent = loss.partitions[0].clone();
            doomed.push(Partition { id, start_slot, end_slot, split: None, ..parent });
        }
    }
    doomed.sort_by_key(|partition| partition.id);
    doomed.dedup_by_key(|partition| partition.id);
    for old in &doomed {
        let own = survivors.iter().filter(|(_, report)| report.partition == old.id);
        let spared: Vec<MemberId> = own.map(|(node, _)| *node).collect();
        removals::order_all(editor, tenant, old, &spared);
    }
}

pub(super) fn follow(editor: &mut Editor, tenant: TenantId, why: Reason) -> u64 {
    let name = editor.map().tenant(tenant).map_or("", |tenant| &tenant.name);
    let task = Task::Recover(Recover {});
    let summary = format!("recover {name}");
    let new = New { task, step: Step::Found, tenant: Some(tenant), parent: None, summary };
    let conflicts =
        |it: &Operation| it.tenant == Some(tenant) && matches!(it.task, Some(Task::Recover(_)));
    editor.supersede(conflicts, new, why)
}

pub(super) fn advance(editor: &mut Editor, operation: &Operation) -> Outcome {
    let id = operation.tenant.unwrap_or_default();
    let health = editor.health;
    if operation.step() != Step::Found {
        return goal::pursue(editor, operation, Goal::FitTenant(id), Choice::Even);
    }
    let is_founding = |partition: &&Partition| {
        let keeps_old = |old| health.observed.replica(partition.replicas[0], old).is_some();
        health.leader(partition).is_none() || partition.recovered_from.is_some_and(keeps_old)
    };
    if let Some(waiting) =
        editor.map().tenant(id).and_then(|it| it.partitions.iter().find(is_founding))
    {
        return Outcome::wait(format!("partition {} has no leader", waiting.id));
    }
    for replacement in
        editor.tenant_mut(id).partitions.iter_mut().filter(|it| it.recovered_from.is_some())
    {
        replacement.recovered_from = None;
        replacement.founders = Vec::new();
    }
    Outcome::Next(Step::Move)
}
