//! A replica of one partition, as an actor on the worker threads.
//!
//! Invariant: one turn runs at a time, so evaluation never sees an apply half done.

mod checksum;
mod inbox;
mod leader;
mod listeners;
mod machine;
mod pending;
mod replica;
mod sessions;
mod waiters;
mod watches;
mod workspace;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use inbox::Inbox;
pub use machine::Machine;
use parking_lot::{Mutex, RwLock};
use replica::{Event, Replica};
use roost_proto::Batch;
use roost_proto::cluster::Tenant;
use roost_proto::node::ReplicaState;
use roost_proto::node::response::Outcome;
use roost_raft::Group;
use roost_redis::limits::TABLES;
use roost_redis::slot::{Slot, SlotRange};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::store::ReplicaStore;
use crate::workers::{Job, Workers};

/// What evaluation needs to know of the tenant.
#[derive(Clone, Copy, Default)]
struct Settings {
    sharded: bool,
    replicas: usize,
    default_ttl_ms: [Option<u64>; TABLES as usize],
}

pub struct Partition {
    store: ReplicaStore,
    pub epoch: u64,
    settings: RwLock<Settings>,
    inbox: Mutex<Inbox>,
    replica: Mutex<Replica>,
    checksums: checksum::Checksums,
    /// As of the last round that this replica led.
    pub keys: AtomicU64,
    pub bytes: AtomicU64,
    workers: Arc<Workers>,
    runtime: Handle,
}

impl Partition {
    pub fn new(
        store: ReplicaStore,
        epoch: u64,
        progress: ReplicaState,
        workers: Arc<Workers>,
    ) -> Self {
        Self {
            store,
            epoch,
            settings: RwLock::default(),
            inbox: Mutex::default(),
            replica: Mutex::new(Replica::new(progress)),
            checksums: checksum::Checksums::default(),
            keys: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
            workers,
            runtime: Handle::current(),
        }
    }

    pub fn configure(&self, tenant: &Tenant) {
        let mut settings = Settings {
            sharded: tenant.sharded,
            replicas: tenant.partitions[0].replicas.len(),
            ..Settings::default()
        };
        for table in &tenant.tables {
            settings.default_ttl_ms[table.index as usize] = table.default_ttl_ms;
        }
        *self.settings.write() = settings;
    }

    pub fn attach(self: &Arc<Self>, group: Arc<Group>) {
        self.send(Event::Attach(group));
    }

    /// Returns once the replica has stopped and will write nothing more.
    pub async fn detach(self: &Arc<Self>) {
        self.ask(Event::Detach).await;
    }

    /// Makes the replica look at its role, and at the clock.
    pub fn wake(self: &Arc<Self>) {
        self.enqueue(|_| ());
    }

    /// Queues the batch before it returns, or refuses it at once.
    pub fn execute(self: &Arc<Self>, batch: Batch) -> oneshot::Receiver<Outcome> {
        let (answer, outcome) = oneshot::channel();
        if self.owns(&batch) {
            self.enqueue(|inbox| inbox.push_request(batch, answer));
        } else {
            let _ = answer.send(Outcome::refused(None));
        }
        outcome
    }

    fn owns(&self, batch: &Batch) -> bool {
        let footprint = self.store.footprint;
        let mut keys = batch.commands.iter().flat_map(|command| command.keys());
        batch.tenant == footprint.tenant
            && (footprint.slots == SlotRange::ALL
                || keys.all(|key| footprint.slots.contains(Slot::of(key))))
    }

    fn send(self: &Arc<Self>, event: Event) {
        self.enqueue(|inbox| inbox.events.push(event));
    }

    async fn ask(self: &Arc<Self>, event: impl FnOnce(oneshot::Sender<()>) -> Event) {
        let (done, finished) = oneshot::channel();
        self.send(event(done));
        let _ = finished.await;
    }

    fn enqueue(self: &Arc<Self>, put: impl FnOnce(&mut Inbox)) {
        let mut inbox = self.inbox.lock();
        put(&mut inbox);
        inbox.has_news = true;
        if !std::mem::replace(&mut inbox.is_scheduled, true) {
            drop(inbox);
            self.workers.schedule(self.clone());
        }
    }
}

impl Job for Partition {
    fn take_turn(self: Arc<Self>) -> bool {
        let mut replica = self.replica.lock();
        let events = {
            let mut inbox = self.inbox.lock();
            inbox.has_news = false;
            std::mem::take(&mut inbox.events)
        };
        let unfinished = replica.take_turn(&self, events);
        let mut inbox = self.inbox.lock();
        inbox.is_scheduled = unfinished || inbox.has_news;
        inbox.is_scheduled
    }
}
