//! A replica of one partition. To follow a SET, read these in order:
//!
//! | step | where |
//! |---|---|
//! | It is admitted and queued, and its partition asks the fair queues for a time slice. | [`Partition::execute`], [`inbox`] |
//! | The slice begins, and the replica is told what Raft knows. | [`driver`], [`replica`] |
//! | The replica makes sure that it still leads, and takes the request from the inbox. | `replica/serving.rs` |
//! | The leader checks that it is no retry, and runs it into the open proposal, which holds its reply. | [`leader`], `leader/evaluation.rs`, `leader/pending.rs` |
//! | The slice ends, and the proposal goes to Raft as one log entry. | [`replica`], [`driver`] |
//! | **It waits until a majority of the replicas have fsynced that entry.** | `raft/src/log/writer.rs` |
//! | The entry comes back committed. In another slice the reply leaves, and the write is applied to memory. | [`state_machine`], `replica/apply.rs` |
//! | Later a checkpoint writes it to RocksDB. No client waits for that. | `store/replica/dirty.rs` |
//!
//! The modules are in layers, and none uses one above it:
//!
//! 1. [`driver`], [`state_machine`], [`checksum`], [`dump`] and [`recovery`] connect it to the node and to Raft.
//! 2. [`replica`] is a state machine that starts no task.
//! 3. [`leader`] and [`follower`] answer requests.
//! 4. The rest is data that those share, such as [`shared`], [`inbox`] and [`events`].
//!
//! Invariant: one time slice runs at a time, and evaluation never sees an apply half done.

mod answers;
mod caller;
mod checksum;
mod driver;
pub mod dump;
mod events;
mod follower;
mod inbox;
mod leader;
mod pubsub;
mod recovery;
mod replica;
mod reservation;
mod shared;
mod split;
mod state_machine;
#[cfg(test)]
mod tests;
mod watches;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use caller::Caller;
use events::Event;
use inbox::Inbox;
use parking_lot::{Mutex, MutexGuard, RwLock};
pub use recovery::recover;
use replica::Replica;
use roost_proto::Batch;
use roost_proto::node::response::Outcome;
use roost_raft::Group;
use roost_runtime::time::Instant;
use shared::Shared;
pub use shared::{Descriptor, Failure, PendingReplicas, StoppedReplica};
pub use state_machine::Machine;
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
    /// What it has cost this node since it started, in thousandths of an RU.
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
        stopped: StoppedReplica,
        driver: Arc<Driver>,
        pending_replicas: Arc<PendingReplicas>,
    ) -> Arc<Self> {
        let partition = Arc::new(Self {
            shared: Shared::new(tenant, store, Descriptor::of(&stopped.state), pending_replicas),
            replica: Mutex::new(Replica::new(stopped)),
            group: RwLock::default(),
            driver,
            checksums: checksum::Checksums::default(),
            has_left_group: watch::Sender::new(false),
            stored_bytes: AtomicU64::new(0),
            has_applied: AtomicBool::new(true),
            starved: AtomicUsize::new(0),
            work: AtomicU64::new(0),
        });
        partition.apply_settings();
        partition
    }

    /// The size of its keys and values, on a follower too. Blocks.
    pub fn stored_bytes(&self) -> u64 {
        let read = || leader::size_bytes(&self.store.catalog());
        if self.has_applied.swap(false, Ordering::Acquire)
            && let Some(bytes) = self.guard(read)
        {
            self.stored_bytes.store(bytes, Ordering::Relaxed);
        }
        self.stored_bytes.load(Ordering::Relaxed)
    }

    pub fn apply_settings(self: &Arc<Self>) {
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

    /// For a recovery. From now on it applies a log whose end may never have committed. One that has
    /// failed tries again from what it has stored.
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
        self.ask_for_slice(inbox, Work::SmallApply);
    }

    /// Whether the passing of time has left it something to do. One that is running a time slice may
    /// have.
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
        self.ask_for_slice(inbox, Work::Requests(class));
        Submitted::Queued(outcome)
    }

    fn send(self: &Arc<Self>, event: Event) {
        let work = event.work();
        let mut inbox = self.inbox.lock();
        inbox.events.push(event);
        self.ask_for_slice(inbox, work);
    }

    async fn ask(self: &Arc<Self>, event: impl FnOnce(oneshot::Sender<()>) -> Event) {
        let (done, finished) = oneshot::channel();
        self.send(event(done));
        let _ = finished.await;
    }

    fn ask_for_slice(self: &Arc<Self>, mut inbox: MutexGuard<Inbox>, work: Work) {
        if !inbox.announced.has(work) {
            inbox.announced |= work;
            let owner = inbox.owner;
            drop(inbox);
            self.driver.want(self.id, self.clone(), owner, Demand::from(work));
        }
    }
}
