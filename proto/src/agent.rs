//! A member's tie to the meta group: it reports what it sees and learns of new maps.
//!
//! It speaks to every meta member, so any of them can tell who is alive and none has to be found
//! first. Invariant: a map is on disk before the member acts on it, and versions only rise. A
//! member therefore restarts, with the meta group down, from the last map that it acted on.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};
use tonic::Status;
use tonic::transport::Channel;

use crate::cluster::{ClusterMap, Member};
use crate::dir::{DataDir, DirError};
use crate::meta::guidance::Advice;
use crate::meta::meta_client::MetaClient;
use crate::meta::{Allowances, Guidance, ReplicaReport, Report};
use crate::net::{self, MAX_MESSAGE_BYTES};
use crate::{GroupId, blocking, fatal};

pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);

/// Bounds the rate of heartbeats when news comes in bursts.
const HEARTBEAT_GAP: Duration = Duration::from_millis(5);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAP_FILE: &str = "map";

#[async_trait::async_trait]
pub trait MetaLink: Send + Sync + 'static {
    async fn heartbeat(&self, report: Report) -> Result<Guidance, Status>;
}

/// A meta member in another process.
#[derive(Clone)]
pub struct RemoteMeta(pub MetaClient<Channel>);

impl RemoteMeta {
    pub fn new(address: &str) -> Result<Self, Status> {
        let client = MetaClient::new(net::endpoint(address)?.connect_lazy());
        Ok(Self(client.max_decoding_message_size(MAX_MESSAGE_BYTES)))
    }
}

#[async_trait::async_trait]
impl MetaLink for RemoteMeta {
    async fn heartbeat(&self, report: Report) -> Result<Guidance, Status> {
        Ok(self.0.clone().heartbeat(report).await?.into_inner())
    }
}

type Observer = Box<dyn Fn(&mut Report) + Send + Sync>;

pub struct Agent {
    dir: Arc<DataDir>,
    pub me: Member,
    /// Version 0 until the member has joined.
    map: watch::Sender<Arc<ClusterMap>>,
    storing: Mutex<()>,
    version_in_force: AtomicU64,
    observer: OnceLock<Observer>,
    replicas: parking_lot::Mutex<BTreeMap<GroupId, ReplicaReport>>,
    news: watch::Sender<()>,
    allowances: watch::Sender<Arc<Allowances>>,
}

impl Agent {
    /// Returns once there is a map: at once if the directory has one, else when the member joins.
    pub async fn join(
        dir: Arc<DataDir>,
        me: Member,
        metas: Vec<Arc<dyn MetaLink>>,
    ) -> Result<Arc<Self>, DirError> {
        let reader = dir.clone();
        let stored = blocking(move || reader.load::<ClusterMap>(MAP_FILE)).await?;
        let agent = Arc::new(Self {
            dir,
            me,
            map: watch::Sender::new(Arc::new(stored.unwrap_or_default())),
            storing: Mutex::default(),
            version_in_force: AtomicU64::new(0),
            observer: OnceLock::new(),
            replicas: Default::default(),
            news: watch::Sender::new(()),
            allowances: watch::Sender::default(),
        });
        for meta in metas {
            tokio::spawn(agent.clone().send_heartbeats(meta));
        }
        agent.wait_for(|map| map.version > 0).await;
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
        tokio::spawn(async move {
            let mut started = Some(started);
            loop {
                let map = maps.borrow_and_update().clone();
                let version = map.version;
                act(map).await;
                agent.version_in_force.store(version, Ordering::Relaxed);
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

    /// Stands until it is replaced, so a replica that sleeps needs no attention.
    pub fn set_replica(&self, report: ReplicaReport) {
        self.replicas.lock().insert(report.partition, report);
    }

    pub fn remove_replica(&self, partition: GroupId) {
        self.replicas.lock().remove(&partition);
    }

    /// The meta leader's latest. They stay as they are while there is none.
    pub fn allowances(&self) -> watch::Receiver<Arc<Allowances>> {
        self.allowances.subscribe()
    }

    /// Sends news without waiting for the next heartbeat.
    pub fn report_now(&self) {
        self.news.send_replace(());
    }

    fn report(&self) -> Report {
        let mut report = Report {
            cluster: self.dir.cluster(),
            member: self.me.clone(),
            known_version: self.map.borrow().version,
            version_in_force: self.version_in_force.load(Ordering::Relaxed),
            replicas: self.replicas.lock().values().cloned().collect(),
            ..Report::default()
        };
        self.observer.get().inspect(|observe| observe(&mut report));
        report
    }

    async fn send_heartbeats(self: Arc<Self>, meta: Arc<dyn MetaLink>) {
        let mut news = self.news.subscribe();
        let mut last_reason = String::new();
        loop {
            sleep(HEARTBEAT_GAP).await;
            news.mark_unchanged();
            let guidance = tokio::select! {
                guidance = timeout(HEARTBEAT_INTERVAL * 4, meta.heartbeat(self.report())) => guidance,
                _ = news.changed() => continue,
            };
            match guidance.map(|guidance| guidance.map(|guidance| self.heed(guidance))) {
                Ok(Ok(None)) => {}
                Ok(Ok(Some(Advice::NewerMap(map)))) => self.adopt(*map).await,
                Ok(Ok(Some(Advice::Expelled(reason)))) => {
                    fatal::stop(format_args!("{} {reason}", self.dir.path().display()))
                }
                Ok(Ok(Some(Advice::Deferred(reason)))) => {
                    if reason != last_reason {
                        tracing::warn!("waiting to join: {reason}");
                        last_reason = reason;
                    }
                    sleep(RETRY_PAUSE).await;
                }
                Ok(Err(_)) | Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    fn heed(&self, Guidance { advice, allowances }: Guidance) -> Option<Advice> {
        if let Some(new) = allowances.filter(|new| *new != **self.allowances.borrow()) {
            self.allowances.send_replace(Arc::new(new));
        }
        advice
    }

    async fn adopt(&self, map: ClusterMap) {
        let _storing = self.storing.lock().await;
        if map.version <= self.map.borrow().version {
            return;
        }
        let dir = self.dir.clone();
        let store =
            move || dir.bind(map.cluster).and_then(|()| dir.save(MAP_FILE, &map)).map(|()| map);
        let map = blocking(store).await.unwrap_or_else(|error| fatal::stop(error));
        self.map.send_replace(Arc::new(map));
    }
}
