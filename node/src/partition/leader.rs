//! Evaluation: the leader runs each command once, and replicates only what it wrote.
//!
//! Invariant: no reply leaves before everything that it saw or wrote is committed.

use std::cell::Cell;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use roost_engine::{Audience, Context, Effects, Reclaimer};
use roost_proto::node::request::Purpose;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Blocked, Replies, Round};
use roost_proto::{Batch, MemberId, RepliesBuilder, RequestUnits};
use roost_redis::Subscription;
use roost_redis::table::Keys;
use tokio::sync::oneshot;

use super::inbox::Request;
use super::listeners::{Backlog, Listeners};
use super::pending::Basis;
use super::sessions::{Admission, Sessions};
use super::waiters::Waiters;
use super::watches::Watches;
use super::workspace::{FULL_ROUND_BYTES, Workspace};
use super::{Partition, Settings};
use crate::store::ReplicaStore;

/// A batch is cut short once its replies are this large, and the proxy sends the rest again.
const FULL_REPLY_BYTES: usize = 1 << 20;

/// It is also cut short after this long, so that a pipeline of slow commands lets others in.
const FULL_BATCH_TIME: Duration = Duration::from_millis(50);

/// Reclaiming takes a further step for this many records that clients wrote, so it keeps up.
const RECORDS_PER_RECLAIM_STEP: usize = 256;

const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Onlookers {
    watches: Watches,
    listeners: Listeners,
}

pub struct Leader {
    pub term: u64,
    /// Requests before this mark of the inbox came while this replica certainly led.
    pub confirmed_mark: u64,
    pub workspace: Workspace,
    sessions: Sessions,
    onlookers: Onlookers,
    waiters: Waiters,
    reclaimer: Reclaimer,
    /// Whether the open round has had its share of reclaiming.
    has_reclaimed: bool,
    last_sweep: Instant,
}

impl Leader {
    pub fn new(term: u64, store: &ReplicaStore) -> Self {
        let workspace = Workspace::new(store);
        Self {
            term,
            confirmed_mark: 0,
            sessions: Sessions::load(&store.state(), Instant::now()),
            onlookers: Onlookers::default(),
            waiters: Waiters::default(),
            reclaimer: Reclaimer::new(&workspace.catalog, store.footprint.slots),
            has_reclaimed: false,
            last_sweep: Instant::now(),
            workspace,
        }
    }

    pub fn awaits(&self, serial: u64) -> bool {
        self.workspace.in_flight_serial == Some(serial)
    }

    /// Keys and bytes.
    pub fn totals(&self) -> (u64, u64) {
        let tables = self.workspace.committed_catalog.tables().iter();
        tables.fold((0, 0), |(keys, bytes), table| (keys + table.keys, bytes + table.bytes))
    }

    pub fn evaluate(
        &mut self,
        partition: &Partition,
        Request { batch, answer, .. }: Request,
        backlog: &Backlog,
    ) {
        match batch.purpose.as_deref() {
            None => self.run_once(partition, &batch, answer),
            Some(Purpose::Resume(waiter)) => {
                self.waiters.remove(*waiter);
                self.run_once(partition, &batch, answer);
            }
            Some(Purpose::Wait(wait)) => self.waiters.add(&batch, wait, answer),
            Some(Purpose::Cancel(waiter)) => {
                self.waiters.remove(*waiter);
                let _ = answer.send(Outcome::acknowledged());
            }
            Some(Purpose::Listen(listen)) => {
                self.onlookers.listeners.listen(listen, answer, backlog, Instant::now())
            }
        }
        self.wake_waiters(partition);
    }

    fn run_once(&mut self, partition: &Partition, batch: &Batch, answer: oneshot::Sender<Outcome>) {
        let (replies, basis) = match batch
            .ticket
            .map(|ticket| self.sessions.admit(&ticket, Instant::now()))
        {
            None => self.run(partition, batch),
            Some(Admission::TooLate) => return answer.send(Outcome::undecided(None)).unwrap_or(()),
            // The first attempt may be in either pending round.
            Some(Admission::Repeat(replies)) => (replies, self.workspace.newest_basis()),
            Some(Admission::First) => {
                // Recorded even if nothing was written: a late copy might find something to write.
                let (replies, _) = self.run(partition, batch);
                batch.ticket.inspect(|ticket| self.sessions.record(ticket, replies.clone()));
                (replies, Basis::Open)
            }
        };
        self.workspace.answer(answer, replies, basis);
    }

