//! Has replicas that are damaged, or have failed, fetched again from their peers.
//!
//! 1. It finds the replicas that must go: those that have stopped, and all that share a damaged file.
//! 2. It asks each one's leader to do without it. Until all agree, those that can still run go on.
//! 3. It erases their logs, except for what a voter must remember, and then their data and the file.
//! 4. They start again empty, and their leaders send them snapshots.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, stream};
use roost_proto::GroupId;
use roost_runtime::task::blocking;
use roost_runtime::time::{Instant, next_tick, timeout};
use roost_runtime::{fatal, random};

use super::Node;
use super::tick::RunningReplica;
use crate::partition::{Failure, StoppedReplica};
use crate::store::{DamagedFile, Extent, Store, slots_of};

const CONCURRENT_CALLS: usize = 32;

/// While replicas are being fetched.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

const STALL_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// After a refusal. It is random, so that two damaged nodes do not keep blocking each other.
const RETRY_MS: std::ops::Range<u64> = 500..8000;

/// A fault of Roost's own may well come back, and each repair copies the whole replica.
const REFETCH_INTERVAL: Duration = Duration::from_secs(600);

/// What is to be erased.
struct Repair {
    file: Option<DamagedFile>,
    /// Those that have stopped come first, since they are the likeliest to be refused.
    replicas: Vec<Arc<RunningReplica>>,
    cause: Failure,
}

#[derive(Default)]
struct RepairState {
    /// The replicas of the last repairs that are still empty, and why they were erased.
    fetching: Option<(Vec<GroupId>, Failure)>,
    /// When each was last erased after a fault.
    refetched: HashMap<GroupId, Instant>,
    /// Erasing less than the whole store has failed.
    needs_new_store: bool,
}

impl Node {
    pub(super) async fn keep_repairing(self: Arc<Self>) {
        let mut state = RepairState::default();
        loop {
            let pause = match self.plan_repair(&state).await {
                Some(repair) => match self.try_repair(repair, &mut state).await {
                    true => Duration::ZERO,
                    false => Duration::from_millis(random::u64(RETRY_MS)),
                },
                None if self.report_remaining(&mut state) => POLL_INTERVAL,
                None => Duration::MAX,
            };
            let _ = timeout(pause, self.findings.changed.notified()).await;
        }
    }

    /// Compaction cannot get past a damaged file. Once that has stalled the store, nothing can be
    /// flushed, so no replica can start or be erased.
    pub(super) async fn give_up_if_stalled(self: Arc<Self>) {
        while self.dir.can_rejoin() {
            next_tick(STALL_CHECK_INTERVAL).await;
            let Some(store) = self.store().filter(|store| store.is_stalled()) else { continue };
            if let Some(file) = blocking(move || store.damaged_file()).await {
                self.dir.give_up(file.reason);
            }
        }
    }

    async fn plan_repair(&self, state: &RepairState) -> Option<Repair> {
        let store = self.store()?;
        let mut file = blocking(move || store.damaged_file()).await;
        if state.needs_new_store {
            file = Some(DamagedFile::whole_store(file));
        }
        let is_due = |replica: &RunningReplica| {
            let refetched = state.refetched.get(&replica.partition.id);
            let is_too_soon = refetched.is_some_and(|at| at.elapsed() < REFETCH_INTERVAL);
            replica.partition.failure().is_some_and(|failure| failure.is_damage || !is_too_soon)
        };
        let mut replicas = self.all_replicas();
        replicas.sort_by_key(|replica| (!replica.partition.has_failed(), replica.partition.id));
        let cause = match &file {
            Some(file) => {
                replicas.retain(|it| {
                    file.extent.touches(it.partition.tenant.id, it.partition.descriptor().slots)
                });
                Failure { reason: file.reason.clone(), is_damage: true }
            }
            // Any one of them, so that one that is refused holds up no other.
            None => {
                replicas.retain(|replica| is_due(replica));
                replicas = Vec::from_iter(random::choice(replicas));
                replicas.first()?.partition.failure()?
            }
        };
        Some(Repair { file, replicas, cause })
    }

    /// Returns whether it was carried out.
    async fn try_repair(self: &Arc<Self>, repair: Repair, state: &mut RepairState) -> bool {
        let Repair { file, replicas, cause } = repair;
        self.report(Some(&cause), "it waits until its peers can do without it");
        let answers = Vec::from_iter(replicas.iter().map(|replica| self.may_erase(replica)));
        if !stream::iter(answers).buffered(CONCURRENT_CALLS).all(std::future::ready).boxed().await {
            return false;
        }
        let ids = Vec::from_iter(replicas.into_iter().map(|replica| replica.partition.id));
        let Some(is_clean) = self.erase(&ids, file).await else { return false };
        state.needs_new_store = !is_clean;
        self.repairs.fetch_add(ids.len() as u64, Ordering::Relaxed);
        tracing::warn!("{} replicas are erased, to be fetched again: {}", ids.len(), cause.reason);
        state.refetched.retain(|_, at| at.elapsed() < REFETCH_INTERVAL);
        if !cause.is_damage {
            state.refetched.extend(ids.iter().map(|&id| (id, Instant::now())));
        }
        let earlier = state.fetching.take().into_iter().flat_map(|(ids, _)| ids);
        state.fetching = Some((earlier.chain(ids).collect(), cause));
        if is_clean {
            self.clone().reconcile().await;
        }
        true
    }

