//! Evaluation: the leader runs each command once, and replicates only what it wrote.
//!
//! At most one round is in flight. Commands that arrive meanwhile run on top of it, and their writes
//! gather in the open round, which is proposed the moment that the other commits.
//!
//! Invariant: no reply leaves before everything that it saw or wrote is committed.

use std::cell::Cell;
use std::time::{Instant, SystemTime};

use roost_engine::{Catalog, Context, Layered, Reclaimer, View};
use roost_proto::node::response::Outcome;
use roost_proto::node::{DroppedRange, Replies, Round};
use roost_proto::{Batch, MemberId, RepliesBuilder};
use roost_redis::table::Keys;

use super::inbox::Request;
use super::pending::{Basis, PendingRound, Watched};
use super::sessions::{Admission, Sessions};
use super::{Partition, Settings};
use crate::store::{ReplicaStore, records};

/// A round takes no more commands once its writes and replies are this large.
const FULL_ROUND_BYTES: usize = 4 << 20;

/// A batch is cut short once its replies are this large, and the proxy sends the rest again.
const FULL_REPLY_BYTES: usize = 1 << 20;

/// Reclaiming takes a further step for this many records that clients wrote, so it keeps up.
const RECORDS_PER_RECLAIM_STEP: usize = 256;

const CATALOG: &[u8] = b"catalog";

pub struct Leader {
    pub term: u64,
    /// Requests before this mark of the inbox came while this replica certainly led.
    pub confirmed_mark: u64,
    open: PendingRound,
    in_flight: PendingRound,
    in_flight_serial: Option<u64>,
    /// With the open round, with the round in flight, and without either.
    catalog: Catalog,
    proposed_catalog: Catalog,
    committed_catalog: Catalog,
    sessions: Sessions,
    reclaimer: Reclaimer,
    /// Whether the open round has had its share of reclaiming.
    has_reclaimed: bool,
}

impl Leader {
    pub fn new(term: u64, store: &ReplicaStore) -> Self {
        let catalog = store.state().get(CATALOG).map(Catalog::decode).unwrap_or_default();
        Self {
            term,
            confirmed_mark: 0,
            open: PendingRound::default(),
            in_flight: PendingRound::default(),
            in_flight_serial: None,
            reclaimer: Reclaimer::new(&catalog, store.footprint.slots),
            has_reclaimed: false,
            sessions: Sessions::load(&store.state(), Instant::now()),
            proposed_catalog: catalog.clone(),
            committed_catalog: catalog.clone(),
            catalog,
        }
    }

    pub fn is_awaiting(&self) -> bool {
        self.in_flight_serial.is_some()
    }

    pub fn awaits(&self, serial: u64) -> bool {
        self.in_flight_serial == Some(serial)
    }

    pub fn has_room(&self) -> bool {
        self.open.data.written_bytes + self.open.waiting_bytes < FULL_ROUND_BYTES
            && self.in_flight.waiting_bytes < 2 * FULL_ROUND_BYTES
    }

    /// Keys and bytes.
    pub fn totals(&self) -> (u64, u64) {
        let tables = self.committed_catalog.tables().iter();
        tables.fold((0, 0), |(keys, bytes), table| (keys + table.keys, bytes + table.bytes))
    }

    pub fn add_check(&mut self, id: u64) {
        self.open.checks.push(id);
    }

    pub fn evaluate(&mut self, partition: &Partition, Request { batch, answer, .. }: Request) {
        let admission = batch.ticket.map(|ticket| self.sessions.admit(&ticket, Instant::now()));
        let (replies, basis) = match admission {
            None => self.run(partition, &batch),
            Some(Admission::TooLate) => return answer.send(Outcome::undecided(None)).unwrap_or(()),
            // The first attempt may be in either pending round.
            Some(Admission::Repeat(replies)) => (replies, self.newest_basis()),
            Some(Admission::First) => {
                // Recorded even if nothing was written: a late copy might find something to write.
                let (replies, _) = self.run(partition, &batch);
                batch.ticket.inspect(|ticket| self.sessions.record(ticket, replies.clone()));
                (replies, Basis::Open)
            }
        };
        match basis {
            Basis::Committed => answer.send(Outcome::Done(replies)).unwrap_or(()),
            Basis::InFlight => self.in_flight.hold(answer, replies),
            Basis::Open => self.open.hold(answer, replies),
        }
    }

