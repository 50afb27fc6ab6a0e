//! Splitting a partition in two, without rewriting its data.
//!
//! 1. The map names a child and a slot. The leader counts the child's keys in background time slices.
//! 2. It stops taking commands, and proposes an entry that holds the split and no data.
//! 3. Each replica applies it in one batch: its own narrower slots and next epoch, and the child's
//!    first state. The parent serves again.
//! 4. The node flushes, and only then starts the child. So a split is never replayed over a child
//!    that has a log.
//!
//! Cached replies stay with the parent. A batch runs only in the epoch that it was routed by, so one
//! that has no cached reply there has not run, and its proxy can route it again.

use roost_engine::{Catalog, Context, Effects, Splitter, View};
use roost_proto::node::response::Outcome;
use roost_proto::node::{ChildPartition, Moved, ReplicaState, SplitPoint};
use roost_proto::{GroupId, MemberId, cluster};
use roost_raft::founding_state;
use roost_redis::slot::{STRIPE, Slot};
use roost_runtime::failpoint::crash_point;

use super::shared::{Descriptor, Shared};

pub enum Splitting {
    No,
    Preparing(cluster::Split, Box<Splitter>),
    Proposed,
}

impl Splitting {
    pub fn is_preparing(&self) -> bool {
        matches!(self, Self::Preparing(_, splitter) if !splitter.is_ready())
    }

    pub fn is_copying(&self) -> bool {
        matches!(self, Self::Preparing(_, splitter) if splitter.has_strays())
    }

    /// Nothing more may be written in this epoch.
    pub fn is_imminent(&self) -> bool {
        !matches!(self, Self::No) && !self.is_preparing()
    }

    pub fn observe(&mut self, effects: &mut Effects) {
        if let Self::Preparing(_, splitter) = self {
            splitter.observe(effects);
        }
    }

    pub fn step(&mut self, view: &dyn View, catalog: &mut Catalog, context: Context) -> Effects {
        match self {
            Self::Preparing(_, splitter) => splitter.step(view, catalog, context),
            _ => Effects::default(),
        }
    }

    /// Begins or abandons a split, as the map says.
    pub fn follow_intent(&mut self, partition: &Shared, catalog: &mut Catalog) {
        let Descriptor { slots, epoch } = partition.descriptor();
        let intent = partition.intent.read();
        let order =
            intent.as_ref().filter(|intent| intent.epoch == epoch).and_then(|intent| intent.split);
        let order = order.filter(|order| {
            let at = order.at_slot as u16;
            at.is_multiple_of(STRIPE) && slots.start < at && at < slots.end
        });
        *self = match (std::mem::replace(self, Self::No), order) {
            (Self::No, Some(order)) => Self::Preparing(
                order,
                Box::new(Splitter::new(catalog, slots, Slot(order.at_slot as u16))),
            ),
            (Self::Preparing(begun, splitter), order) if order != Some(begun) => {
                splitter.abandon(catalog);
                Self::No
            }
            (unchanged, _) => unchanged,
        };
    }

    /// Returns the split to propose, once its keys are counted. `catalog` keeps the parent's part.
    pub fn finish_if_ready(&mut self, catalog: &mut Catalog) -> Option<SplitPoint> {
        if self.is_imminent()
            && let Self::Preparing(order, splitter) = std::mem::replace(self, Self::Proposed)
        {
            crash_point("split-prepared");
            let child_catalog = splitter.finish(catalog).encode();
            return Some(SplitPoint { child: order.child, at_slot: order.at_slot, child_catalog });
        }
        None
    }
}

/// Narrows `parent` and gives it the next epoch. Returns the child's first state.
pub fn divide(parent: &mut ReplicaState, split: &SplitPoint) -> ReplicaState {
    let child = ReplicaState {
        applied: founding_state(voters(parent)),
        tenant: parent.tenant,
        start_slot: split.at_slot,
        end_slot: parent.end_slot,
        epoch: parent.epoch + 1,
        ..ReplicaState::default()
    };
    parent.end_slot = split.at_slot;
    parent.epoch = child.epoch;
    parent.children.push(as_child(split.child, &child));
    child
}

/// The answer to a batch that was routed by another epoch, and has not run.
pub fn misrouted(id: GroupId, state: &ReplicaState, epoch: u64) -> Outcome {
    if epoch > state.epoch {
        return Outcome::refused(None);
    }
    // Each child took the upper end of what was left.
    let children = state.children.iter().rev().filter(|child| child.epoch > epoch).copied();
    let children = std::iter::once(as_child(id, state)).chain(children).collect();
    Outcome::Moved(Moved { children, replicas: voters(state).into() })
}

fn as_child(partition: GroupId, state: &ReplicaState) -> ChildPartition {
    ChildPartition {
        partition,
        start_slot: state.start_slot,
        end_slot: state.end_slot,
        epoch: state.epoch,
    }
}

/// During a change of members, the new ones.
fn voters(state: &ReplicaState) -> &[MemberId] {
    state.applied.membership.voters.last().map_or(&[], |voters| &voters.ids)
}
