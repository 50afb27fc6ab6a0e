//! Telling nodes to delete replicas.
//!
//! Invariant: a replica is removed only because a decision took it from its node, or because the
//! node reports it while it acts on the very map that has no place for it.

use roost_proto::cluster::{Partition, Removal, Role};
use roost_proto::meta::ReplicaReport;
use roost_proto::{MemberId, TenantId};

use super::{Editor, Reason};

/// For a partition that is gone for good, however often it may have split unseen.
pub const EVERY_EPOCH: u64 = u64::MAX;

/// `epoch` is above any that the replica has had.
pub fn order(editor: &mut Editor, node: MemberId, tenant: TenantId, of: &Partition, epoch: u64) {
    let map = editor.draft.map_mut();
    let Partition { id, start_slot, end_slot, .. } = *of;
    let partition = Partition { id, start_slot, end_slot, epoch, ..Partition::default() };
    map.removals.push(Removal { node, tenant, partition, version: map.version });
    editor.invalidate_fleet();
}

/// From every holder but `spared`, with any child that it may have had.
pub fn order_all(editor: &mut Editor, tenant: TenantId, of: &Partition, spared: &[MemberId]) {
    for node in of.holders().filter(|node| !spared.contains(node)) {
        order(editor, node, tenant, of, EVERY_EPOCH);
        if let Some(split) = of.split {
            let child = Partition { id: split.child, start_slot: split.at_slot, ..of.clone() };
            order(editor, node, tenant, &child, EVERY_EPOCH);
        }
    }
}

/// Drops the removals that have been carried out.
pub fn forget_done(editor: &mut Editor) {
    let observed = editor.health.observed;
    let is_pending = |removal: &Removal| {
        let replica = observed.replica(removal.node, removal.partition.id);
        observed.version_in_force(removal.node) < removal.version
            || replica.is_some_and(|replica| (1..removal.partition.epoch).contains(&replica.epoch))
    };
    if !editor.map().removals.iter().all(is_pending) {
        editor.draft.map_mut().removals.retain(is_pending);
        editor.invalidate_fleet();
    }
}

/// A node that was away can bring back a replica that no decision has named, such as the child of a
/// split that it replays from its log.
pub fn sweep_strays(editor: &mut Editor) {
    let map = editor.map();
    let health = editor.health;
    let forgotten = &editor.draft.control.forgotten_ids;
    let is_stray = |node: MemberId, replica: &ReplicaReport| {
        let id = replica.partition;
        let accounts_for_it = |partition: &Partition| {
            let ids =
                [Some(partition.id), partition.split.map(|it| it.child), partition.recovered_from];
            ids.contains(&Some(id)) && partition.holders().any(|holder| holder == node)
        };
        replica.epoch > 0
            && !map
                .tenant(replica.tenant)
                .is_some_and(|it| it.partitions.iter().any(accounts_for_it))
            && !map.removals.iter().any(|it| it.node == node && it.partition.id == id)
            && !forgotten.iter().any(|ids| (ids.start..ids.end).contains(&id.0))
    };
    let nodes = map.members_in(Role::Node).map(|node| node.id);
    let current = nodes.filter(|&node| {
        health.is_live(node) && health.observed.version_in_force(node) == map.version
    });
    let replicas =
        current.flat_map(|node| health.observed.replicas(node).map(move |it| (node, it)));
    let strays: Vec<_> = replicas.filter(|&(node, replica)| is_stray(node, replica)).collect();
    for (node, replica) in strays {
        let ReplicaReport { partition: id, tenant, start_slot, end_slot, epoch, .. } = *replica;
        let partition = Partition { id, start_slot, end_slot, ..Partition::default() };
        order(editor, node, tenant, &partition, epoch.saturating_add(1));
        let what = format!("delete partition {id} from {}", editor.name(node));
        let why = Reason::new("the node reports a replica that it is not meant to hold");
        editor.record("stray", Some(tenant), what, why.with("epoch", epoch));
    }
}