    fn run(&mut self, partition: &Partition, batch: &Batch) -> (Replies, Basis) {
        let settings = *partition.settings.read();
        let context = Context {
            table: batch.table,
            protocol: batch.protocol,
            ..context(partition, &settings)
        };
        let seen = Cell::new(Basis::Committed);
        let mut replies = RepliesBuilder::default();
        for command in batch.commands.iter() {
            // The catalog is not read through the view: a command without keys may report its
            // counts, and any command depends on a pending flush or swap.
            if matches!(command.spec.keys, Keys::None) || self.is_map_pending() {
                seen.set(seen.get().max(self.newest_basis()));
            }
            let (reply, effects) = self.with_view(partition, &seen, |view, catalog, _| {
                roost_engine::execute(view, catalog, context, command)
            });
            if !effects.changes.is_empty() {
                seen.set(Basis::Open);
            }
            self.reclaimer.observe(&effects);
            self.open.data.absorb(effects.changes);
            replies.push(&reply, batch.protocol);
            if replies.size_bytes() >= FULL_REPLY_BYTES || !self.has_room() {
                break;
            }
        }
        (replies.finish(), seen.get())
    }

    fn with_view<T>(
        &mut self,
        partition: &Partition,
        seen: &Cell<Basis>,
        work: impl FnOnce(&dyn View, &mut Catalog, &mut Reclaimer) -> T,
    ) -> T {
        let stored = partition.store.engine_view();
        let layer = Layered { changes: &self.in_flight.data, below: &stored };
        let in_flight = Watched { layer, basis: Basis::InFlight, seen };
        let layer = Layered { changes: &self.open.data, below: &in_flight };
        work(&Watched { layer, basis: Basis::Open, seen }, &mut self.catalog, &mut self.reclaimer)
    }

    fn is_map_pending(&self) -> bool {
        !self.catalog.same_map(&self.proposed_catalog)
            || !self.catalog.same_map(&self.committed_catalog)
    }

    fn newest_basis(&self) -> Basis {
        if !self.open.is_empty() || self.catalog != self.proposed_catalog {
            Basis::Open
        } else if self.is_awaiting() {
            Basis::InFlight
        } else {
            Basis::Committed
        }
    }

    /// Adds expiry and collection to the open round. Returns whether to come back at once.
    pub fn do_chores(&mut self, partition: &Partition) -> bool {
        self.sessions.expire(Instant::now(), &mut self.open.state);
        if self.has_reclaimed {
            return false;
        }
        let settings = *partition.settings.read();
        let context = context(partition, &settings);
        let written = self.open.data.records.len() + self.in_flight.data.records.len();
        for _ in 0..=written / RECORDS_PER_RECLAIM_STEP {
            if !self.reclaimer.has_work(context.now_ms)
                || self.open.data.written_bytes > 2 * FULL_ROUND_BYTES
            {
                return false;
            }
            let unwatched = Cell::new(Basis::Open);
            let effects = self.with_view(partition, &unwatched, |view, catalog, reclaimer| {
                reclaimer.step(view, catalog, context)
            });
            self.has_reclaimed |= !effects.changes.is_empty();
            self.open.data.absorb(effects.changes);
        }
        !self.has_reclaimed
    }

    /// Turns the open round into an entry, if it has anything and no other is in flight.
    pub fn close_round(&mut self, serial: u64) -> Option<Round> {
        if self.is_awaiting() || self.open.is_empty() {
            return None;
        }
        self.sessions.write_out(&mut self.open.state);
        if self.catalog != self.proposed_catalog {
            self.open.state.set(CATALOG.into(), Some(self.catalog.encode()));
            self.proposed_catalog = self.catalog.clone();
        }
        self.in_flight = std::mem::take(&mut self.open);
        self.in_flight_serial = Some(serial);
        self.has_reclaimed = false;
        let dropped = std::mem::take(&mut self.in_flight.data.dropped).into_iter();
        Some(Round {
            term: self.term,
            serial,
            data: records::encode(&self.in_flight.data),
            state: records::encode(&self.in_flight.state),
            dropped: dropped
                .map(|r| DroppedRange { start: r.start.into(), end: r.end.into() })
                .collect(),
            checks: std::mem::take(&mut self.in_flight.checks),
            ..Round::default()
        })
    }

    /// The round in flight was accepted. It must be in the store before the next evaluation.
    pub fn commit(&mut self) {
        self.in_flight_serial = None;
        self.committed_catalog = self.proposed_catalog.clone();
        for (answer, replies) in std::mem::take(&mut self.in_flight).waiting {
            let _ = answer.send(Outcome::Done(replies));
        }
    }

    pub fn abandon(self, successor: Option<MemberId>) {
        for (answer, _) in self.in_flight.waiting.into_iter().chain(self.open.waiting) {
            let _ = answer.send(Outcome::undecided(successor));
        }
    }
}

fn context<'a>(partition: &Partition, settings: &'a Settings) -> Context<'a> {
    let now_ms = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64);
    Context {
        owner: partition.store.footprint.partition.0,
        slots: partition.store.footprint.slots,
        sharded: settings.sharded,
        default_ttls_ms: &settings.default_ttl_ms,
        ..Context::plain(now_ms)
    }
}
