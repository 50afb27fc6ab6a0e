//! A partition as its leader sees it: what is stored, with two rounds of writes on top.
//!
//! At most one round is in flight. Commands that arrive meanwhile run on top of it, and their writes
//! gather in the open round, which is proposed the moment that the other commits.

use std::cell::Cell;

use roost_engine::{Catalog, Changes, Effects, Layered, View};
use roost_proto::net::MAX_MESSAGE_BYTES;
use roost_proto::node::response::Outcome;
use roost_proto::node::{DroppedRange, Published, Replies, Round};
use roost_proto::{MemberId, failpoint};

use super::caller::Caller;
use super::pending::{Basis, PendingRound, Watched};
use crate::store::{ReplicaStore, records};

/// A round takes no more commands once its writes, messages and replies are this large.
pub const FULL_ROUND_BYTES: usize = 4 << 20;

/// An entry travels in one message, behind up to a page of smaller ones. The log takes twice as much.
pub const MAX_ENTRY_BYTES: usize = MAX_MESSAGE_BYTES - (16 << 20);

/// What one command may add to a round, with its reply. The rest of an entry is room for a round that
/// was nearly full, and for the steps of background work before and after the command.
pub fn max_command_bytes() -> usize {
    if failpoint::is_planted("small-entries") { 1 << 20 } else { MAX_MESSAGE_BYTES - (128 << 20) }
}

/// Bounds what traces add to the log.
const TRACES_PER_ROUND: usize = 8;

pub const CATALOG: &[u8] = b"catalog";

pub fn stored_catalog(store: &ReplicaStore) -> Catalog {
    store.state().get(CATALOG).map(Catalog::decode).unwrap_or_default()
}

pub struct Workspace {
    pub open: PendingRound,
    in_flight: PendingRound,
    pub in_flight_serial: Option<u64>,
    /// The last round that committed, until the store is known to have it.
    pub unstored: Changes,
    /// With the open round, with the round in flight, and without either.
    pub catalog: Catalog,
    proposed_catalog: Catalog,
    pub committed_catalog: Catalog,
}

impl Workspace {
    pub fn new(store: &ReplicaStore) -> Self {
        let catalog = stored_catalog(store);
        Self {
            open: PendingRound::default(),
            in_flight: PendingRound::default(),
            in_flight_serial: None,
            unstored: Changes::default(),
            proposed_catalog: catalog.clone(),
            committed_catalog: catalog.clone(),
            catalog,
        }
    }

    pub fn has_room(&self) -> bool {
        self.open.size_bytes() < FULL_ROUND_BYTES
            && self.in_flight.waiting_bytes < 2 * FULL_ROUND_BYTES
    }

    pub fn size_bytes(&self) -> usize {
        self.open.size_bytes() + self.in_flight.size_bytes()
    }

    /// The catalog, unless a table has moved in a pending round: every key depends on that.
    pub fn settled_catalog(&self) -> Option<&Catalog> {
        let earlier = [&self.proposed_catalog, &self.committed_catalog];
        earlier.into_iter().all(|it| self.catalog.same_map(it)).then_some(&self.catalog)
    }

    pub fn is_pending(&self, key: &[u8]) -> bool {
        [&self.open.data, &self.in_flight.data, &self.unstored]
            .iter()
            .any(|changes| changes.get(key).is_some())
    }

    /// Raises `seen` to the newest round that `work` reads from.
    pub fn read<T>(
        &mut self,
        store: &ReplicaStore,
        seen: &Cell<Basis>,
        work: impl FnOnce(&dyn View, &mut Catalog) -> T,
    ) -> T {
        if self.settled_catalog().is_none() {
            seen.set(seen.get().max(self.newest_basis()));
        }
        let stored = store.engine_view();
        let committed = Layered { changes: &self.unstored, below: &stored };
        let layer = Layered { changes: &self.in_flight.data, below: &committed };
        let in_flight = Watched { layer, basis: Basis::InFlight, seen };
        let layer = Layered { changes: &self.open.data, below: &in_flight };
        work(&Watched { layer, basis: Basis::Open, seen }, &mut self.catalog)
    }

    /// Adds writes and messages to the open round, and says whether there were any.
    pub fn write(&mut self, effects: Effects) -> bool {
        let is_empty = effects.changes.is_empty() && effects.messages.is_empty();
        self.open.effect_bytes += effects.entry_bytes();
        self.open.data.absorb(effects.changes);
        for roost_engine::Message { channel, payload, is_sharded } in effects.messages {
            self.open.messages.push(Published { channel, payload, is_sharded });
        }
        !is_empty
    }

    pub fn newest_basis(&self) -> Basis {
        if !self.open.is_empty() || self.catalog != self.proposed_catalog {
            Basis::Open
        } else if self.in_flight_serial.is_some() {
            Basis::InFlight
        } else {
            Basis::Committed
        }
    }

    /// Sends the replies once what they rest on is committed.
    pub fn answer(&mut self, caller: Caller, replies: Replies, basis: Basis) {
        match basis {
            Basis::Committed => caller.reply(replies),
            Basis::InFlight => self.in_flight.hold(caller, replies),
            Basis::Open => self.open.hold(caller, replies),
        }
    }

    pub fn can_close(&self) -> bool {
        self.in_flight_serial.is_none() && !self.open.is_empty()
    }

    /// Puts the open round in flight, and returns its entry's contents.
    pub fn close(&mut self, serial: u64) -> Round {
        if self.catalog != self.proposed_catalog {
            self.open.state.set(CATALOG.into(), Some(self.catalog.encode()));
            self.proposed_catalog = self.catalog.clone();
        }
        self.in_flight = std::mem::take(&mut self.open);
        self.in_flight_serial = Some(serial);
        let dropped = std::mem::take(&mut self.in_flight.data.dropped).into_iter();
        let traces = self.in_flight.waiting.iter().filter_map(|(caller, _)| caller.commit_trace());
        Round {
            serial,
            traces: traces.take(TRACES_PER_ROUND).collect(),
            data: records::encode(&self.in_flight.data),
            state: records::encode(&self.in_flight.state),
            dropped: dropped
                .map(|r| DroppedRange { start: r.start.into(), end: r.end.into() })
                .collect(),
            checks: std::mem::take(&mut self.in_flight.checks),
            messages: std::mem::take(&mut self.in_flight.messages),
            cut: self.in_flight.cut.take(),
            ..Round::default()
        }
    }

    /// The round in flight was accepted, and the one before must be in the store. Returns the replies
    /// that waited for it.
    pub fn commit(&mut self) -> Vec<(Caller, Replies)> {
        self.in_flight_serial = None;
        self.committed_catalog = self.proposed_catalog.clone();
        let PendingRound { data, waiting, .. } = std::mem::take(&mut self.in_flight);
        self.unstored = data;
        waiting
    }

    pub fn abandon(self, successor: Option<MemberId>) {
        for (caller, _) in self.in_flight.waiting.into_iter().chain(self.open.waiting) {
            caller.send(Outcome::undecided(successor));
        }
    }
}
