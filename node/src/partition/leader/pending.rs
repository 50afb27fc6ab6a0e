//! A partition as its leader sees it: what is committed, with the writes of its proposals on top.
//!
//! Commands write into the **open** proposal. Closing that puts it in flight, on top of those that
//! already are. Proposals are numbered, and commit in that order or not at all.
//!
//! Invariant: a reply waits for the newest proposal that its command read from or wrote to.

use std::cell::Cell;
use std::collections::VecDeque;

use bytes::Bytes;
use roost_engine::{Catalog, Changes, Direction, Effects, KeyRange, Records, View};
use roost_net::MAX_MESSAGE_BYTES;
use roost_proto::MemberId;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Proposal, Published, Replies};
use roost_runtime::failpoint;

use super::proposal::PendingProposal;
use crate::partition::caller::Caller;
use crate::store::{CATALOG, ReplicaStore, records};

/// A proposal takes no more commands once its writes, messages and replies are this large.
pub const FULL_PROPOSAL_BYTES: usize = 4 << 20;

/// An entry travels in one message, behind up to a page of smaller ones. The log takes twice as much.
pub const MAX_ENTRY_BYTES: usize = MAX_MESSAGE_BYTES - (16 << 20);

/// More would only make each smaller, and a read would have more of them to look through.
const MAX_IN_FLIGHT: usize = 16;

/// With this much in flight, the time to send it outweighs the wait for an answer.
const MAX_IN_FLIGHT_BYTES: usize = 256 << 10;

/// What one command may add to a proposal, with its reply. The rest of an entry is room for a proposal
/// that was nearly full, and for the steps of background work before and after the command.
pub fn max_command_bytes() -> usize {
    if failpoint::is_planted("small-entries") { 1 << 20 } else { MAX_MESSAGE_BYTES - (128 << 20) }
}

/// A read dependency: the serial of the newest proposal that a reply must wait for. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dependency(u64);

struct InFlight {
    proposal: PendingProposal,
    /// As it will be once this commits.
    catalog: Catalog,
}

pub struct PendingWrites {
    pub open: PendingProposal,
    /// The oldest first.
    in_flight: VecDeque<InFlight>,
    /// The serial of the oldest proposal in flight, or else of the open one.
    first_serial: u64,
    /// With the writes of all proposals.
    pub catalog: Catalog,
    pub committed_catalog: Catalog,
}

impl PendingWrites {
    pub fn new(catalog: Catalog, first_serial: u64) -> Self {
        assert!(first_serial > Dependency::default().0);
        Self {
            open: PendingProposal::default(),
            in_flight: VecDeque::new(),
            first_serial,
            committed_catalog: catalog.clone(),
            catalog,
        }
    }

    pub fn on_open(&self) -> Dependency {
        Dependency(self.first_serial + self.in_flight.len() as u64)
    }

    pub fn on_newest(&self) -> Dependency {
        if !self.open.is_empty() || self.catalog != *self.proposed_catalog() {
            self.on_open()
        } else if self.in_flight.is_empty() {
            Dependency::default()
        } else {
            Dependency(self.on_open().0 - 1)
        }
    }

    pub fn is_in_flight(&self, serial: u64) -> bool {
        (self.first_serial..self.on_open().0).contains(&serial)
    }

    pub fn is_committed(&self, dependency: Dependency) -> bool {
        dependency.0 < self.first_serial
    }

    fn proposals_in_flight(&self) -> impl DoubleEndedIterator<Item = &PendingProposal> {
        self.in_flight.iter().map(|it| &it.proposal)
    }

    fn proposed_catalog(&self) -> &Catalog {
        self.in_flight.back().map_or(&self.committed_catalog, |newest| &newest.catalog)
    }

    pub fn has_room(&self) -> bool {
        let held_bytes: usize = self.proposals_in_flight().map(|it| it.held_bytes).sum();
        self.open.size_bytes() < FULL_PROPOSAL_BYTES && held_bytes < 2 * FULL_PROPOSAL_BYTES
    }

    pub fn size_bytes(&self) -> usize {
        self.open.size_bytes() + self.bytes_in_flight()
    }

    fn bytes_in_flight(&self) -> usize {
        self.proposals_in_flight().map(PendingProposal::size_bytes).sum()
    }

    /// Raises `seen` to the newest proposal that `work` reads from.
    pub fn read<T>(
        &mut self,
        store: &ReplicaStore,
        seen: &Cell<Dependency>,
        work: impl FnOnce(&dyn View, &mut Catalog) -> T,
    ) -> T {
        // If a pending write has given a table another keyspace, every read depends on that.
        let mut earlier =
            self.in_flight.iter().map(|it| &it.catalog).chain([&self.committed_catalog]);
        if !earlier.all(|it| self.catalog.same_map(it)) {
            seen.set(seen.get().max(self.on_newest()));
        }
        let view = PendingView {
            open: &self.open.data,
            in_flight: &self.in_flight,
            first_serial: self.first_serial,
            committed: &store.engine_view(),
            seen,
        };
        work(&view, &mut self.catalog)
    }

