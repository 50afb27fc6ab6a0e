//! Opens a node's storage, and passes requests to its replicas. The modules below have its other jobs.

mod lifecycle;
mod metrics;
mod repair;
mod scrub;
mod service;
mod tick;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use lifecycle::Lifecycle;
use parking_lot::{Mutex, RwLock};
use roost_member::agent::Agent;
use roost_member::dir::DataDir;
use roost_net::{Directory, DumpStream, Nodes};
use roost_proto::backup::DumpRequest;
use roost_proto::meta::{Report, Scrub, TenantReport};
use roost_proto::node::request::Purpose;
use roost_proto::node::response::Outcome;
use roost_proto::node::{CheckRequest, Checksum, ReplicaState};
use roost_proto::{Batch, GroupId, MemberId, TenantId};
use roost_raft::{Host, LogError, SharedLog};
use roost_runtime::fatal::uncontained;
use roost_runtime::task::{blocking, spawn};
use roost_runtime::time::Instant;
use roost_tenancy::Mechanism;
use roost_tenancy::memory::MemoryBudget;
use tick::{ActiveReplicas, RunningReplica};
use tonic::Status;

use crate::disk::Disk;
use crate::fair::FairQueues;
use crate::partition::dump::Dumper;
use crate::partition::{PendingReplicas, StoppedReplica, Submitted};
use crate::store::{Findings, Store, StoreError};
use crate::tenant::Tenant;

pub struct Config {
    pub cache_bytes: usize,
    /// For commands, their replies, and their writes until those commit.
    pub memory: Arc<MemoryBudget>,
    pub log_retention_bytes: u64,
    /// Applies separately to snapshots that are sent, snapshots that are received, and dumps.
    pub copy_bytes_per_second: u64,
    /// How many partitions each fair queue runs at once.
    pub concurrency: Option<usize>,
    pub without: Vec<Mechanism>,
    /// Of a string, or of one element of a collection.
    pub max_value_bytes: usize,
    /// With less than this free, writes that add data are refused. `None` goes by the disk's size.
    pub disk_reserve_bytes: Option<u64>,
    pub scrub_interval: Duration,
    /// No read relies on a lease.
    pub has_quorum_reads: bool,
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

/// A node's directory, checked and open. That comes before the node tells anyone of itself.
pub struct Storage {
    dir: Arc<DataDir>,
    config: Config,
    log: SharedLog,
    store: Arc<Store>,
    findings: Arc<Findings>,
    disk: Arc<Disk>,
    replicas: Vec<(GroupId, ReplicaState)>,
}

impl Storage {
    pub async fn open(dir: Arc<DataDir>, config: Config) -> Result<Self, StartError> {
        let log = SharedLog::open(dir.clone(), config.log_retention_bytes).await?;
        blocking(move || {
            let disk = Arc::new(Disk::new(dir.path().into(), config.disk_reserve_bytes));
            disk.measure();
            let findings = Arc::<Findings>::default();
            let store = Arc::new(Store::open(dir.clone(), config.cache_bytes, findings.clone())?);
            let replicas = store.stored_replicas();
            Ok(Self { dir, config, log, store, findings, disk, replicas })
        })
        .await
    }
}

pub struct Node {
    dir: Arc<DataDir>,
    me: MemberId,
    directory: Directory,
    host: Arc<Host>,
    agent: Arc<Agent>,
    /// Absent only while a damaged one is replaced, under the lock of `lifecycle`.
    store: RwLock<Option<Arc<Store>>>,
    config: Config,
    findings: Arc<Findings>,
    /// Replicas that were erased to be fetched again.
    repairs: AtomicU64,
    scrub: Mutex<Scrub>,
    queues: FairQueues,

    replicas: RwLock<HashMap<GroupId, Arc<RunningReplica>>>,
    tenants: RwLock<HashMap<TenantId, Arc<Tenant>>>,
    pending: Arc<PendingReplicas>,
    /// Held while replicas are started or removed.
    lifecycle: tokio::sync::Mutex<Lifecycle>,
    disk: Arc<Disk>,