    async fn may_erase(&self, replica: &RunningReplica) -> bool {
        let progress = replica.group.progress();
        let holders =
            replica.partition.intent.read().as_ref().map(|it| Vec::from_iter(it.holders()));
        let mut peers = [progress.voters, holders.unwrap_or_default()].concat();
        peers.sort();
        peers.dedup();
        peers.retain(|&peer| peer != self.me);
        progress.applied_index == 0 || self.host.may_erase(replica.partition.id, &peers).await
    }

    /// Returns whether the store is clean of them and of the file. `None` if the replicas in the file's
    /// extent have changed, and nothing was done.
    async fn erase(&self, ids: &[GroupId], file: Option<DamagedFile>) -> Option<bool> {
        let lifecycle = self.lifecycle.lock().await;
        if lifecycle.is_stopping {
            return None;
        }
        let store = self.store()?;
        let touches =
            |tenant, slots| file.as_ref().is_some_and(|it| it.extent.touches(tenant, slots));
        let removed = {
            let mut replicas = self.replicas.write();
            let mut others =
                replicas.values().map(|it| &it.partition).filter(|it| !ids.contains(&it.id));
            if others.any(|it| touches(it.tenant.id, it.descriptor().slots)) {
                return None;
            }
            Vec::from_iter(ids.iter().filter_map(|id| replicas.remove(id)))
        };
        let stop = async |replica: Arc<RunningReplica>| {
            replica.group.hand_over().await;
            replica.stop().await;
            self.host.remove(replica.partition.id).await;
            self.agent.remove_replica(replica.partition.id);
            (replica.partition.store.clone(), replica.partition.descriptor().slots)
        };
        let stops = Vec::from_iter(removed.into_iter().map(stop));
        let mut erased: Vec<_> =
            stream::iter(stops).buffer_unordered(CONCURRENT_CALLS).collect().boxed().await;
        // The children of splits that were applied meanwhile. They have not run, so there is no log to
        // erase.
        let is_touched = |it: &StoppedReplica| touches(it.state.tenant, slots_of(&it.state));
        for (id, child) in self.pending.stopped.lock().extract_if(|_, it| is_touched(it)) {
            erased.push((self.replica_store(child.state.tenant, id), slots_of(&child.state)));
        }
        roost_runtime::failpoint::crash_point("repair-logs-erased");

        if file.as_ref().is_none_or(|file| file.extent != Extent::Everything) {
            return Some(blocking(move || store.erase_damaged(file.as_ref(), &erased)).await);
        }
        drop(erased);
        *self.store.write() = None;
        let dir = self.dir.clone();
        let cache_bytes = self.config.cache_bytes;
        let findings = self.findings.clone();
        let renew = move || {
            if let Err(error) = store.discard() {
                dir.give_up(format_args!(
                    "cannot delete the damaged data in {}: {error}",
                    dir.path().display()
                ));
            }
            Store::open(dir, cache_bytes, findings).unwrap_or_else(|error| fatal::stop(error))
        };
        *self.store.write() = Some(Arc::new(blocking(renew).await));
        Some(true)
    }

    /// With no repair to make now. Returns whether anything is still wrong.
    fn report_remaining(&self, state: &mut RepairState) -> bool {
        if let Some((ids, _)) = &mut state.fetching {
            ids.retain(|&id| {
                self.replica(id).is_some_and(|it| it.group.progress().applied_index == 0)
            });
        }
        state.fetching.take_if(|(ids, _)| ids.is_empty());
        let stopped = self.replicas.read().values().find_map(|replica| replica.partition.failure());
        match (&stopped, &state.fetching) {
            (Some(cause), _) => {
                self.report(Some(cause), "it came back after a repair, so the next one waits")
            }
            (None, Some((_, cause))) => {
                self.report(Some(cause), "its replicas are being fetched again")
            }
            (None, None) => self.report(None, ""),
        }
        stopped.is_some() || state.fetching.is_some()
    }

    fn report(&self, cause: Option<&Failure>, state: &str) {
        for (kind, is_damage) in [("damage", true), ("fault", false)] {
            let cause = cause.filter(|cause| cause.is_damage == is_damage);
            self.agent.set_problem(kind, cause.map(|cause| format!("{}; {state}", cause.reason)));
        }
    }
}
