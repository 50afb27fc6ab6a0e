//! All the groups of one process.

mod disks;
mod elections;
mod maintenance;
mod metrics;
mod service;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, future};
use openraft::storage::RaftStateMachine;
use parking_lot::{Mutex, RwLock};
use roost_net::Directory;
use roost_proto::GroupId;
use roost_proto::raft::Applied;
use roost_runtime::task::spawn;
use roost_runtime::time::sleep;
use tokio::sync::Semaphore;

use crate::log::{GroupLog, SharedLog};
use crate::machine::{FOUNDING_INDEX, Machine};
use crate::transport::{Contact, Transport};
use crate::types::{LogId, WireForm};
use crate::{Cycle, Group, StateMachine};

const CONCURRENT_HANDOVERS: usize = 64;

/// Groups that have not been handed over by then fail over instead.
const HANDOVERS_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Host {
    transport: Arc<Transport>,
    /// It takes no more leaderships.
    is_stopping: AtomicBool,
    allows_sleep: AtomicBool,
    log: Arc<SharedLog>,
    /// The disk has no room for some tenant, so the log keeps as little as it can.
    is_disk_full: AtomicBool,
    /// Peers that are pinged for the state of their disks, even if they share no group with this host.
    watched: Mutex<Vec<Arc<Contact>>>,
    cycles: Vec<Cycle>,
    groups: RwLock<HashMap<GroupId, Arc<Group>>>,
}

impl Host {
    pub fn new(log: SharedLog, directory: Directory) -> Arc<Self> {
        let threads = tokio::runtime::Handle::current().metrics().num_workers();
        let host = Arc::new(Self {
            transport: Arc::new(Transport::new(log.dir.clone(), directory, log.promises.clone())),
            is_stopping: false.into(),
            allows_sleep: false.into(),
            is_disk_full: false.into(),
            watched: Mutex::default(),
            cycles: (0..threads).map(|index| log.start_cycle(index)).collect(),
            log: Arc::new(log),
            groups: RwLock::default(),
        });
        maintenance::start(&host);
        let liveness = host.transport.liveness.clone();
        spawn(elections::keep_groups_led(Arc::downgrade(&host), liveness));
        host
    }

    /// Lets idle replicas free their memory.
    pub fn allow_sleep(&self) {
        self.allows_sleep.store(true, Ordering::Relaxed);
    }

    pub fn cycles(&self) -> &[Cycle] {
        &self.cycles
    }

    pub fn cycle_of(&self, id: GroupId) -> &Cycle {
        // Hashed, because placement may have given out consecutive ids in a repeating pattern.
        &self.cycles[crc32fast::hash(&id.0.to_be_bytes()) as usize % self.cycles.len()]
    }

    /// For machines that can stop all of their clocks: every read is confirmed by a majority.
    pub fn distrust_leases(&self) {
        self.transport.trusts_leases.store(false, Ordering::Relaxed);
    }

    /// Caps all the snapshots that this host sends, and apart from those all that it receives.
    /// 0, the default, is no cap. A chunk that is waiting keeps its pause, unless the cap is lifted.
    pub fn set_copy_rate(&self, bytes_per_second: u64) {
        self.transport.snapshots.set_rate(bytes_per_second);
    }

    /// Starts a replica whose state machine has come as far as `applied`. That is the default for
    /// one that is empty and waits for a snapshot. A founder that has since been removed from this
    /// host waits for one too.
    pub async fn start(
        &self,
        id: GroupId,
        machine: Arc<dyn StateMachine>,
        mut applied: Applied,
    ) -> Arc<Group> {
        let log = self.open_log(id, &applied);
        if log.has_only_a_vote() && index_of(&applied) == FOUNDING_INDEX {
            applied = Applied::default();
        }
        if applied.position.is_none() {
            log.note_if_new().await;
        }
        let has_restarted = log.vote().is_some() && applied.position.is_some();
        let machine = Machine::new(machine, applied);
        let cycle = self.cycle_of(id).clone();
        let group =
            Group::new(id, self.transport.clone(), log, machine, self.log.retention_bytes, cycle);
        group.wake().await;
        // Thousands may restart together, and most will be idle.
        if has_restarted && self.allows_sleep.load(Ordering::Relaxed) {
            group.fall_asleep();
        }
        let replaced = self.groups.write().insert(id, group.clone());
        assert!(replaced.is_none(), "group {id} was started twice");
        group.needs_tick();
        group
    }

