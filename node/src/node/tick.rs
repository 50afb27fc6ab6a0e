//! What a node does by the clock: it reports on its replicas, moves their voters and leaders toward
//! the map, and watches its disk. A replica that sleeps, and is as the map wants, costs nearly nothing.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use roost_member::agent::Agent;
use roost_proto::meta::ReplicaReport;
use roost_proto::{GroupId, MemberId, TenantId, cluster};
use roost_raft::Group;
use roost_runtime::clock::unix_ms;
use roost_runtime::task::spawn;
use roost_runtime::thread;
use roost_runtime::time::{Instant, next_tick};
use tokio::sync::Semaphore;

use super::Node;
use crate::disk::Space;
use crate::partition::Partition;

const TICK: Duration = Duration::from_millis(200);

/// Every replica is looked at once in this many ticks. In between, only those that are active.
const TICKS_PER_SCAN: u32 = 20;
const PRESSURE_INTERVAL: Duration = Duration::from_millis(100);
const IDLE_PRESSURE_INTERVAL: Duration = Duration::from_millis(500);

/// A node that has just returned must show that it stays before it is given leaders back.
const PROBATION: Duration = Duration::from_secs(3);
const CONCURRENT_HANDOVERS: usize = 16;

/// The replicas that the next tick looks at: those that are awake, differ from the map or from their
/// last report, or will soon have background work.
pub type ActiveReplicas = Mutex<HashSet<GroupId>>;

/// A replica with its Raft group, and what the node last reported of it.
pub struct RunningReplica {
    pub partition: Arc<Partition>,
    pub group: Arc<Group>,
    agent: Arc<Agent>,
    active: Arc<ActiveReplicas>,
    /// A change of voters or of leader is under way.
    is_changing: AtomicBool,
    preferred_ready_since: Mutex<Option<Instant>>,
    /// `None` once it has stopped.
    last_report: Mutex<Option<ReplicaReport>>,
}

impl RunningReplica {
    pub fn start(
        partition: Arc<Partition>,
        group: Arc<Group>,
        agent: Arc<Agent>,
        active: Arc<ActiveReplicas>,
    ) -> Arc<Self> {
        let replica = Arc::new(Self {
            partition,
            group,
            agent,
            active,
            is_changing: false.into(),
            preferred_ready_since: Mutex::default(),
            last_report: Mutex::new(Some(ReplicaReport::default())),
        });
        let weak = Arc::downgrade(&replica);
        replica.group.on_role_change(move || {
            if let Some(replica) = weak.upgrade() {
                replica.partition.wake();
                replica.needs_tick();
                replica.report();
            }
        });
        replica
    }

    /// Returns once it will write and report nothing more.
    pub async fn stop(&self) {
        self.partition.detach().await;
        *self.last_report.lock() = None;
    }

    pub fn needs_tick(&self) {
        self.active.lock().insert(self.partition.id);
    }

    fn report(&self) -> Option<ReplicaReport> {
        let mut last = self.last_report.lock();
        let last = last.as_mut()?;
        let partition = &self.partition;
        let progress = self.group.progress();
        let descriptor = partition.descriptor();
        let failure = partition.failure().map(|failure| failure.reason);
        let report = ReplicaReport {
            partition: partition.id,
            term: progress.term,
            leading: failure.is_none() && self.group.leading_term() == Some(progress.term),
            applied_index: progress.applied_index,
            purged_index: progress.purged_index,
            caught_up: progress.caught_up,
            is_uncounted: Some(!partition.is_counted.load(Ordering::Acquire)),
            keys: partition.keys.load(Ordering::Relaxed),
            bytes: partition.bytes.load(Ordering::Relaxed),
            tenant: partition.tenant.id,
            epoch: descriptor.epoch,
            start_slot: descriptor.slots.start.into(),
            end_slot: descriptor.slots.end.into(),
            voters: progress.voters,
            learners: progress.learners,
            members_settled: progress.members_settled,
            last_index: progress.last_index,
            work: partition.work.load(Ordering::Relaxed),
            received_bytes: progress.received_bytes,
            failure,
        };
        if report != *last {
            self.agent.set_replica(report.clone());
            let role = |it: &ReplicaReport| (it.term, it.leading, it.epoch, it.members_settled);
            if role(&report) != role(last)
                || report.caught_up != last.caught_up
                || report.failure != last.failure
            {
                self.agent.report_now();
            }
            last.clone_from(&report);
        }
        Some(report)
    }

    fn tick(self: &Arc<Self>, me: MemberId, handovers: &Arc<Semaphore>, now: Instant) {
        let Some(report) = self.report() else { return };
        let intent = self.partition.intent.read();
        let Some(intent) = (if report.leading { intent.as_ref() } else { None }) else {
            *self.preferred_ready_since.lock() = None;
            return;
        };
        if !has_members(&report, intent) {
            let group = self.group.clone();
            let wanted = intent.replicas.clone();
            self.change(async move { group.move_toward(&wanted).await });
        } else if let Some(&preferred) = intent.replicas.first().filter(|&&first| first != me) {
            let mut since = self.preferred_ready_since.lock();
            *since = report.caught_up.contains(&preferred).then(|| since.unwrap_or(now));
            // A new leader would have to count the keys again.
            let is_due =
                since.is_some_and(|since| now - since >= PROBATION) && intent.split.is_none();
            if is_due && let Ok(permit) = handovers.clone().try_acquire_owned() {
                *since = None;
                let group = self.group.clone();
                self.change(async move {
                    let _permit = permit;
                    group.hand_over_to(preferred).await;
                });
            }
        } else {
            return;
        }
        self.needs_tick();
    }