    active: Arc<ActiveReplicas>,
    dumper: Arc<Dumper>,
    /// As of the last tick.
    tenant_reports: Mutex<Vec<TenantReport>>,
}

impl Node {
    pub async fn start(storage: Storage, agent: Arc<Agent>) -> Result<Arc<Self>, StartError> {
        let Storage { dir, config, log, store, findings, disk, replicas: stored } = storage;
        let directory = Directory::new(agent.map().cluster);
        let host = Host::new(log, directory.clone());
        host.set_copy_rate(config.copy_bytes_per_second);
        host.allow_sleep();
        if config.has_quorum_reads {
            host.distrust_leases();
        }
        if dir.accepts_loss() {
            for (id, state) in &stored {
                host.accept_loss(*id, &state.applied).await;
            }
        }
        let pending = Arc::new(PendingReplicas::default());
        for (id, state) in stored {
            pending.stopped.lock().insert(id, StoppedReplica { state, ..Default::default() });
        }

        let is_fair = !config.without.contains(&Mechanism::FairQueues);
        let queues = FairQueues::start(host.cycles(), config.concurrency, is_fair)?;
        let node = Arc::new(Self {
            me: dir.member(),
            dir,
            directory,
            host,
            agent: agent.clone(),
            store: RwLock::new(Some(store)),

            findings,
            repairs: AtomicU64::new(0),
            scrub: Mutex::default(),
            queues,

            replicas: RwLock::default(),
            tenants: RwLock::default(),
            pending,
            lifecycle: Default::default(),
            disk,

            active: Arc::default(),
            dumper: Dumper::new(config.copy_bytes_per_second),
            tenant_reports: Mutex::default(),
            config,
        });
        spawn(node.clone().give_up_if_stalled());
        let (follower, observer) = (node.clone(), node.clone());
        agent.observe(move |report| observer.observe(report));
        agent.follow(move |_| follower.clone().reconcile()).await;
        node.start_background_tasks()?;
        Ok(node)
    }

    /// Hands leadership over, and flushes so that the next start has little to replay.
    pub async fn shut_down(&self) {
        self.lifecycle.lock().await.is_stopping = true;
        self.host.shut_down().await;
        let replicas = self.all_replicas();
        blocking(move || replicas.iter().for_each(|it| it.partition.store.checkpoint())).await;
        self.flush().await;
    }

    async fn flush(&self) {
        if let Some(store) = self.store() {
            blocking(move || store.flush()).await;
        }
    }

    fn store(&self) -> Option<Arc<Store>> {
        self.store.read().clone()
    }

    fn replica(&self, id: GroupId) -> Option<Arc<RunningReplica>> {
        self.replicas.read().get(&id).cloned()
    }

    fn all_replicas(&self) -> Vec<Arc<RunningReplica>> {
        self.replicas.read().values().cloned().collect()
    }

    fn observe(&self, report: &mut Report) {
        report.tenants = self.tenant_reports.lock().clone();
        let space = self.disk.space();
        report.disk_bytes = space.map(|it| it.size_bytes);
        report.free_disk_bytes = space.map(|it| it.free_bytes);
        report.scrub = Some(*self.scrub.lock());
        report.is_disk_full = self.disk.is_full();
    }

    /// Queues the batch before it returns, so batches keep the order in which they came.
    fn submit(&self, batch: Batch) -> impl Future<Output = Outcome> + use<> {
        let replicas = self.replicas.read();
        let replica = replicas.get(&batch.partition);
        let submitted = match replica.filter(|it| it.partition.tenant.id == batch.tenant) {
            Some(replica) if matches!(batch.purpose.as_deref(), Some(Purpose::Progress(_))) => {
                let group = &replica.group;
                let leads = group.leading_term().is_some_and(|term| group.holds_lease(term));
                let working = if leads { replica.partition.long_work() } else { None };
                Submitted::Decided(working.map_or(Outcome::refused(None), Outcome::Working))
            }
            Some(replica)
                if batch.max_staleness.is_some() || replica.group.leading_term().is_some() =>
            {
                let now = Instant::now();
                if batch.max_staleness.is_none() {
                    replica.group.stay_awake_from(now);
                }
                replica.partition.execute(batch, now)
            }
            Some(replica) => {
                replica.group.check_leader_soon();
                Submitted::Decided(Outcome::refused(replica.group.leader()))
            }
            None => Submitted::Decided(Outcome::refused(None)),
        };
        async move {
            match submitted {
                Submitted::Queued(outcome) => outcome.await.unwrap_or(Outcome::undecided(None)),
                Submitted::Decided(outcome) => outcome,
            }
        }
    }
}

/// The node itself, for callers in its own process.
impl Nodes for Node {
    fn execute(&self, _: MemberId, batch: Batch) -> BoxFuture<'_, Outcome> {
        // The caller may contain its own panics.
        uncontained(|| self.submit(batch)).boxed()
    }

    fn check(&self, _: MemberId, request: CheckRequest) -> BoxFuture<'_, Result<Checksum, Status>> {
        Box::pin(async move {
            let replica = self.replica(request.partition);
            let replica = replica.ok_or_else(|| Status::not_found("it has no replica yet"))?;
            let checksum = replica.partition.check(request.id).await;
            checksum.ok_or_else(|| Status::unavailable("it did not reach the check's log entry"))
        })
    }

    fn dump(&self, _: MemberId, request: DumpRequest) -> BoxFuture<'_, Result<DumpStream, Status>> {
        Box::pin(async move {
            let replica = self.replica(request.partition);
            let replica = replica.filter(|replica| replica.partition.tenant.id == request.tenant);
            let replica = replica.ok_or_else(|| Status::not_found("it has no replica"))?;
            self.dumper.start(&replica.partition, &replica.group, request).await
        })
    }
}
