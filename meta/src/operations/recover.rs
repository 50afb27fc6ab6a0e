//! Brings back the partitions of a tenant that have lost their majority for good.
//!
//! Each is replaced by an heir with a new id, so that lost replicas which return after all can
//! disturb nothing. They get removals.
//!
//! 1. `found`: the best survivor applies its whole log, and carries on as the heir's only voter.
//!    It is complete when every heir has a leader and the survivor's old replica is gone.
//! 2. `move`: replicas are added as there are nodes for them, until the pool's number is reached.

use roost_admin::{AdminError, LostPartition, Recovery};
use roost_proto::cluster::{Partition, Tenant};
use roost_proto::meta::operation::{Recover, Step, Task};
use roost_proto::meta::{Operation, ReplicaReport};
use roost_proto::{GroupId, MemberId, TenantId};

use super::New;
use super::advance::Turn;
use super::goal::{self, Goal};
use crate::observed::Sight;
use crate::plan::fleet::Choice;
use crate::plan::{Planner, Result, Why, removals};

type Survivor<'a> = (MemberId, &'a ReplicaReport);

struct Loss<'a> {
    /// Several, if the survivor has missed splits and so still holds the slots of them all.
    partitions: &'a [Partition],
    survivor: Option<Survivor<'a>>,
}

/// The live replicas that hold data, best first.
pub fn survivors<'a>(sight: Sight<'a>, partition: &Partition) -> Vec<Survivor<'a>> {
    let live = partition.holders().filter(|&node| sight.is_live(node));
    let reports = live.filter_map(|node| Some((node, sight.observed.replica(node, partition.id)?)));
    let mut survivors: Vec<_> = reports.filter(|(_, report)| report.applied_index > 0).collect();
    survivors.sort_by_key(|(_, it)| std::cmp::Reverse((it.epoch, it.term, it.last_index)));
    survivors
}

fn is_lost(sight: Sight, partition: &Partition) -> bool {
    let is_unheard = |node| sight.may_be_live(node) && !sight.is_live(node);
    let survivors = survivors(sight, partition);
    // An empty replica follows a leader, but elects none. A node that is starting has not told yet.
    let is_led = survivors.iter().any(|(_, report)| report.leading);
    let counts = |voter: &&MemberId| {
        let report = sight.observed.replica(**voter, partition.id);
        sight.is_live(**voter) && (is_led || report.is_none_or(|it| it.applied_index > 0))
    };
    !partition.holders().any(is_unheard)
        && match survivors.first() {
            Some((_, best)) => best.voters.iter().filter(counts).count() * 2 <= best.voters.len(),
            None => !partition.founders.iter().any(|&founder| sight.is_live(founder)),
        }
}

fn losses<'a>(sight: Sight<'a>, tenant: &'a Tenant) -> Result<Vec<Loss<'a>>> {
    let (mut losses, mut rest) = (Vec::new(), &tenant.partitions[..]);
    while let Some(first) = rest.first() {
        let lost = &rest[..rest.iter().take_while(|it| is_lost(sight, it)).count()];
        let mut loss = Loss { partitions: &rest[..1], survivor: None };
        if !lost.is_empty() {
            let survivors = survivors(sight, first);
            if survivors.iter().any(|(_, report)| report.epoch > first.epoch) {
                return Err(AdminError::conflict("a split is being recorded; try again"));
            }
            // A survivor is of no use if some of its slots are served elsewhere by now.
            let usable = survivors.into_iter().find_map(|survivor| {
                let last = lost.iter().position(|it| it.end_slot == survivor.1.end_slot)?;
                Some(Loss { partitions: &lost[..=last], survivor: Some(survivor) })
            });
            loss = usable.unwrap_or(loss);
        }
        rest = &rest[loss.partitions.len()..];
        losses.extend((!lost.is_empty()).then_some(loss));
    }
    Ok(losses)
}

fn describe(planner: &Planner, Loss { partitions, survivor }: &Loss) -> LostPartition {
    let (first, last, sight) = (&partitions[0], &partitions[partitions.len() - 1], planner.sight);
    let reports = first.holders().filter_map(|node| sight.observed.replica(node, first.id));
    let known_index = reports.map(|report| report.applied_index).max().unwrap_or(0);
    LostPartition {
        ids: partitions.iter().map(|partition| partition.id.0).collect(),
        slots: [first.start_slot, last.end_slot - 1],
        silent: first
            .holders()
            .filter(|&it| !sight.is_live(it))
            .map(|it| planner.name(it))
            .collect(),
        survivor: survivor.map(|(node, _)| planner.name(node)),
        last_known_keys: partitions.iter().map(|it| sight.observed.size(it).keys).sum(),
        missing_entries: known_index
            .saturating_sub(survivor.map_or(0, |(_, report)| report.last_index)),
    }
}

