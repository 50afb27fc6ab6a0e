//! A replica of one partition, as an actor on the worker threads.
//!
//! Invariant: one turn runs at a time, and evaluation never sees an apply half done.

mod answers;
mod apply;
mod caller;
mod carve;
mod checksum;
mod chores;
mod claims;
pub mod dump;
mod evaluation;
mod eviction;
mod failure;
mod follower;
mod glance;
mod inbox;
mod leader;
mod listeners;
mod machine;
mod overlap;
mod pending;
mod progress;
mod replica;
mod sessions;
mod split;
mod waiters;
mod watches;
mod workspace;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use caller::Caller;
pub use carve::carve;
pub use failure::Failure;
use inbox::Inbox;
pub use machine::Machine;
use parking_lot::{Mutex, MutexGuard, RwLock};
use replica::{Event, Replica};
use roost_engine::Context;
use roost_proto::node::ReplicaState;
use roost_proto::node::response::Outcome;
use roost_proto::telemetry::micros;
use roost_proto::{Batch, GroupId, cluster};
use roost_raft::Group;
use roost_redis::slot::SlotRange;
pub use split::{Dormant, Nursery};
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};
pub use workspace::CATALOG;

use crate::fair::{self, Class, Demand, Job, Spent, Work, Workers};
use crate::meter;
use crate::store::{ReplicaStore, slots_of};
use crate::tenant::{Settings, Tenant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub slots: SlotRange,
    pub epoch: u64,
}

impl Shape {
    pub fn of(state: &ReplicaState) -> Self {
        Self { slots: slots_of(state), epoch: state.epoch }
    }
}

pub enum Submitted {
    Decided(Outcome),
    Queued(oneshot::Receiver<Outcome>),
}

pub struct Partition {
    pub id: GroupId,
    pub tenant: Arc<Tenant>,
    pub store: ReplicaStore,
    /// Changes only in a turn.
    shape: RwLock<Shape>,
    /// What the map says of it. A child that the map does not know yet has none.
    pub intent: RwLock<Option<cluster::Partition>>,
    inbox: Mutex<Inbox>,
    replica: Mutex<Replica>,
    checksums: checksum::Checksums,
    failure: RwLock<Option<Failure>>,
    /// It has been detached or is being salvaged, so its log no longer depends on what it applies.
    has_left_group: watch::Sender<bool>,
    /// Whether it leads, and the next two are as of its last round.
    pub is_counted: AtomicBool,
    pub keys: AtomicU64,
    pub bytes: AtomicU64,
    /// What [`Partition::stored_bytes`] last found, and whether it has applied anything since.
    stored_bytes: AtomicU64,
    has_applied: AtomicBool,
    /// In thousandths of an RU, since it started.
    pub work: AtomicU64,
    /// How long its turns have waited for files.
    disk_us: AtomicU64,
    workers: Arc<Workers>,
    nursery: Arc<Nursery>,
    runtime: Handle,
}

impl Partition {
    pub fn new(
        tenant: Arc<Tenant>,
        store: ReplicaStore,
        dormant: Dormant,
        workers: Arc<Workers>,
        nursery: Arc<Nursery>,
    ) -> Arc<Self> {
        let partition = Arc::new(Self {
            id: store.partition,
            inbox: Mutex::new(Inbox::new(tenant.clone())),
            tenant,
            store,
            shape: RwLock::new(Shape::of(&dormant.state)),
            intent: RwLock::default(),
            replica: Mutex::new(Replica::new(dormant)),
            checksums: checksum::Checksums::default(),
            failure: RwLock::default(),
            has_left_group: watch::Sender::new(false),
            is_counted: AtomicBool::new(false),
            keys: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
            stored_bytes: AtomicU64::new(0),
            has_applied: AtomicBool::new(true),
            work: AtomicU64::new(0),
            disk_us: AtomicU64::new(0),
            workers,
            nursery,
            runtime: Handle::current(),
        });
        partition.take_up_settings();
        partition
    }

    pub fn shape(&self) -> Shape {
        *self.shape.read()
    }

    /// The size of its keys and values, on a follower too. Blocks.
    pub fn stored_bytes(self: &Arc<Self>) -> u64 {
        let read = || eviction::size_bytes(&workspace::stored_catalog(&self.store));
        if self.has_applied.swap(false, Ordering::Acquire)
            && let Some(bytes) = self.guard(read)
        {
            self.stored_bytes.store(bytes, Ordering::Relaxed);
        }
        self.stored_bytes.load(Ordering::Relaxed)
    }

    pub fn take_up_settings(self: &Arc<Self>) {
        let settings = self.settings();
        self.inbox.lock().configure(&settings, Instant::now());
        self.wake();
    }

    pub fn attach(self: &Arc<Self>, group: Arc<Group>) {
        self.send(Event::Attach(group));
    }

    /// Returns once the replica has stopped and will write nothing more.
    pub async fn detach(self: &Arc<Self>) {
        self.has_left_group.send_replace(true);
        self.ask(Event::Detach).await;
    }

    pub fn has_left_group(&self) -> bool {
        *self.has_left_group.borrow()
    }

    /// From now on it applies a log whose end may never have committed. One that has failed tries
    /// again from what it has stored.
    pub async fn begin_salvage(self: &Arc<Self>) {
        self.has_left_group.send_replace(true);
        self.ask(Event::Salvage).await;
    }

