//! One replica of one Raft group.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use openraft::ReadPolicy;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use roost_proto::raft::Applied;
use roost_proto::{GroupId, MemberId, failpoint, fatal};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::log::GroupLog;
use crate::machine::{Adapter, StateMachine};
use crate::retention::Retention;
use crate::timing::{CONFIG, HEARTBEAT, LEASE};
use crate::transport::Network;
use crate::types::{Data, Metrics, Raft, Types};

/// A peer sends one append at a time; the rest is room for heartbeats behind a slow disk.
const MAX_INCOMING_CALLS: usize = 32;

#[derive(Debug, thiserror::Error)]
#[error("this replica does not lead its group")]
pub struct NotLeader;

#[derive(Clone, Debug)]
pub struct Progress {
    pub term: u64,
    pub applied_index: u64,
    pub purged_index: u64,
    /// On a leader, the voters that answer it and are not behind, itself included.
    pub caught_up: Vec<MemberId>,
}

pub struct Group {
    pub(crate) raft: Raft,
    pub(crate) log: GroupLog,
    pub(crate) machine: Arc<dyn StateMachine>,
    pub(crate) incoming_calls: Semaphore,
    /// What was applied at the last upkeep. A follower that has this much is not behind.
    pub(crate) recent_index: AtomicU64,
    metrics: openraft::type_config::alias::WatchReceiverOf<Types, Metrics>,
    retention: Arc<Retention>,
}

impl Group {
    pub(crate) async fn start(
        me: MemberId,
        log: GroupLog,
        network: Network,
        applied: Applied,
    ) -> Self {
        let Network { group: id, machine, retention, .. } = network.clone();
        let adapter = Adapter::new(machine.clone(), applied);
        let raft = Raft::new(me, CONFIG.clone(), network, log.clone(), adapter).await;
        let raft = raft.unwrap_or_else(|error| stop(id, &error));
        tokio::spawn(supervise(id, raft.clone()));
        Self {
            metrics: raft.metrics(),
            raft,
            log,
            machine,
            incoming_calls: Semaphore::new(MAX_INCOMING_CALLS),
            recent_index: AtomicU64::new(0),
            retention,
        }
    }

    pub(crate) fn inspect<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        read(&self.metrics.borrow_watched())
    }

    /// The leader that this replica last heard of.
    pub fn leader(&self) -> Option<MemberId> {
        self.inspect(|metrics| metrics.current_leader)
    }

    /// The term in which this replica believes that it leads. It may have been deposed since.
    pub fn leading_term(&self) -> Option<u64> {
        self.inspect(|metrics| metrics.state.is_leader().then_some(metrics.current_term))
    }

    /// Whether it is certain, without asking, that nobody has led since `term`.
    pub fn holds_lease(&self, term: u64) -> bool {
        self.inspect(|metrics| self.log.lease.is_held(term, metrics))
            || failpoint::is_planted("read-on-deposed-leader")
    }

    /// Asks a majority whether this replica still leads in `term`, which also renews its lease.
    pub async fn confirm_leadership(&self, term: u64) -> Result<(), NotLeader> {
        let confirmed = timeout(LEASE, self.raft.ensure_linearizable(ReadPolicy::ReadIndex)).await;
        match confirmed {
            Ok(Ok(read)) if read.committed_leader_id().term == term => Ok(()),
            _ => Err(NotLeader),
        }
    }

    /// Returns once the entry is applied here. After an error it may still commit.
    pub async fn propose(&self, term: u64, data: Bytes) -> Result<(), NotLeader> {
        // openraft refuses writes once the lease has lapsed, until something renews it.
        if !self.holds_lease(term) {
            self.confirm_leadership(term).await?;
        }
        self.raft.client_write(Data(data)).await.map(drop).map_err(|_| NotLeader)
    }

    /// Calls `changed` whenever the term, the leader or the members may have changed.
    pub fn on_role_change(&self, changed: impl Fn() + Send + 'static) {
        let mut roles = self.raft.server_metrics();
        tokio::spawn(async move {
            changed();
            while roles.changed().await.is_ok() {
                changed();
            }
        });
    }

    /// Campaigns ahead of the other replicas of a group that has never had a leader. That spreads
    /// leaders as placement meant, and saves a new tenant an election timeout.
    pub fn claim_first_term(&self) {
        let raft = self.raft.clone();
        tokio::spawn(async move {
            // The other replicas are being started at about the same time.
            for _ in 0..20 {
                if raft.metrics().borrow_watched().current_term > 0 {
                    break;
                }
                let _ = raft.trigger().elect(true).await;
                sleep(HEARTBEAT / 5).await;
            }
        });
    }

    pub fn progress(&self) -> Progress {
        self.inspect(|metrics| Progress {
            term: metrics.current_term,
            applied_index: metrics.last_applied.map_or(0, |applied| applied.index),
            purged_index: metrics.purged.map_or(0, |purged| purged.index),
            caught_up: metrics
                .membership_config
                .voter_ids()
                .filter(|&voter| self.is_caught_up(metrics, voter))
                .collect(),
        })
    }

    /// Frees memory and log space. A `crowding` group gives up all of the log that it can.
    pub(crate) async fn upkeep(&self, crowding: bool) {
        let Some(applied) = self.inspect(|metrics| metrics.last_applied) else { return };
        self.recent_index.store(applied.index, Ordering::Relaxed);
        self.log.release_memory(applied.index);
        let due = self.retention.advance(applied.index, self.log.appended_bytes());
        let Some(index) = crowding.then_some(applied.index).or(due) else { return };

        // A group whose state machine is behind its purged log cannot start again.
        self.machine.persist(index).await;
        // openraft purges only what a snapshot covers. Ours cost nothing until they are sent.
        let _ = self.raft.trigger().snapshot().await;
        let covered = |metrics: &Metrics| metrics.snapshot.is_some_and(|last| last.index >= index);
        let _ = self.raft.wait(Some(LEASE)).metrics(covered, "a snapshot").await;
        let _ = self.raft.trigger().purge_log(index).await;
    }
}

/// Allows elections once any lease that was promised has lapsed, and a new group's preferred leader
/// has had its chance. Stops the process if the group fails: a replica that hangs would look alive.
async fn supervise(id: GroupId, raft: Raft) {
    if raft.voter_ids().count() > 1 {
        sleep(LEASE).await;
    }
    raft.runtime_config().elect(true);
    let mut roles = raft.server_metrics();
    while roles.changed().await.is_ok() {}
    let state = raft.metrics().borrow_watched().running_state.clone();
    match state {
        Ok(()) | Err(Fatal::Stopped) => {}
        Err(error) => stop(id, &error),
    }
}

fn stop(group: GroupId, error: &Fatal<Types>) -> ! {
    fatal::stop(format_args!("Raft group {group} has failed: {error}"))
}
