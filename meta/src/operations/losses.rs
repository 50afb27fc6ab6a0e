//! Finds the slots of a tenant that have lost their majority, and the best survivor of each.
//!
//! A replica that has missed a split still holds its children's slots, so a slot's copies may bear
//! several ids. Every split raises the epoch of both halves: of two copies, that with the higher
//! epoch has all that the other has committed.
//!
//! Invariant: no slot is recovered from an older copy than the newest that a live node reports.

use std::collections::BTreeSet;
use std::ops::Range;

use roost_api::AdminError;
use roost_proto::cluster::{Partition, Role, Tenant};
use roost_proto::meta::ReplicaReport;
use roost_proto::{GroupId, MemberId};

use crate::edit::{Editor, Result};

pub type Replica<'a> = (MemberId, &'a ReplicaReport);

/// Slots that become one new partition.
pub struct Loss<'a> {
    pub slots: Range<u32>,
    /// Those that the map has there. Several, if the survivor has missed their splits.
    pub partitions: Vec<&'a Partition>,
    pub survivor: Option<Replica<'a>>,
}

/// In the order of their slots.
pub fn find<'a, 's: 'a>(editor: &Editor<'s>, tenant: &'a Tenant) -> Result<Vec<Loss<'a>>> {
    let mut search = Search::new(editor, tenant);
    // A parent comes before its children, whose fate depends on its own.
    for partition in &tenant.partitions {
        if search.is_lost(partition) {
            search.lost.insert(partition.id);
        }
    }
    let mut losses: Vec<Loss> = Vec::new();
    for partition in tenant.partitions.iter().filter(|it| search.lost.contains(&it.id)) {
        search.expect_settled(partition)?;
        let copies = search.copies_of(partition);
        for slots in pieces(partition, &copies) {
            let survivor = best(&copies, &slots);
            survivor.map_or(Ok(()), |it| search.expect_idle(it, partition))?;
            let joins = |last: &&mut Loss| {
                last.slots.end == slots.start && survivor.is_some() && last.survivor == survivor
            };
            match losses.last_mut().filter(joins) {
                Some(last) => {
                    last.slots.end = slots.end;
                    last.partitions.push(partition);
                    last.partitions.dedup_by_key(|it| it.id);
                }
                None => losses.push(Loss { slots, partitions: vec![partition], survivor }),
            }
        }
    }
    Ok(losses)
}

pub fn slots_of(report: &ReplicaReport) -> Range<u32> {
    report.start_slot..report.end_slot
}

fn overlaps(report: &ReplicaReport, partition: &Partition) -> bool {
    report.start_slot < partition.end_slot && partition.start_slot < report.end_slot
}

/// The partition's slots, cut wherever a copy shows a split that the map has forgotten.
fn pieces(partition: &Partition, copies: &[Replica]) -> Vec<Range<u32>> {
    let (start, end) = (partition.start_slot, partition.end_slot);
    let bounds = copies.iter().flat_map(|(_, report)| [report.start_slot, report.end_slot]);
    let bounds = bounds.filter(|bound| (start..end).contains(bound)).chain([start, end]);
    let bounds = Vec::from_iter(BTreeSet::from_iter(bounds));
    bounds.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

fn best<'a>(copies: &[Replica<'a>], slots: &Range<u32>) -> Option<Replica<'a>> {
    let covering = || copies.iter().filter(|(_, report)| slots_of(report).contains(&slots.start));
    let (epoch, committed) = covering().map(|(_, it)| (it.epoch, it.applied_index)).max()?;
    // A replica's term rises with a mere vote, so it counts only among those that lack no commit.
    let newest = covering().filter(|(_, it)| it.epoch == epoch);
    newest.max_by_key(|(_, it)| (it.last_index >= committed, it.term, it.last_index)).copied()
}

struct Search<'p, 's, 'a> {
    editor: &'p Editor<'s>,
    tenant: &'a Tenant,
    /// The tenant's replicas on live nodes, except those that are being removed.
    replicas: Vec<Replica<'a>>,
    lost: BTreeSet<GroupId>,
}

