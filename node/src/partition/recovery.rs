//! Recovers a partition that lost its majority: a surviving replica becomes new child partitions.
//!
//! A survivor that has missed splits may be the best copy of only some of its slots. It is then
//! divided as a split would have divided it, and the slots that no child takes are deleted.
//!
//! Invariant: until one batch writes all children, the old replica is whole, so a crash only repeats
//! this.

use std::collections::BTreeSet;

use roost_engine::{Catalog, Context, Splitter};
use roost_proto::GroupId;
use roost_proto::node::ReplicaState;
use roost_redis::slot::{Slot, SlotRange};
use roost_runtime::clock::unix_ms;

use super::leader::PendingProposal;
use crate::store::{CATALOG, Child, ReplicaStore, slots_of};

/// `children` are their ids and first states, and lie within the slots of `old`. Blocks.
pub fn recover(old: &ReplicaStore, children: &[(GroupId, ReplicaState)]) {
    let progress = old.progress().expect("a survivor is stored");
    let whole = slots_of(&progress);
    let bounds =
        children.iter().flat_map(|(_, state)| [slots_of(state).start, slots_of(state).end]);
    let boundaries = BTreeSet::from_iter(bounds.filter(|&at| whole.start < at && at < whole.end));
    let (mut given, mut dropped) = (Vec::new(), Vec::new());
    for (slots, catalog) in
        divide(old, &progress, whole, old.catalog(), &Vec::from_iter(boundaries))
    {
        match children.iter().find(|(_, state)| slots_of(state).start == slots.start) {
            Some((id, state)) => {
                given.push(Child { id: *id, state: state.clone(), catalog: catalog.encode() })
            }
            None => dropped.push(slots),
        }
    }
    old.replace_with(&given, &dropped);
}

/// The pieces between `boundaries`, each with its catalog. It divides in the middle first, since each
/// division reads all the keys of its piece.
fn divide(
    old: &ReplicaStore,
    progress: &ReplicaState,
    slots: SlotRange,
    mut catalog: Catalog,
    boundaries: &[u16],
) -> Vec<(SlotRange, Catalog)> {
    let (below, above) = boundaries.split_at(boundaries.len() / 2);
    let Some((&at, above)) = above.split_first() else { return vec![(slots, catalog)] };
    let mut splitter = Splitter::new(&mut catalog, slots, Slot(at));
    let context = Context { slots, sharded: true, ..Context::plain(unix_ms()) };
    while !splitter.is_ready() {
        let changes = splitter.step(&old.engine_view(), &mut catalog, context).changes;
        // Only the first division finds stray bodies to move, so the catalog is still that of all slots.
        if !changes.is_empty() {
            let mut proposal = PendingProposal { data: changes, ..PendingProposal::default() };
            proposal.state.set(CATALOG, Some(catalog.encode()));
            old.apply_and_checkpoint(&proposal.encode(|_| None), progress);
        }
    }
    let upper = splitter.finish(&mut catalog);
    let mut pieces = divide(old, progress, SlotRange { end: at, ..slots }, catalog, below);
    pieces.extend(divide(old, progress, SlotRange { start: at, ..slots }, upper, above));
    pieces
}
