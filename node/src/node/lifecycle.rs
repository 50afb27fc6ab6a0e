//! Starts, stops and removes replicas.
//!
//! Invariants:
//! - A replica that is stored runs until it fails, or the map holds an explicit removal with a newer epoch.
//! - On a node, a slot has one owning replica. One that would overlap another waits.
//! - A replica's first state is flushed before its group starts, so its log never lacks a base.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt, stream};
use roost_proto::cluster::{ClusterMap, Removal};
use roost_proto::node::{Proposal, ReplicaState};
use roost_proto::{GroupId, TenantId, cluster};
use roost_raft::founding_state;
use roost_redis::slot::SlotRange;
use roost_runtime::failpoint::crash_point;
use roost_runtime::task::{blocking, spawn_blocking};

use super::tick::RunningReplica;
use super::{Config, Node};
use crate::partition::{Descriptor, Machine, Partition, StoppedReplica, recover};
use crate::store::{ReplicaStore, slots_of};
use crate::tenant::{Settings, Tenant};

/// Replicas that start together share their fsyncs.
const CONCURRENT_STARTS: usize = 32;

#[derive(Default)]
pub struct Lifecycle {
    pub is_stopping: bool,
    /// The removals in the map that are done, by group and map version.
    removed: HashSet<(GroupId, u64)>,
}

impl Node {
    pub(super) async fn reconcile(self: Arc<Self>) {
        let mut lifecycle = self.lifecycle.lock().await;
        if lifecycle.is_stopping {
            return;
        }
        self.stop_failed().await;
        let map = self.agent.map();
        self.directory.learn(&map.members);
        let mut removed = HashSet::new();
        for removal in map.removals.iter().filter(|removal| removal.node == self.me) {
            let key = (removal.partition.id, removal.version);
            self.remove(removal, lifecycle.removed.contains(&key)).await;
            removed.insert(key);
        }
        lifecycle.removed = removed;

        // The children of later splits wait for the next pass, and keep their slots till then.
        let stored = self.pending.stopped.lock().drain().collect();
        self.start_all(&map, stored).await;

        let mut replicas = Vec::new();
        for (tenant, intent) in map.partitions().filter(|(_, it)| it.replicas.contains(&self.me)) {
            if self.replica(intent.id).is_none() {
                replicas.extend(self.create(tenant, intent).await.map(|it| (intent.id, it)));
            }
        }
        self.start_all(&map, replicas).await;
        self.configure(&map);

        // A replica that is leaving still stores every write.
        let shared = map.partitions().filter(|(_, it)| it.holders().any(|node| node == self.me));
        let peers = shared.flat_map(|(_, it)| it.holders()).filter(|&peer| peer != self.me);
        self.host.watch_disks_of(peers.collect());
    }

    /// They stay listed, so that they are reported and keep their slots until they are removed.
    async fn stop_failed(&self) {
        let is_due = |replica: &&Arc<RunningReplica>| {
            replica.partition.has_failed() && !replica.partition.has_left_group()
        };
        let failed: Vec<_> = self.replicas.read().values().filter(is_due).cloned().collect();
        let stop = |replica: Arc<RunningReplica>| async move {
            replica.needs_tick();
            replica.partition.wake();
            replica.group.hand_over().await;
            self.host.stop(replica.partition.id).await;
            replica.partition.detach().await;
            self.findings.changed.notify_one();
        };
        join_all(failed.into_iter().map(stop)).await;
    }

    fn configure(&self, map: &ClusterMap) {
        let replicas = self.all_replicas();
        let mut changed = HashSet::new();
        self.tenants.write().retain(|&id, tenant| {
            if let Some(intent) = map.tenant(id) {
                let settings = Settings::new(intent, &self.config.without);
                if std::mem::replace(&mut *tenant.settings.write(), settings) != settings {
                    changed.insert(id);
                }
            }
            let is_gone = Arc::strong_count(tenant) == 1;
            if is_gone {
                self.queues.forget(id);
            }
            !is_gone
        });
        for replica in replicas {
            let partition = &replica.partition;
            let intent = map.tenant(partition.tenant.id).and_then(|tenant| {
                let slot = u32::from(partition.descriptor().slots.start);
                let position = tenant.partitions.partition_point(|it| it.start_slot < slot);
                tenant.partitions.get(position).filter(|it| it.id == partition.id)
            });
            if partition.intent.read().as_ref() != intent {
                *partition.intent.write() = intent.cloned();
                replica.needs_tick();
                // So that the flush between the split and the child's start has little to write.
                if intent.is_some_and(|intent| intent.split.is_some()) {
                    let store = self.store();
                    spawn_blocking(move || store.inspect(|it| it.flush()).map(drop));
                }
            } else if !changed.contains(&partition.tenant.id) {
                continue;
            }
            partition.apply_settings();
        }
    }

    /// Prepares a replica that the map wants here and that is not stored. `None` if it must wait.
    async fn create(
        &self,
        tenant: &cluster::Tenant,
        intent: &cluster::Partition,
    ) -> Option<StoppedReplica> {
        let is_founder = intent.founders.contains(&self.me);
        let state = self.first_state(tenant.id, intent);
        let store = self.replica_store(tenant.id, intent.id);
        if is_founder && let Some(old) = intent.recovered_from {
            // All the children of a survivor are made at once, when the first is wanted.
            if blocking(move || store.progress()).await.is_none() {
                self.recover_from(tenant, old).await?;
            }
        } else if self.owns_any(tenant.id, intent.slots()) {
            return None;
        } else if is_founder {
            let first = state.clone();
            blocking(move || store.apply_and_checkpoint(&Proposal::default(), &first)).await;
        }
        let leads_first = intent.founders.first() == Some(&self.me);
        Some(StoppedReplica { state, leads_first, watches: None })
    }