    fn run(&mut self, partition: &Partition, batch: &Batch) -> (Replies, Basis) {
        let (settings, now) = (*partition.settings.read(), unix_time());
        let (seen, started) = (Cell::new(Basis::Committed), Instant::now());
        let (mut replies, mut blocked, mut costs) = (RepliesBuilder::default(), None, Vec::new());
        for command in batch.commands.iter() {
            // A command without keys may report the catalog's counts.
            if matches!(command.spec.keys, Keys::None) {
                seen.set(seen.get().max(self.workspace.newest_basis()));
            }
            let context = Context {
                table: batch.table,
                protocol: batch.protocol,
                tracks_keys: self.tracks_keys(),
                has_waited: batch.purpose.is_some(),
                audience: &self.onlookers,
                ..context(partition, &settings, now)
            };
            let (reply, mut effects) =
                self.workspace.read(&partition.store, &seen, |view, catalog| {
                    roost_engine::execute(view, catalog, context, command)
                });
            let written_bytes = effects.changes.written_bytes;
            costs.push(match written_bytes {
                0 => RequestUnits::for_read(effects.read_bytes, effects.read_bytes.max(1)).0,
                _ => RequestUnits::for_write(written_bytes, settings.replicas).0,
            });
            blocked = effects.blocked.take().map(|blocked| to_wire(blocked, now));
            self.reclaimer.observe(&effects);
            if self.write(effects) {
                seen.set(Basis::Open);
            }
            replies.push(&reply, batch.protocol);
            if blocked.is_some()
                || replies.size_bytes() >= FULL_REPLY_BYTES
                || started.elapsed() > FULL_BATCH_TIME
                || !self.workspace.has_room()
            {
                break;
            }
        }
        (Replies { blocked, costs, ..replies.finish() }, seen.get())
    }

    fn tracks_keys(&self) -> bool {
        !self.waiters.is_empty() || !self.onlookers.watches.is_empty()
    }

    fn write(&mut self, mut effects: Effects) -> bool {
        self.onlookers.watches.observe(&mut effects);
        self.waiters.observe(&effects);
        self.workspace.write(effects)
    }

    fn wake_waiters(&mut self, partition: &Partition) {
        if self.waiters.is_stirred() {
            let settings = *partition.settings.read();
            self.workspace.read(&partition.store, &Cell::new(Basis::Open), |view, catalog| {
                self.waiters.wake(view, catalog, context(partition, &settings, unix_time()));
            });
        }
    }

    /// Does what no request asks for. Returns whether to come back at once.
    pub fn do_chores(&mut self, partition: &Partition, backlog: &Backlog) -> bool {
        let now = Instant::now();
        let is_sweep_due = now - self.last_sweep > SWEEP_INTERVAL;
        if is_sweep_due {
            self.last_sweep = now;
            self.sessions.expire(now, &mut self.workspace.open.state);
        }
        self.waiters.sweep(now, is_sweep_due);
        self.onlookers.listeners.deliver(backlog, now);
        let is_unfinished = !self.has_reclaimed && self.reclaim(partition);
        self.wake_waiters(partition);
        is_unfinished
    }

    /// Adds expiry and collection to the open round. Returns whether it has more to look through
    /// and no round of its own to wait for.
    fn reclaim(&mut self, partition: &Partition) -> bool {
        let settings = *partition.settings.read();
        let context = Context {
            tracks_keys: self.tracks_keys(),
            ..context(partition, &settings, unix_time())
        };
        for _ in 0..=self.workspace.pending_records() / RECORDS_PER_RECLAIM_STEP {
            if !self.reclaimer.has_work(context.now_ms)
                || self.workspace.open.data.written_bytes > 2 * FULL_ROUND_BYTES
            {
                return false;
            }
            let effects =
                self.workspace.read(&partition.store, &Cell::new(Basis::Open), |view, catalog| {
                    self.reclaimer.step(view, catalog, context)
                });
            self.has_reclaimed |= self.write(effects);
        }
        !self.has_reclaimed
    }

    /// Turns the open round into an entry, if it has anything and no other is in flight.
    pub fn close_round(&mut self, serial: u64) -> Option<Round> {
        self.workspace.can_close().then(|| {
            self.sessions.write_out(&mut self.workspace.open.state);
            self.has_reclaimed = false;
            Round { term: self.term, ..self.workspace.close(serial) }
        })
    }

    pub fn abandon(self, successor: Option<MemberId>) {
        self.workspace.abandon(successor);
        self.waiters.abandon(successor);
        self.onlookers.listeners.abandon(successor);
    }
}

impl Audience for Onlookers {
    fn watch_token(&self, table: u8, key: &[u8]) -> Option<u64> {
        self.watches.token(table, key)
    }

    fn subscriptions(&self, kind: Subscription, visit: &mut dyn FnMut(&Bytes, u64)) {
        self.listeners.counts(kind).flatten().for_each(|(name, &count)| visit(name, count));
    }

    fn subscribers(&self, kind: Subscription, name: &[u8]) -> u64 {
        self.listeners.counts(kind).filter_map(|counts| counts.get(name)).sum()
    }
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn context<'a>(partition: &Partition, settings: &'a Settings, now: Duration) -> Context<'a> {
    let footprint = partition.store.footprint;
    Context {
        owner: footprint.partition.0,
        slots: footprint.slots,
        sharded: settings.sharded,
        default_ttls_ms: &settings.default_ttl_ms,
        ..Context::plain(now.as_millis() as u64)
    }
}

fn to_wire(blocked: roost_engine::Blocked, now: Duration) -> Blocked {
    Blocked {
        keys: blocked.keys,
        timeout_ms: blocked
            .timeout
            .map(|timeout| timeout.as_millis().try_into().unwrap_or(u64::MAX)),
        retry_args: blocked.retry_args.unwrap_or_default(),
        takes_any: blocked.takes_any,
        since_us: now.as_micros() as u64,
    }
}
