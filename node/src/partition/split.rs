//! Splitting a partition in two, without rewriting its data.
//!
//! 1. The map names a child and a slot. The leader counts the child's keys in background turns.
//! 2. It stops taking commands, and proposes a proposal that holds only the cut.
//! 3. Each replica applies it in one batch: its own narrower slots and next epoch, and the child's
//!    first state. The parent serves again.
//! 4. The node flushes, and only then starts the child. So a split is never replayed over a child
//!    that has a log.
//!
//! CachedReplies stay with the parent. A batch runs only in the epoch that it was routed by, so one that
//! has no receipt there has not run, and its proxy can route it again.

use std::collections::HashMap;

use parking_lot::Mutex;
use roost_engine::{Catalog, Context, Effects, Reclaimer, Splitter, View};
use roost_proto::node::response::Outcome;
use roost_proto::node::{ChildPartition, Cut, Moved, Proposal, ReplicaState};
use roost_proto::{GroupId, MemberId, cluster};
use roost_raft::founding_state;
use roost_redis::slot::{STRIPE, Slot};
use roost_runtime::failpoint::crash_point;
use tokio::sync::Notify;

use super::events::Action;
use super::leader::Leader;
use super::pending::{CATALOG, PendingWrites};
use super::replica::Replica;
use super::watches::Watches;
use super::{Shape, Shared};

/// A replica that is stored, but not running.
pub struct Dormant {
    pub state: ReplicaState,
    /// Present in a child on the node that led its parent.
    pub(super) watches: Option<Watches>,
}

impl Dormant {
    pub fn new(state: ReplicaState) -> Self {
        Self { state, watches: None }
    }

    pub fn is_born_to_lead(&self) -> bool {
        self.watches.is_some()
    }
}

/// Where replicas wait for the node to start them.
#[derive(Default)]
pub struct Nursery {
    pub dormant: Mutex<HashMap<GroupId, Dormant>>,
    /// A replica has been born, has given up slots, or has failed.
    pub changed: Notify,
}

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

    pub fn follow_intent(&mut self, partition: &Shared, catalog: &mut Catalog) {
        let Shape { slots, epoch } = partition.shape();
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

    pub fn cut_if_ready(&mut self, pending: &mut PendingWrites) {
        if self.is_imminent()
            && pending.open.data.is_empty()
            && let Self::Preparing(order, splitter) = std::mem::replace(self, Self::Proposed)
        {
            crash_point("split-prepared");
            let child_catalog = splitter.finish(&mut pending.catalog).encode();
            pending.open.cut =
                Some(Cut { child: order.child, at_slot: order.at_slot, child_catalog });
        }
    }
}

impl Leader {
    /// Those who wait are sent back, to learn of the new epoch. They keep their places.
    fn carry_on_in(&mut self, shape: Shape) {
        self.splitting = Splitting::No;
        self.reclaimer = Reclaimer::new(&self.pending.catalog, shape.slots);
        std::mem::take(&mut self.waiters).abandon(None);
        self.onlookers.listeners.release_held();
        self.roster.release_waiting();
    }
}

impl Replica {
    pub(super) fn split(&mut self, partition: &Shared, proposal: &Proposal, cut: Cut) {
        let parent = &mut self.progress;
        let child = ReplicaState {
            applied: founding_state(voters(parent)),
            last_accepted: 0,
            tenant: parent.tenant,
            start_slot: cut.at_slot,
            end_slot: parent.end_slot,
            epoch: parent.epoch + 1,
            children: Vec::new(),
            last_proposal: None,
        };
        parent.end_slot = cut.at_slot;
        parent.epoch = child.epoch;
        parent.children.push(heir(cut.child, &child));
        partition.store.split(proposal, parent, cut.child, &child, (CATALOG, &cut.child_catalog));
        crash_point("split-applied");
        tracing::info!(partition = %partition.id, child = %cut.child, slot = cut.at_slot, "split");

        // The child is listed before the parent narrows, so that its slots always have an owner.
        let watches = self.leader.as_ref().map(|leader| leader.onlookers.watches.clone());
        partition.nursery.dormant.lock().insert(cut.child, Dormant { state: child, watches });
        *partition.shape.write() = Shape::of(parent);
        partition.nursery.changed.notify_one();
        if let Some(leader) = &mut self.leader {
            leader.carry_on_in(partition.shape());
            // The child has no majority until a follower has applied this.
            self.actions.push(Action::AnnounceCommit);
        }
    }
}

/// The answer to a batch that was routed by another epoch, and has not run.
pub fn misrouted(id: GroupId, state: &ReplicaState, epoch: u64) -> Outcome {
    if epoch > state.epoch {
        return Outcome::refused(None);
    }
    // Each child took the upper end of what was left.
    let children = state.children.iter().rev().filter(|child| child.epoch > epoch).copied();
    let children = std::iter::once(heir(id, state)).chain(children).collect();
    Outcome::Moved(Moved { children, replicas: voters(state).into() })
}

fn heir(partition: GroupId, state: &ReplicaState) -> ChildPartition {
    ChildPartition {
        partition,
        start_slot: state.start_slot,
        end_slot: state.end_slot,
        epoch: state.epoch,
    }
}

/// During a change, those that it leads to.
fn voters(state: &ReplicaState) -> &[MemberId] {
    state.applied.membership.voters.last().map_or(&[], |voters| &voters.ids)
}
