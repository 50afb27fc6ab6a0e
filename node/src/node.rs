//! Starts and removes replicas as the cluster map says, and passes requests to them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::RwLock;
use roost_proto::agent::Agent;
use roost_proto::cluster::{self, ClusterMap, Removal, Tenant};
use roost_proto::dir::DataDir;
use roost_proto::meta::ReplicaReport;
use roost_proto::net::Directory;
use roost_proto::node::response::Outcome;
use roost_proto::node::{CheckRequest, Checksum, ReplicaState};
use roost_proto::{Batch, GroupId, MemberId, Nodes, TenantId, blocking};
use roost_raft::{Group, Host, LogError, founding_state};
use tonic::Status;

use crate::partition::{Machine, Partition};
use crate::store::{Footprint, ReplicaStore, Store, StoreError};
use crate::workers::Workers;

/// How often idle leaders look for expired keys, and compare their voters with the map.
const CHORE_INTERVAL: Duration = Duration::from_millis(200);

/// Followers have only old messages to forget.
const FOLLOWER_TICKS: u64 = 50;

/// Replicas that start together share their fsyncs.
const CONCURRENT_STARTS: usize = 32;

pub struct Config {
    pub cache_bytes: usize,
    pub log_retention_bytes: u64,
    /// Of snapshots, in each direction.
    pub copy_bytes_per_second: u64,
    /// Turns that each fair queue runs at once.
    pub concurrency: Option<usize>,
    pub without: Vec<roost_proto::Mechanism>,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Log(#[from] LogError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("cannot start worker threads: {0}")]
    Threads(#[from] std::io::Error),
}

#[derive(Clone)]
struct Replica {
    partition: Arc<Partition>,
    group: Arc<Group>,
}

pub struct Node {
    pub(crate) me: MemberId,
    pub(crate) directory: Directory,
    pub(crate) host: Arc<Host>,
    agent: Arc<Agent>,
    store: Arc<Store>,
    workers: Arc<Workers>,
    replicas: RwLock<HashMap<GroupId, Replica>>,
}

impl Node {
    pub async fn start(
        dir: Arc<DataDir>,
        agent: Arc<Agent>,
        config: Config,
    ) -> Result<Arc<Self>, StartError> {
        let (me, directory) = (dir.member(), Directory::new(agent.map().cluster));
        let log_dir = dir.path().join("log");
        let host = Host::open(&log_dir, me, directory.clone(), config.log_retention_bytes).await?;
        let store = Arc::new(blocking(move || Store::open(dir.path(), config.cache_bytes)).await?);
        let workers = Workers::start()?;
        let replicas = RwLock::default();
        let node =
            Arc::new(Self { me, directory, host, agent: agent.clone(), store, workers, replicas });

        let (follower, observer) = (node.clone(), node.clone());
        agent.observe(move |report| report.replicas = observer.reports());
        agent.follow(move |map| follower.clone().reconcile(map)).await;
        tokio::spawn(node.clone().wake_replicas());
        tokio::spawn(node.clone().reconcile_voters());
        Ok(node)
    }

    /// Hands leadership over, and flushes so that the next start has little to replay.
    pub async fn shut_down(&self) {
        self.host.shut_down().await;
        let store = self.store.clone();
        blocking(move || store.flush()).await;
    }

    /// A replica that the map merely does not mention is left alone.
    async fn reconcile(self: Arc<Self>, map: Arc<ClusterMap>) {
        self.directory.learn(&map.members);
        for removal in map.removals.iter().filter(|removal| removal.node == self.me) {
            self.remove_replica(removal).await;
        }
        let mut starts = Vec::new();
        for (tenant, partition) in map.partitions().filter(|(_, p)| p.replicas.contains(&self.me)) {
            match self.replica(partition.id) {
                Some(replica) => replica.partition.configure(tenant),
                None => starts.push(self.start_replica(tenant, partition)),
            }
        }
        stream::iter(starts).buffer_unordered(CONCURRENT_STARTS).count().boxed().await;
    }

    async fn start_replica(&self, tenant: &Tenant, intent: &cluster::Partition) {
        let store = self.replica_store(tenant.id, intent);
        let reader = store.clone();
        let stored = blocking(move || {
            reader.finish_install();
            reader.progress()
        });
        let progress = stored.await.unwrap_or_else(|| {
            let is_founder = intent.founders.contains(&self.me);
            let applied =
                if is_founder { founding_state(&intent.founders) } else { Default::default() };
            ReplicaState { applied, last_round: 0 }
        });
        let applied = progress.applied.clone();
        let partition =
            Arc::new(Partition::new(store, intent.epoch, progress, self.workers.clone()));
        partition.configure(tenant);
        let group = self.host.start(intent.id, Arc::new(Machine(partition.clone())), applied).await;
        partition.attach(group.clone());
        self.replicas
            .write()
            .insert(intent.id, Replica { partition: partition.clone(), group: group.clone() });

        let agent = self.agent.clone();
        group.on_role_change(move || {
            partition.wake();
            agent.report_now();
        });
        if intent.founders.first() == Some(&self.me) {
            group.claim_first_term();
        }
    }

    /// The removal stays in the stored map until this has finished, so a restart repeats it.
    async fn remove_replica(&self, removal: &Removal) {
        let id = removal.partition.id;
        if let Some(replica) = self.replica(id) {
            if removal.partition.epoch <= replica.partition.epoch {
                return;
            }
            self.replicas.write().remove(&id);
            replica.partition.detach().await;
        }
        self.host.remove(id).await;
        let store = self.replica_store(removal.tenant, &removal.partition);
        blocking(move || store.erase()).await;
    }

    fn replica_store(&self, tenant: TenantId, partition: &cluster::Partition) -> ReplicaStore {
        let footprint = Footprint { partition: partition.id, tenant, slots: partition.slots() };
        ReplicaStore::new(self.store.clone(), footprint)
    }

    fn replica(&self, id: GroupId) -> Option<Replica> {
        self.replicas.read().get(&id).cloned()
    }

    async fn wake_replicas(self: Arc<Self>) {
        for tick in 0u64.. {
            tokio::time::sleep(CHORE_INTERVAL).await;
            let is_due = |replica: &&Replica| {
                tick % FOLLOWER_TICKS == 0 || replica.group.leading_term().is_some()
            };
            self.replicas
                .read()
                .values()
                .filter(is_due)
                .for_each(|replica| replica.partition.wake());
        }
    }

    async fn reconcile_voters(self: Arc<Self>) {
        loop {
            tokio::time::sleep(CHORE_INTERVAL).await;
            let map = self.agent.map();
            let steps: Vec<_> =
                map.partitions()
                    .filter_map(|(_, partition)| {
                        Some((self.replica(partition.id)?.group, partition))
                    })
                    .filter(|(group, _)| group.leading_term().is_some())
                    .map(|(group, partition)| async move {
                        group.move_toward(&partition.replicas).await
                    })
                    .collect();
            join_all(steps).await;
        }
    }

    fn reports(&self) -> Vec<ReplicaReport> {
        let report = |(&id, replica): (&GroupId, &Replica)| {
            let progress = replica.group.progress();
            ReplicaReport {
                partition: id,
                term: progress.term,
                leading: replica.group.leading_term() == Some(progress.term),
                applied_index: progress.applied_index,
                purged_index: progress.purged_index,
                caught_up: progress.caught_up,
                keys: replica.partition.keys.load(Ordering::Relaxed),
                bytes: replica.partition.bytes.load(Ordering::Relaxed),
                ..ReplicaReport::default()
            }
        };
        self.replicas.read().iter().map(report).collect()
    }

    /// Queues the batch before it returns, so batches keep the order in which they came.
    pub(crate) fn submit(&self, batch: Batch) -> impl Future<Output = Outcome> + use<> {
        let queued = match self.replicas.read().get(&batch.partition) {
            Some(replica) if replica.group.leading_term().is_some() => {
                Ok(replica.partition.execute(batch))
            }
            replica => Err(replica.and_then(|replica| replica.group.leader())),
        };
        async move {
            match queued {
                Ok(outcome) => outcome.await.unwrap_or(Outcome::undecided(None)),
                Err(leader) => Outcome::refused(leader),
            }
        }
    }
}

/// The node itself, for callers in its own process.
impl Nodes for Node {
    fn execute(&self, _: MemberId, batch: Batch) -> BoxFuture<'_, Outcome> {
        self.submit(batch).boxed()
    }

    fn check(&self, _: MemberId, request: CheckRequest) -> BoxFuture<'_, Result<Checksum, Status>> {
        Box::pin(async move {
            let replica = self.replica(request.partition);
            let replica = replica.ok_or_else(|| Status::not_found("it has no replica yet"))?;
            let checksum = replica.partition.check(request.id).await;
            checksum.ok_or_else(|| Status::unavailable("it did not reach the check's log entry"))
        })
    }
}
