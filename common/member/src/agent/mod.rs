//! A member's client of the meta group: it reports what it sees and learns of new maps.
//!
//! It speaks to every meta member, so any of them can tell who is alive and none has to be found
//! first. Invariant: a map is on disk before the member acts on it, and versions only rise. A
//! member therefore restarts, with the meta group down, from the last map that it acted on.

mod duplicates;
mod heartbeats;
mod problems;
mod replacement;
mod replicas;
mod stored;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use roost_net::MAX_MESSAGE_BYTES;
use roost_proto::cluster::{ClusterMap, Member, Role};
use roost_proto::meta::meta_client::MetaClient;
use roost_proto::meta::{Allowances, HeartbeatReply, ReplicaReport, Report};
use roost_proto::{GroupId, MemberId};
use roost_runtime::task::{blocking, spawn};
use roost_runtime::time::timeout;
use roost_runtime::{fatal, random};
use tokio::sync::{Mutex, watch};
use tonic::Status;
use tonic::transport::Channel;

pub use self::duplicates::stop_as_clone;
use self::heartbeats::Origin;
use self::problems::Problems;
pub use self::replacement::{await_replacement, metas_to_rejoin};
use self::replicas::Replicas;
use self::stored::StoredMap;
use crate::dir::{DataDir, DirError};

pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// How long a node that starts waits for meta members that neither answer nor fail.
const CHECK_TIMEOUT: Duration = Duration::from_secs(1);

/// Identifies this start of the process, in all of its roles' reports.
static RUN: LazyLock<u64> = LazyLock::new(|| random::u64(1..));

#[async_trait::async_trait]
pub trait MetaLink: Send + Sync + 'static {
    async fn heartbeat(&self, report: Report) -> Result<HeartbeatReply, Status>;
}

/// A meta member in another process.
#[derive(Clone)]
pub struct RemoteMeta(pub MetaClient<Channel>);

impl RemoteMeta {
    pub fn new(address: &str) -> Result<Self, Status> {
        Ok(Self::over(roost_net::endpoint(address)?.connect_lazy()))
    }

    pub fn over(channel: Channel) -> Self {
        Self(MetaClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }
}

#[async_trait::async_trait]
impl MetaLink for RemoteMeta {
    async fn heartbeat(&self, report: Report) -> Result<HeartbeatReply, Status> {
        Ok(self.0.clone().heartbeat(report).await?.into_inner())
    }
}

/// The newest map that an agent has stored in `dir`; version 0 if none. Blocks.
pub fn stored_map(dir: &DataDir) -> Result<ClusterMap, DirError> {
    StoredMap::load(dir).map(|(_, map)| map)
}

/// Logs a warning, unless it is the same as the `last`.
fn warn_once(last: &mut String, warning: String) {
    if warning != *last {
        tracing::warn!("{warning}");
        *last = warning;
    }
}

type Observer = Box<dyn Fn(&mut Report) + Send + Sync>;

/// What a meta member has said about whether this member may start.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Check {
    Pending,
    Deferred,
    /// It deferred the start, and cannot be reached any more.
    DeferredThenLost,
    Unreachable,
    Passed,
}

pub struct Agent {
    dir: Arc<DataDir>,
    pub me: Member,
    /// Version 0 until the member has joined.
    map: watch::Sender<Arc<ClusterMap>>,
    stored: Mutex<StoredMap>,
    /// How many answers have come from meta members of its own cluster, in this run.
    answers: AtomicU64,
    /// The meta member that each given link leads to, while it answers.
    reached: watch::Sender<Vec<Option<MemberId>>>,
    /// By given link: what came of the first heartbeats.
    checks: watch::Sender<Vec<Check>>,
    problems: parking_lot::Mutex<Problems>,
    version_in_force: AtomicU64,
    observer: OnceLock<Observer>,
    replicas: parking_lot::Mutex<Replicas>,
    news: watch::Sender<()>,
    allowances: watch::Sender<Arc<Allowances>>,
    allowances_serial: AtomicU64,
    ru_capacity: AtomicU64,
}