    fn change(self: &Arc<Self>, step: impl Future<Output = ()> + Send + 'static) {
        if !self.is_changing.swap(true, Ordering::Relaxed) {
            let replica = self.clone();
            spawn(async move {
                step.await;
                replica.is_changing.store(false, Ordering::Relaxed);
            });
        }
    }
}

fn has_members(report: &ReplicaReport, intent: &cluster::Partition) -> bool {
    report.members_settled
        && report.learners.is_empty()
        && report.voters.len() == intent.replicas.len()
        && report.voters.iter().all(|voter| intent.replicas.contains(voter))
}

impl Node {
    pub(super) fn start_background_tasks(self: &Arc<Self>) -> io::Result<()> {
        let scrubber = self.clone();
        thread::spawn("scrub", move || scrubber.keep_scrubbing())?;
        spawn(self.clone().keep_repairing());
        spawn(self.clone().keep_ticking());
        spawn(self.clone().follow_allowances());
        let node = self.clone();
        spawn(async move {
            loop {
                node.pending.changed.notified().await;
                node.clone().reconcile().await;
            }
        });
        let node = self.clone();
        let watch_disk = move || loop {
            let pressure = node.store().map(|store| store.pressure());
            let is_limited = pressure.is_some_and(|it| node.queues.adjust_write_limit(it));
            let is_busy = is_limited | node.check_disk();
            thread::sleep(if is_busy { PRESSURE_INTERVAL } else { IDLE_PRESSURE_INTERVAL });
        };
        thread::spawn("disk-watch", watch_disk).map(drop)
    }

    /// Returns whether its free space is changing. Blocks.
    fn check_disk(&self) -> bool {
        let before = self.disk.space();
        self.disk.measure();
        let space = self.disk.space();
        let over_share = self.tenants_over_share();
        let is_short = |space: Space| space.is_short || !over_share.is_empty();
        if let Some(store) = self.store() {
            store.note_space(space.map(|it| Space { is_short: is_short(it), ..it }));
        }
        let is_full = space.is_some_and(|space| space.is_full());
        self.host.set_disk_full(is_full, over_share);
        *self.disk.full_peers.write() = self.host.peers_with_full_disks();
        space != before
    }

    /// Sorted. Blocks.
    fn tenants_over_share(&self) -> Vec<TenantId> {
        let mut stored = HashMap::<TenantId, u64>::new();
        if self.disk.is_nearly_low() {
            for RunningReplica { partition, .. } in self.all_replicas().iter().map(Arc::as_ref) {
                *stored.entry(partition.tenant.id).or_default() += partition.stored_bytes();
            }
        }
        let tenants = self.tenants.read();
        let over_share = tenants
            .values()
            .filter(|tenant| tenant.note_disk_bytes(stored.get(&tenant.id).copied().unwrap_or(0)));
        let mut ids: Vec<_> = over_share.map(|tenant| tenant.id).collect();
        ids.sort_unstable();
        ids
    }

    async fn keep_ticking(self: Arc<Self>) {
        let handovers = Arc::new(Semaphore::new(CONCURRENT_HANDOVERS));
        for tick in (0..TICKS_PER_SCAN).cycle() {
            next_tick(TICK).await;
            let now = Instant::now();
            let now_ms = unix_ms();
            let replicas = self.replicas.read();
            let period = TICK * TICKS_PER_SCAN;
            let will_be_due = |replica: &RunningReplica| {
                replica.partition.is_due(now + period, now_ms + period.as_millis() as u64)
                    || replica.partition.tenant.report(now).is_some()
            };
            let mut active = std::mem::take(&mut *self.active.lock());
            if tick == 0 {
                active.extend(replicas.iter().filter(|(_, it)| will_be_due(it)).map(|(&id, _)| id));
            }
            let mut reports = BTreeMap::new();
            for replica in active.iter().filter_map(|id| replicas.get(id)) {
                let partition = &replica.partition;
                if partition.is_due(now, now_ms) {
                    partition.wake();
                }
                replica.tick(self.me, &handovers, now);
                reports.entry(partition.tenant.id).or_insert_with(|| partition.tenant.report(now));
                if !replica.group.is_asleep() || will_be_due(replica) {
                    replica.needs_tick();
                }
            }
            *self.tenant_reports.lock() = reports.into_values().flatten().collect();
        }
    }

    async fn follow_allowances(self: Arc<Self>) {
        let mut allowances = self.agent.allowances();
        loop {
            let latest = allowances.borrow_and_update().clone();
            for storage in &latest.storage {
                let Some(tenant) = self.tenants.read().get(&storage.tenant).cloned() else {
                    continue;
                };
                let limit = tenant.settings.read().storage_bytes;
                tenant.storage.lock().learn(storage);
                // Partitions that nobody writes to must shed their part too.
                if limit.is_some_and(|limit| storage.bytes > limit) {
                    let replicas =
                        storage.partitions.iter().filter_map(|it| self.replica(it.partition));
                    replicas.for_each(|replica| replica.partition.wake());
                }
            }
            let _ = allowances.changed().await;
        }
    }
}