    /// Adds writes and messages to the open proposal, and says whether there were any.
    pub fn write(&mut self, effects: Effects) -> bool {
        let is_empty = effects.changes.is_empty() && effects.messages.is_empty();
        self.open.effect_bytes += effects.entry_bytes();
        self.open.data.absorb(effects.changes);
        for roost_engine::Message { channel, payload, is_sharded } in effects.messages {
            self.open.messages.push(Published { channel, payload, is_sharded });
        }
        !is_empty
    }

    /// Sends the replies now if their dependency is committed. Otherwise that proposal holds them.
    pub fn answer(&mut self, caller: Caller, replies: Replies, dependency: Dependency) {
        assert!(dependency <= self.on_open(), "nothing depends on a proposal that is yet to open");
        match dependency.0.checked_sub(self.first_serial) {
            None => caller.reply(replies),
            Some(position) => match self.in_flight.get_mut(position as usize) {
                Some(in_flight) => in_flight.proposal.hold(caller, replies),
                None => self.open.hold(caller, replies),
            },
        }
    }

    pub fn can_close(&self) -> bool {
        // What follows a split must name the next epoch.
        let is_splitting =
            self.proposals_in_flight().any(|proposal| proposal.split_point.is_some());
        !self.open.is_empty()
            && !is_splitting
            && self.in_flight.len() < MAX_IN_FLIGHT
            && self.bytes_in_flight() < MAX_IN_FLIGHT_BYTES
    }

    /// Puts the open proposal in flight, and returns its entry's contents.
    pub fn close(&mut self, store: &ReplicaStore) -> Proposal {
        debug_assert!(self.can_close());
        if self.catalog != *self.proposed_catalog() {
            self.open.state.set(CATALOG, Some(self.catalog.encode()));
        }
        let Dependency(serial) = self.on_open();
        let base_serial = (!self.in_flight.is_empty()).then(|| serial - 1);
        let mut proposal = std::mem::take(&mut self.open);
        let contents = proposal.encode(|key| {
            let in_flight = self.proposals_in_flight().rev().find_map(|it| it.data.get(key));
            in_flight.or_else(|| store.in_memory(key))?
        });
        // Most partitions never have a second one.
        self.in_flight.reserve_exact(1);
        self.in_flight.push_back(InFlight { proposal, catalog: self.catalog.clone() });
        Proposal { serial, base_serial, ..contents }
    }

    /// All the data that the oldest proposal in flight writes, as whole records.
    pub fn oldest_data(&self) -> Option<Bytes> {
        self.proposals_in_flight().next().map(|oldest| records::encode(&oldest.data))
    }

    /// The oldest proposal was accepted. Its writes must be in the store before the next read.
    pub fn commit(&mut self, serial: u64) -> PendingProposal {
        assert_eq!(serial, self.first_serial, "proposals commit in order");
        let InFlight { proposal, catalog } = self.in_flight.pop_front().expect("it is in flight");
        self.first_serial += 1;
        self.committed_catalog = catalog;
        proposal
    }

    pub fn abandon(self, successor: Option<MemberId>) {
        let proposals = self.in_flight.into_iter().map(|it| it.proposal).chain([self.open]);
        for (caller, _) in proposals.flat_map(|proposal| proposal.held) {
            caller.send(Outcome::undecided(successor));
        }
    }
}

/// Notes which proposals a read touches.
struct PendingView<'a> {
    open: &'a Changes,
    in_flight: &'a VecDeque<InFlight>,
    first_serial: u64,
    committed: &'a dyn View,
    seen: &'a Cell<Dependency>,
}

impl PendingView<'_> {
    /// The oldest first.
    fn layers(&self) -> impl DoubleEndedIterator<Item = (Dependency, &Changes)> {
        (0..self.in_flight.len() + 1).map(|position| {
            let changes = self.in_flight.get(position).map_or(self.open, |it| &it.proposal.data);
            (Dependency(self.first_serial + position as u64), changes)
        })
    }

    fn note(&self, dependency: Dependency) {
        self.seen.set(self.seen.get().max(dependency));
    }
}

impl View for PendingView<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        for (dependency, changes) in self.layers().rev() {
            if let Some(value) = changes.get(key) {
                self.note(dependency);
                return value;
            }
        }
        self.committed.get(key)
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        let mut records = self.committed.range(range, direction);
        for (dependency, changes) in self.layers() {
            if changes.within(range).next().is_some() {
                self.note(dependency);
                records = changes.lay_over(records, range, direction);
            }
        }
        records
    }
}
