//! A replica of one partition. To follow a SET, read these in order:
//!
//! | step | where |
//! |---|---|
//! | It is admitted and queued, and its partition asks for a turn. | [`Partition::execute`], [`inbox`] |
//! | The fair queues start the turn, which tells the replica what Raft knows. | [`driver`] |
//! | The leader evaluates it into the open proposal, where its reply waits. | [`serving`], [`leader`], [`evaluation`], [`pending`] |
//! | The turn ends with the action to propose. Raft logs the entry on a majority. | [`replica`], [`driver`] |
//! | The entry comes back committed. It is applied to memory, and the reply leaves. | [`machine`], [`apply`] |
//! | A checkpoint writes it to RocksDB. | `store/dirty.rs` |
//!
//! Invariant: one turn runs at a time, and evaluation never sees an apply half done.

mod answers;
mod apply;
mod caller;
mod carve;
mod checksum;
mod chores;
mod claims;
mod driver;
pub mod dump;
mod evaluation;
mod events;
mod eviction;
mod failure;
mod follower;
mod inbox;
mod leader;
mod listeners;
mod machine;
mod pending;
mod progress;
mod proposal;
mod replica;
mod reservation;
mod roster;
mod serving;
mod sessions;
mod shared;
mod split;
#[cfg(test)]
mod tests;
mod waiters;
mod watches;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use caller::Caller;
pub use carve::carve;
use events::Event;
pub use failure::Failure;
use inbox::Inbox;
pub use machine::Machine;
use parking_lot::{Mutex, MutexGuard, RwLock};
pub use pending::CATALOG;
use replica::Replica;
use roost_proto::Batch;
use roost_proto::node::response::Outcome;
use roost_raft::Group;
use roost_runtime::time::Instant;
pub use shared::Shape;
use shared::Shared;
pub use split::{Dormant, Nursery};
use tokio::sync::{oneshot, watch};

use crate::fair::{Class, Demand, Driver, Work};
use crate::store::ReplicaStore;
use crate::tenant::Tenant;

pub enum Submitted {
    Decided(Outcome),
    Queued(oneshot::Receiver<Outcome>),
}

/// A replica, with what connects it to Raft and to the fair queues.
pub struct Partition {
    shared: Shared,
    replica: Mutex<Replica>,
    /// Present from when it is attached until it leaves its group.
    group: RwLock<Option<Arc<Group>>>,
    driver: Arc<Driver>,
    checksums: checksum::Checksums,
    /// It has been detached or is being salvaged, so its log no longer depends on what it applies.
    has_left_group: watch::Sender<bool>,
    /// What [`Partition::stored_bytes`] last found, and whether it has applied anything since.
    stored_bytes: AtomicU64,
    has_applied: AtomicBool,
    /// Requests that wait for memory.
    starved: AtomicUsize,
    /// In thousandths of an RU, since it started.
    pub work: AtomicU64,
}

impl Deref for Partition {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Partition {
    pub fn new(
        tenant: Arc<Tenant>,
        store: ReplicaStore,
        dormant: Dormant,
        driver: Arc<Driver>,
        nursery: Arc<Nursery>,
    ) -> Arc<Self> {
        let partition = Arc::new(Self {
            shared: Shared::new(tenant, store, Shape::of(&dormant.state), nursery),
            replica: Mutex::new(Replica::new(dormant)),
            group: RwLock::default(),
            driver,
            checksums: checksum::Checksums::default(),
            has_left_group: watch::Sender::new(false),
            stored_bytes: AtomicU64::new(0),
            has_applied: AtomicBool::new(true),
            starved: AtomicUsize::new(0),
            work: AtomicU64::new(0),
        });
        partition.take_up_settings();
        partition
    }

    /// The size of its keys and values, on a follower too. Blocks.
    pub fn stored_bytes(&self) -> u64 {
        let read = || eviction::size_bytes(&pending::stored_catalog(&self.store));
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
        *self.group.write() = Some(group);
        self.wake();
    }

    /// Returns once the replica has stopped and will write nothing more.
    pub async fn detach(self: &Arc<Self>) {
        self.leave_group();
        self.ask(Event::Detach).await;
    }

    /// From now on it applies a log whose end may never have committed. One that has failed tries
    /// again from what it has stored.
    pub async fn begin_salvage(self: &Arc<Self>) {
        self.leave_group();
        self.ask(Event::Salvage).await;
    }

    fn leave_group(&self) {
        *self.group.write() = None;
        self.has_left_group.send_replace(true);
    }

    pub fn has_left_group(&self) -> bool {
        *self.has_left_group.borrow()
    }

    /// Makes the replica look at its role, its settings and the clock.
    pub fn wake(self: &Arc<Self>) {
        let mut inbox = self.inbox.lock();
        inbox.has_news = true;
        self.ask_for_turn(inbox, Work::SmallApply);
    }

    /// Whether the passing of time has left it something to do. One that is taking a turn may have.
    pub fn is_due(&self, now: Instant, now_ms: u64) -> bool {
        self.replica.try_lock().is_none_or(|replica| replica.is_due(now, now_ms))
    }

    /// Before it returns, it has refused the batch or queued it.
    pub fn execute(self: &Arc<Self>, batch: Batch, now: Instant) -> Submitted {
        let class = Class::of(&batch);
        let mut inbox = self.inbox.lock();
        if let Err(throttled) = inbox.admit(&batch, now) {
            return Submitted::Decided(Outcome::Throttled(throttled));
        }
        let (answer, outcome) = oneshot::channel();
        inbox.push(class, batch, Caller::new(answer, now, self.disk_us.load(Ordering::Relaxed)));
        self.ask_for_turn(inbox, Work::Requests(class));
        Submitted::Queued(outcome)
    }

    fn send(self: &Arc<Self>, event: Event) {
        let work = event.work();
        let mut inbox = self.inbox.lock();
        inbox.events.push(event);
        self.ask_for_turn(inbox, work);
    }

    async fn ask(self: &Arc<Self>, event: impl FnOnce(oneshot::Sender<()>) -> Event) {
        let (done, finished) = oneshot::channel();
        self.send(event(done));
        let _ = finished.await;
    }

    fn ask_for_turn(self: &Arc<Self>, mut inbox: MutexGuard<Inbox>, work: Work) {
        if !inbox.announced.has(work) {
            inbox.announced |= work;
            let owner = inbox.owner;
            drop(inbox);
            self.driver.want(self.id, self.clone(), owner, Demand::from(work));
        }
    }
}