impl Agent {
    /// Returns once there is a map: the directory's, or else the first that lists the member. A node
    /// also gives the meta group a moment to say that its directory is an old copy.
    pub async fn join(
        dir: Arc<DataDir>,
        me: Member,
        metas: Vec<Arc<dyn MetaLink>>,
    ) -> Result<Arc<Self>, DirError> {
        let reader = dir.clone();
        let (stored, map) = blocking(move || StoredMap::load(&reader)).await?;
        let agent = Arc::new(Self {
            dir,
            me,
            map: watch::Sender::new(Arc::new(map)),
            stored: Mutex::new(stored),
            answers: AtomicU64::new(0),
            reached: watch::Sender::new(vec![None; metas.len()]),
            checks: watch::Sender::new(vec![Check::Pending; metas.len()]),
            problems: Default::default(),
            version_in_force: AtomicU64::new(0),
            observer: OnceLock::new(),
            replicas: Replicas::new().into(),
            news: watch::Sender::new(()),
            allowances: watch::Sender::default(),
            allowances_serial: AtomicU64::new(0),
            ru_capacity: AtomicU64::new(0),
        });
        for (position, meta) in metas.into_iter().enumerate() {
            spawn(agent.clone().send_heartbeats(meta, Origin::Given(position)));
        }
        spawn(agent.clone().follow_meta_members());
        spawn(agent.clone().warn_while_alone());
        spawn(agent.clone().watch_machine());
        agent.wait_for(|map| map.version > 0).await;
        if agent.me.role() == Role::Node {
            let mut checks = agent.checks.subscribe();
            let answered = checks.wait_for(|checks| !checks.contains(&Check::Pending));
            let _ = timeout(CHECK_TIMEOUT, answered).await.map(drop);
            let may_start = |checks: &Vec<Check>| {
                let has = |check| checks.contains(&check);
                !has(Check::Deferred) && (!has(Check::DeferredThenLost) || has(Check::Passed))
            };
            let _ = checks.wait_for(may_start).await;
        }
        Ok(agent)
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.map.borrow().clone()
    }

    pub async fn wait_for(&self, condition: impl Fn(&ClusterMap) -> bool) {
        let _ = self.map.subscribe().wait_for(|map| condition(map)).await;
    }

    /// Calls `act` on the current map before it returns, and then on newer ones. The meta group
    /// counts a map as in force here once `act` has finished with it.
    pub async fn follow<F>(
        self: &Arc<Self>,
        mut act: impl FnMut(Arc<ClusterMap>) -> F + Send + 'static,
    ) where
        F: Future<Output = ()> + Send,
    {
        let mut maps = self.map.subscribe();
        let agent = self.clone();
        let (started, first_done) = tokio::sync::oneshot::channel();
        spawn(async move {
            let mut started = Some(started);
            loop {
                let map = maps.borrow_and_update().clone();
                let version = map.version;
                act(map).await;
                agent.version_in_force.store(version, Ordering::SeqCst);
                agent.report_now();
                started.take().map(|started| started.send(()));
                let _ = maps.changed().await;
            }
        });
        let _ = first_done.await;
    }

    /// `observer` adds the role's own facts to a report. It is called for each meta member.
    pub fn observe(&self, observer: impl Fn(&mut Report) + Send + Sync + 'static) {
        self.observer.get_or_init(|| Box::new(observer));
    }

    pub fn declare_capacity(&self, units_per_second: u64) {
        self.ru_capacity.store(units_per_second, Ordering::Relaxed);
    }

    /// The report is kept until it is replaced, so a replica that sleeps needs no attention.
    pub fn set_replica(&self, report: ReplicaReport) {
        self.replicas.lock().set(report.partition, Some(report));
    }

    pub fn remove_replica(&self, partition: GroupId) {
        self.replicas.lock().set(partition, None);
    }

    /// The meta leader's latest. They stay as they are while there is none.
    pub fn allowances(&self) -> watch::Receiver<Arc<Allowances>> {
        self.allowances.subscribe()
    }

    /// Sends news without waiting for the next heartbeat.
    pub fn report_now(&self) {
        self.news.send_replace(());
    }

    /// `build` makes the map of that `version` from the current one.
    async fn adopt(&self, version: u64, build: impl FnOnce(&ClusterMap) -> ClusterMap) {
        let mut stored = self.stored.lock().await;
        let current = self.map();
        if version <= current.version {
            return;
        }
        let map = Arc::new(build(&current));
        self.dir.runs.forget(&map.retired);
        let old = stored.clone();
        let dir = self.dir.clone();
        let new = map.clone();
        *stored =
            blocking(move || old.save(&dir, new)).await.unwrap_or_else(|error| fatal::stop(error));
        self.map.send_replace(map);
    }
}