impl<'p, 's: 'a, 'a> Search<'p, 's, 'a> {
    fn new(editor: &'p Editor<'s>, tenant: &'a Tenant) -> Self {
        let map = editor.map();
        let health = editor.health;
        let is_kept = |(node, report): &Replica| {
            let mut removals = map.removals.iter().filter(|removal| removal.node == *node);
            !removals
                .any(|it| it.partition.id == report.partition && it.partition.epoch > report.epoch)
        };
        let live = map.members_in(Role::Node).map(|it| it.id).filter(|&it| health.is_live(it));
        let all = live.flat_map(|node| health.observed.replicas(node).map(move |it| (node, it)));
        let replicas = all.filter(|(_, it)| it.tenant == tenant.id).filter(is_kept).collect();
        Self { editor, tenant, replicas, lost: BTreeSet::new() }
    }

    /// The replica under another id that keeps `node` from starting one of the partition.
    fn obstacle(&self, node: MemberId, partition: &Partition) -> Option<GroupId> {
        let own = self.replicas.iter().filter(|(holder, _)| *holder == node);
        let mut overlapping =
            own.filter(|(_, it)| overlaps(it, partition)).map(|it| it.1.partition);
        overlapping.find(|&id| id != partition.id)
    }

    fn is_lost(&self, partition: &Partition) -> bool {
        let health = self.editor.health;
        if partition.holders().any(|node| health.may_be_live(node) && !health.is_live(node)) {
            return false;
        }
        let survivors = health.survivors(partition);
        let Some((_, latest)) = survivors.first() else {
            return !partition.founders.iter().any(|&founder| health.is_live(founder));
        };
        let is_led = survivors.iter().any(|(_, report)| report.leading);
        let counts = |voter: MemberId| match health.observed.replica(voter, partition.id) {
            Some(report) if report.failure.is_some() => false,
            // An empty replica follows a leader, but may find none that it can vote for.
            Some(report) => is_led || report.applied_index > 0,
            // It is starting, unless it was moved away, or waits for a split that it will never get.
            None => {
                partition.holders().any(|holder| holder == voter)
                    && self.obstacle(voter, partition).is_none_or(|id| !self.lost.contains(&id))
            }
        };
        let live = latest.voters.iter().filter(|&&voter| health.is_live(voter) && counts(voter));
        live.count() * 2 <= latest.voters.len()
    }

    /// Fails while a live node may have a copy that cannot be seen yet.
    fn expect_settled(&self, partition: &Partition) -> Result<()> {
        let health = self.editor.health;
        let is_ahead = |(_, it): &Replica| overlaps(it, partition) && it.epoch > partition.epoch;
        if partition.split.is_some() && self.replicas.iter().any(is_ahead) {
            return Err(AdminError::conflict("a split is being recorded; try again"));
        }
        // A node reports a split's parent before it has started the child.
        let is_starting = |node: MemberId| {
            health.is_live(node)
                && health.observed.replica(node, partition.id).is_none()
                && self.obstacle(node, partition).is_none()
        };
        match partition.replicas.iter().find(|&&node| is_starting(node)) {
            Some(&node) => Err(AdminError::conflict(format!(
                "{} is still starting its replica of partition {}; try again",
                self.editor.name(node),
                partition.id
            ))),
            None => Ok(()),
        }
    }

    /// The replicas with data for any of its slots: its own, its ancestors', and those of children
    /// that only a lost meta group knew of.
    fn copies_of(&self, partition: &Partition) -> Vec<Replica<'a>> {
        let forgotten = &self.editor.draft.control.forgotten_ids;
        let is_copy = |&(node, report): &Replica| match self.listed(report.partition) {
            Some(listed) => listed.holders().any(|holder| holder == node),
            None => {
                report.partition > partition.id
                    && forgotten.iter().any(|it| (it.start..it.end).contains(&report.partition.0))
            }
        };
        let with_data = self.replicas.iter().filter(|(_, report)| report.applied_index > 0);
        with_data.filter(|(_, it)| overlaps(it, partition)).copied().filter(is_copy).collect()
    }

    /// Fails if the survivor belongs to a group that still works, and so is about to change.
    fn expect_idle(&self, (node, report): Replica, lost: &Partition) -> Result<()> {
        if self.listed(report.partition).is_none() || self.lost.contains(&report.partition) {
            return Ok(());
        }
        Err(AdminError::conflict(format!(
            "{} is catching up with the split that made partition {}; try again",
            self.editor.name(node),
            lost.id
        )))
    }

    fn listed(&self, id: GroupId) -> Option<&'a Partition> {
        self.tenant.partitions.iter().find(|partition| partition.id == id)
    }
}