    /// Makes the replica look at its role, its settings and the clock.
    pub fn wake(self: &Arc<Self>) {
        let mut inbox = self.inbox.lock();
        inbox.has_news = true;
        self.announce(inbox, Work::SmallApply.into());
    }

    /// Whether the passing of time has left it something to do. One that is taking a turn may have.
    pub fn is_due(&self, now: Instant, now_ms: u64) -> bool {
        self.replica.try_lock().is_none_or(|replica| replica.is_due(now, now_ms))
    }

    /// Before it returns, it has answered the batch, refused it or queued it.
    pub fn execute(self: &Arc<Self>, batch: Batch) -> Submitted {
        let (class, now) = (Class::of(&batch), Instant::now());
        let mut inbox = self.inbox.lock();
        if let Err(throttled) = inbox.admit(&batch, now) {
            return Submitted::Decided(Outcome::Throttled(throttled));
        }
        if class == Class::SmallRead && !inbox.has_any(class) && !self.workers.is_contended() {
            drop(inbox);
            let replies = self.glance(&batch, now);
            inbox = self.inbox.lock();
            if let Some(replies) = replies {
                inbox.settle(&batch, replies.cost());
                return Submitted::Decided(Outcome::Done(replies));
            }
        }
        let (answer, outcome) = oneshot::channel();
        inbox.push(class, batch, Caller::new(answer, now, self.disk_us.load(Ordering::Relaxed)));
        if !inbox.is_gathering(class) {
            self.announce(inbox, Work::Requests(class).into());
        }
        Submitted::Queued(outcome)
    }

    /// Books this turn's time on files since the last call, and returns it in microseconds.
    fn settle_disk_time(&self) -> u64 {
        let time_us = micros(meter::take_disk_time());
        if time_us > 0 {
            self.disk_us.fetch_add(time_us, Ordering::Relaxed);
        }
        time_us
    }

    fn settings(&self) -> Settings {
        *self.tenant.settings.read()
    }

    fn context<'a>(&self, settings: &'a Settings, now: Duration) -> Context<'a> {
        let slots = self.shape().slots;
        Context {
            owner: self.id.0,
            slots,
            // A split may be applied before the map that made the tenant sharded.
            sharded: settings.sharded || slots != SlotRange::ALL,
            default_ttls_ms: &settings.default_ttl_ms,
            max_value_bytes: self.tenant.max_value_bytes,
            ..Context::plain(now.as_millis() as u64)
        }
    }

    fn send(self: &Arc<Self>, event: Event) {
        let (work, mut inbox) = (event.work(), self.inbox.lock());
        inbox.events.push(event);
        let mut demand = Demand::from(work);
        if work == Work::SmallApply && inbox.is_gathering(Class::SmallWrite) {
            demand |= Work::Requests(Class::SmallWrite);
        }
        self.announce(inbox, demand);
    }

    async fn ask(self: &Arc<Self>, event: impl FnOnce(oneshot::Sender<()>) -> Event) {
        let (done, finished) = oneshot::channel();
        self.send(event(done));
        let _ = finished.await;
    }

    fn announce(self: &Arc<Self>, mut inbox: MutexGuard<Inbox>, demand: Demand) {
        let news = demand.without(inbox.announced);
        if news != Demand::NOTHING {
            inbox.announced |= news;
            let owner = inbox.owner;
            drop(inbox);
            self.workers.want(self.id, self.clone(), owner, news);
        }
    }
}

impl Job for Partition {
    fn take_turn(self: Arc<Self>, work: Work) -> Spent {
        let (mut replica, started) = (self.replica.lock(), Instant::now());
        let (events, has_gathered) = {
            let mut inbox = self.inbox.lock();
            // What comes during the turn is found at its end.
            (inbox.announced, inbox.has_news) = (Demand::EVERYTHING, false);
            inbox.turn = Some(progress::Turn::on_this_thread(started));
            (std::mem::take(&mut inbox.events), inbox.is_gathering(Class::SmallWrite))
        };
        let Spent { cost, mut demand } = replica.take_turn(&self, events, work, has_gathered);
        self.work.fetch_add(cost.0, Ordering::Relaxed);
        let (effort, now) = (&self.tenant.effort, Instant::now());
        effort.busy_us.fetch_add(micros(now - started), Ordering::Relaxed);
        effort.disk_reads.fetch_add(fair::disk_reads(), Ordering::Relaxed);
        self.settle_disk_time();

        let mut inbox = self.inbox.lock();
        inbox.turn = None;
        inbox.release(now, |key| replica.is_claimed(key));
        inbox.gathers_commands = replica.writes_to_gather();
        let (requests, is_overdue) = inbox.demand(replica.servable_mark(), now);
        demand = inbox.events.iter().fold(demand | requests, |demand, event| demand | event.work());
        if demand.has(Work::SmallApply) && inbox.is_gathering(Class::SmallWrite) {
            demand |= Work::Requests(Class::SmallWrite);
        }
        if inbox.has_news {
            demand |= Work::SmallApply;
        }
        inbox.announced = if is_overdue { demand | Demand::REQUESTS } else { demand };
        Spent { cost, demand }
    }
}