/// Says what would be lost. It acts only if `request` confirms exactly that.
pub fn start(
    planner: &mut Planner,
    tenant: &Tenant,
    request: &Recovery,
) -> Result<(Vec<LostPartition>, Option<u64>)> {
    let losses = losses(planner.sight, tenant)?;
    let plan: Vec<_> = losses.iter().map(|loss| describe(planner, loss)).collect();
    let refuse =
        |reason: String| Err(AdminError::conflict(format!("nothing was recovered: {reason}")));
    if plan.is_empty() {
        return refuse(format!("every partition of {} has a live majority", tenant.name));
    }
    let Some(confirmed) = &request.confirmed else { return Ok((plan, None)) };
    let essence = |lost: &LostPartition| (lost.ids.clone(), lost.survivor.clone());
    if !confirmed.iter().map(essence).eq(plan.iter().map(essence)) {
        return refuse("the partitions or their survivors have changed; look again".into());
    }
    if let Some(lost) = plan.iter().find(|lost| lost.survivor.is_none() && !request.allow_empty) {
        return refuse(format!(
            "partition {} has no survivor; --allow-empty gives up its keys",
            lost.ids[0]
        ));
    }
    for (loss, lost) in losses.iter().zip(&plan) {
        let what = match &lost.survivor {
            Some(node) => format!("recover partition {} from {node}", lost.ids[0]),
            None => format!("replace partition {} by an empty one", lost.ids[0]),
        };
        let why = Why::new("an operator gave its majority up for lost");
        let why = why
            .with("last_known_keys", lost.last_known_keys)
            .with("missing_entries", lost.missing_entries);
        planner.record("recover", Some(tenant.id), what, why);
        replace(planner, tenant, loss)?;
    }
    let id = follow(planner, tenant.id, Why::asked());
    Ok((plan, Some(id)))
}

fn replace(
    planner: &mut Planner,
    tenant: &Tenant,
    Loss { partitions, survivor }: &Loss,
) -> Result<()> {
    let (first, last) = (&partitions[0], &partitions[partitions.len() - 1]);
    let founder = match survivor {
        Some((node, _)) => *node,
        None => {
            let seats = planner.fleet().seats.iter();
            let open =
                seats.filter(|seat| seat.pool == tenant.pool && seat.is_live && !seat.is_draining);
            let best =
                open.min_by_key(|seat| (first.holders().any(|it| it == seat.id), seat.replicas));
            let problem = || {
                AdminError::conflict(format!("pool {} has no live node; start one", tenant.pool))
            };
            best.ok_or_else(problem)?.id
        }
    };
    for old in *partitions {
        // The survivor deletes its own replica, once it has made the heir from it.
        let spared = survivor.filter(|_| old.id == first.id).map(|(node, _)| node);
        removals::order_all(planner, tenant.id, old, spared);
    }
    let heir = Partition {
        id: GroupId(planner.new_id()),
        start_slot: first.start_slot,
        end_slot: last.end_slot,
        epoch: survivor.map_or(first.epoch, |(_, report)| report.epoch),
        replicas: vec![founder],
        founders: vec![founder],
        heir_of: survivor.map(|_| first.id),
        ..Partition::default()
    };
    let list = &mut planner.tenant_mut(tenant.id).partitions;
    list.retain(|known| partitions.iter().all(|old| old.id != known.id));
    list.insert(list.partition_point(|known| known.start_slot < heir.start_slot), heir);
    planner.forget_fleet();
    Ok(())
}

pub(super) fn follow(planner: &mut Planner, tenant: TenantId, why: Why) -> u64 {
    let name = planner.map().tenant(tenant).map_or("", |tenant| &tenant.name);
    let (task, summary) = (Task::Recover(Recover {}), format!("recover {name}"));
    let new = New { task, step: Step::Found, tenant: Some(tenant), parent: None, summary };
    let is_rival =
        |it: &Operation| it.tenant == Some(tenant) && matches!(it.task, Some(Task::Recover(_)));
    planner.supersede(is_rival, new, why)
}

pub(super) fn turn(planner: &mut Planner, operation: &Operation) -> Turn {
    let (id, sight) = (operation.tenant.unwrap_or_default(), planner.sight);
    if operation.step() != Step::Found {
        return goal::pursue(planner, operation, Goal::FitTenant(id), Choice::Even);
    }
    let is_founding = |partition: &&Partition| {
        let keeps_old = |old| sight.observed.replica(partition.replicas[0], old).is_some();
        sight.leader(partition).is_none() || partition.heir_of.is_some_and(keeps_old)
    };
    if let Some(waiting) =
        planner.map().tenant(id).and_then(|it| it.partitions.iter().find(is_founding))
    {
        return Turn::wait(format!("partition {} has no leader", waiting.id));
    }
    for heir in planner.tenant_mut(id).partitions.iter_mut().filter(|it| it.heir_of.is_some()) {
        (heir.heir_of, heir.founders) = (None, Vec::new());
    }
    Turn::Next(Step::Move)
}