    fn open_log(&self, id: GroupId, applied: &Applied) -> GroupLog {
        let log = GroupLog::open(self.log.clone(), id);
        if let Some(mismatch) = log.mismatch(index_of(applied)) {
            self.log.dir.give_up(mismatch);
        }
        log
    }

    /// Stops a replica if it runs, and keeps its log. Returns once its state machine has returned
    /// from its last `apply` or `install`.
    pub async fn stop(&self, id: GroupId) {
        let Some(group) = self.groups.write().remove(&id) else { return };
        group.tell_of_leaving();
        group.stop().await;
        group.machine.until_unused().await;
        group.log.flush().await;
    }

    /// Stops a replica and erases its log. It remembers enough to start again, empty, and still vote.
    pub async fn remove(&self, id: GroupId) {
        self.stop(id).await;
        GroupLog::open(self.log.clone(), id).erase_entries().await;
    }

    /// Stops a replica and erases its log and its vote, so that its id can found a new group. No
    /// member of the old group may ever reach this host again.
    pub async fn forget(&self, id: GroupId) {
        self.stop(id).await;
        GroupLog::open(self.log.clone(), id).erase().await;
    }

    /// Applies and persists every entry beyond `applied` in the log of a replica that is not
    /// running, committed or not. Returns how far that went. The replica must not start again.
    pub async fn salvage(
        &self,
        id: GroupId,
        machine: Arc<dyn StateMachine>,
        applied: Applied,
    ) -> Applied {
        assert!(self.group(id).is_none(), "group {id} must be stopped to be salvaged");
        let log = self.open_log(id, &applied);
        let Some(last) = Option::<LogId>::from_wire(applied.position) else { return applied };
        let machine = Machine::new(machine, applied);
        // Entries of an older term are what a snapshot has replaced.
        let entries = log.entries(last.index + 1..);
        let entries = entries.take_while(|entry| future::ready(entry.log_id > last));
        let entries = entries.map(|entry| Ok((entry, None))).boxed();
        let applying = machine.adapter().await.apply(entries).await;
        applying.expect("the log stops the process instead of failing a read");
        machine.inner.persist(machine.applied_index()).await;
        machine.applied()
    }

    /// Hands over every leadership that it can, the busy ones first, then stops all groups.
    pub async fn shut_down(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        let mut led = self.groups_where(|group| group.leading_term().is_some());
        led.sort_by_cached_key(|group| group.is_asleep());
        let permits = &Semaphore::new(CONCURRENT_HANDOVERS);
        let total = led.len();
        let handovers = FuturesUnordered::new();
        for group in led {
            handovers.push(async move {
                let _permit = permits.acquire().await;
                // One slow fsync can outlast a try.
                group.hand_over().await || group.hand_over().await
            });
        }
        let handed: Vec<_> = handovers.take_until(sleep(HANDOVERS_TIMEOUT)).collect().await;
        let handed = handed.into_iter().filter(|&done| done).count();
        tracing::info!("handed over {handed} of {total} leaderships");
        join_all(self.all_groups().iter().map(|group| group.stop())).await;
        self.log.sync_records().await;
    }

    pub(crate) fn group(&self, id: GroupId) -> Option<Arc<Group>> {
        self.groups.read().get(&id).cloned()
    }

    fn all_groups(&self) -> Vec<Arc<Group>> {
        self.groups_where(|_| true)
    }

    fn groups_where(&self, is_wanted: impl Fn(&Group) -> bool) -> Vec<Arc<Group>> {
        self.groups.read().values().filter(|group| is_wanted(group)).cloned().collect()
    }
}

fn index_of(applied: &Applied) -> u64 {
    applied.position.map_or(0, |position| position.index)
}
