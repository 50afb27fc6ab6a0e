//! Makes the heirs of a recovery from a stopped replica.
//!
//! A survivor that has missed splits may be the best copy of only some of its slots. It is then
//! divided as a split would have divided it, and the slots that no heir takes are deleted.
//!
//! Invariant: until one batch writes all heirs, the old replica is whole, so a crash only repeats this.

use std::collections::BTreeSet;

use roost_engine::{Catalog, Context, Splitter};
use roost_proto::GroupId;
use roost_proto::node::ReplicaState;
use roost_redis::slot::{Slot, SlotRange};
use roost_runtime::clock::unix_time;

use super::pending::{CATALOG, stored_catalog};
use super::proposal::PendingProposal;
use crate::store::{ReplicaStore, slots_of};

/// `heirs` are their ids and first states, and lie within the slots of `old`. Blocks.
pub fn carve(old: &ReplicaStore, heirs: &[(GroupId, ReplicaState)]) {
    let progress = old.progress().expect("a survivor is stored");
    let whole = slots_of(&progress);
    let bounds = heirs.iter().flat_map(|(_, state)| [slots_of(state).start, slots_of(state).end]);
    let cuts = BTreeSet::from_iter(bounds.filter(|&at| whole.start < at && at < whole.end));
    let (mut given, mut dropped) = (Vec::new(), Vec::new());
    for (slots, catalog) in
        divide(old, &progress, whole, stored_catalog(old), &Vec::from_iter(cuts))
    {
        match heirs.iter().find(|(_, state)| slots_of(state).start == slots.start) {
            Some((id, state)) => given.push((*id, state, catalog.encode())),
            None => dropped.push(slots),
        }
    }
    old.bequeath(&given, CATALOG, &dropped);
}

/// The pieces between `cuts`, each with its catalog. It halves, since each cut reads all of its keys.
fn divide(
    old: &ReplicaStore,
    progress: &ReplicaState,
    slots: SlotRange,
    mut catalog: Catalog,
    cuts: &[u16],
) -> Vec<(SlotRange, Catalog)> {
    let (below, above) = cuts.split_at(cuts.len() / 2);
    let Some((&at, above)) = above.split_first() else { return vec![(slots, catalog)] };
    let mut splitter = Splitter::new(&mut catalog, slots, Slot(at));
    let context =
        Context { slots, sharded: true, ..Context::plain(unix_time().as_millis() as u64) };
    while !splitter.is_ready() {
        let changes = splitter.step(&old.engine_view(), &mut catalog, context).changes;
        // Only the first cut finds stray bodies to move, so the catalog is still that of all slots.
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