    fn first_state(&self, tenant: TenantId, intent: &cluster::Partition) -> ReplicaState {
        let mut state = ReplicaState {
            tenant,
            start_slot: intent.start_slot,
            end_slot: intent.end_slot,
            epoch: intent.epoch,
            ..ReplicaState::default()
        };
        if intent.founders.contains(&self.me) {
            state.applied = founding_state(&intent.founders);
        }
        state
    }

    /// Turns the replica of a partition that lost its majority into the first replica of each child.
    async fn recover_from(&self, tenant: &cluster::Tenant, old: GroupId) -> Option<()> {
        let is_child = |it: &&cluster::Partition| {
            it.recovered_from == Some(old) && it.founders.contains(&self.me)
        };
        let children = tenant.partitions.iter().filter(is_child);
        let children = Vec::from_iter(children.map(|it| (it.id, self.first_state(tenant.id, it))));
        let Some(replica) = self.replicas.write().remove(&old) else {
            tracing::error!(partition = %old, "cannot recover a partition that is not here");
            return None;
        };
        let partition = replica.partition.clone();
        self.host.stop(old).await;
        partition.begin_salvage().await;
        let reader = partition.store.clone();
        let applied = blocking(move || reader.progress()).await.unwrap_or_default().applied;
        self.host.salvage(old, Arc::new(Machine(partition.clone())), applied).await;
        replica.stop().await;
        blocking(move || recover(&partition.store, &children)).await;
        self.host.remove(old).await;
        self.agent.remove_replica(old);
        Some(())
    }

    /// A parent lists its child before it narrows, so the running replicas are looked at first.
    fn owns_any(&self, tenant: TenantId, slots: SlotRange) -> bool {
        let overlaps = |other: SlotRange| other.start < slots.end && slots.start < other.end;
        let is_running = |replica: &Arc<RunningReplica>| {
            replica.partition.tenant.id == tenant && overlaps(replica.partition.descriptor().slots)
        };
        let is_stopped =
            |it: &StoppedReplica| it.state.tenant == tenant && overlaps(slots_of(&it.state));
        self.replicas.read().values().any(is_running)
            || self.pending.stopped.lock().values().any(is_stopped)
    }

    async fn start_all(
        self: &Arc<Self>,
        map: &ClusterMap,
        replicas: Vec<(GroupId, StoppedReplica)>,
    ) {
        if replicas.iter().any(|(_, stopped)| stopped.state.applied.position.is_some()) {
            self.flush().await;
        }
        let starts: Vec<_> =
            replicas.into_iter().map(|(id, it)| self.start_replica(map, id, it)).collect();
        stream::iter(starts).buffer_unordered(CONCURRENT_STARTS).count().boxed().await;
    }

    async fn start_replica(
        self: &Arc<Self>,
        map: &ClusterMap,
        id: GroupId,
        stopped: StoppedReplica,
    ) {
        let leads_first = stopped.leads_first;
        let tenant = stopped.state.tenant;
        let applied = stopped.state.applied.clone();
        if stopped.watches.is_some() {
            crash_point("split-flushed");
        }
        let store = self.replica_store(tenant, id);
        let driver = self.queues.driver_of(self.host.cycle_of(id));
        let pending = self.pending.clone();
        let partition = Partition::new(self.tenant(map, tenant), store, stopped, driver, pending);
        let group = self.host.start(id, Arc::new(Machine(partition.clone())), applied).await;
        partition.attach(group.clone());
        let agent = self.agent.clone();
        let replica = RunningReplica::start(partition, group.clone(), agent, self.active.clone());
        self.replicas.write().insert(id, replica.clone());
        replica.needs_tick();
        if leads_first {
            group.claim_first_term();
        }
    }

    /// The removal stays in the stored map until this has finished, so a restart repeats it.
    async fn remove(&self, removal: &Removal, was_done: bool) {
        let id = removal.partition.id;
        let stopped = self.pending.stopped.lock().get(&id).map(|it| Descriptor::of(&it.state));
        let running = self.replica(id);
        match running.as_ref().map(|replica| replica.partition.descriptor()).or(stopped) {
            Some(descriptor) if removal.partition.epoch <= descriptor.epoch => return,
            None if was_done => return,
            _ => {}
        }
        self.replicas.write().remove(&id);
        self.pending.stopped.lock().remove(&id);
        if let Some(replica) = running {
            replica.stop().await;
        }
        self.host.remove(id).await;
        crash_point("removal-log-erased");
        let store = self.replica_store(removal.tenant, id);
        blocking(move || store.erase()).await;
        self.agent.remove_replica(id);
    }

    fn tenant(&self, map: &ClusterMap, id: TenantId) -> Arc<Tenant> {
        let Config { memory, max_value_bytes, .. } = &self.config;
        let new = || {
            let tenant = Tenant::new(id, self.disk.clone(), memory.clone(), *max_value_bytes);
            if let Some(intent) = map.tenant(id) {
                *tenant.settings.write() = Settings::new(intent, &self.config.without);
            }
            Arc::new(tenant)
        };
        self.tenants.write().entry(id).or_insert_with(new).clone()
    }

    /// For the holder of the lock of `lifecycle`.
    pub(super) fn replica_store(&self, tenant: TenantId, partition: GroupId) -> ReplicaStore {
        ReplicaStore::new(self.store().expect("the store is not being replaced"), tenant, partition)
    }
}
