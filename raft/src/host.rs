//! All the groups of one process.

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::RwLock;
use roost_proto::net::Directory;
use roost_proto::raft::Applied;
use roost_proto::{GroupId, MemberId, blocking, fatal};
use tonic::service::Routes;

use crate::log::{GroupLog, LogError, SharedLog};
use crate::retention::Retention;
use crate::transport::{self, Network, Transport};
use crate::{Group, StateMachine};

const UPKEEP_INTERVAL: Duration = Duration::from_millis(500);

pub struct Host {
    pub(crate) me: MemberId,
    pub(crate) transport: Arc<Transport>,
    /// It takes no more leaderships.
    pub(crate) is_stopping: AtomicBool,
    log: Arc<SharedLog>,
    retention_bytes: u64,
    groups: RwLock<HashMap<GroupId, Arc<Group>>>,
}

impl Host {
    /// Each group keeps its newest `retention_bytes` of log, for followers that fall behind.
    pub async fn open(
        log_dir: &Path,
        me: MemberId,
        directory: Directory,
        retention_bytes: u64,
    ) -> Result<Arc<Self>, LogError> {
        let log_dir = log_dir.to_owned();
        let log = Arc::new(blocking(move || SharedLog::open(&log_dir, retention_bytes)).await?);
        let transport = Arc::new(Transport::new(directory));
        let host = Arc::new(Self {
            me,
            transport,
            is_stopping: false.into(),
            log,
            retention_bytes,
            groups: RwLock::default(),
        });
        tokio::spawn(keep_up(Arc::downgrade(&host)));
        Ok(host)
    }

    /// What peers call.
    pub fn routes(self: &Arc<Self>) -> Routes {
        Routes::new(transport::service(self.clone()))
    }

    /// Starts a replica whose state machine has come as far as `applied`. That is the default for
    /// one that is empty and waits for a snapshot.
    pub async fn start(
        &self,
        id: GroupId,
        machine: Arc<dyn StateMachine>,
        applied: Applied,
    ) -> Arc<Group> {
        let log = GroupLog::open(self.log.clone(), id);
        if let Some(mismatch) = log.mismatch(applied.position.map_or(0, |applied| applied.index)) {
            fatal::stop(format_args!(
                "{mismatch}; start with an empty --dir to rejoin as a new member"
            ));
        }
        let network = Network {
            transport: self.transport.clone(),
            group: id,
            lease: log.lease.clone(),
            machine,
            retention: Arc::new(Retention::new(self.retention_bytes)),
        };
        let group = Arc::new(Group::start(self.me, log, network, applied).await);
        let replaced = self.groups.write().insert(id, group.clone());
        assert!(replaced.is_none(), "group {id} was started twice");
        group
    }

    /// Stops a replica if it runs, and erases its log and its vote. It must never start again.
    pub async fn remove(&self, id: GroupId) {
        let group = self.groups.write().remove(&id);
        if let Some(group) = group {
            let _ = group.raft.shutdown().await;
        }
        self.log.erase(id).await;
    }

    /// Hands over every leadership that it can, then stops all groups.
    pub async fn shut_down(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        let groups = self.all_groups();
        let led = groups.iter().filter(|(_, group)| group.leading_term().is_some());
        let handed = join_all(led.map(|(_, group)| group.hand_over())).await;
        tracing::info!(
            "handed over {} of {} leaderships",
            handed.iter().filter(|&&done| done).count(),
            handed.len()
        );
        join_all(groups.iter().map(|(_, group)| group.raft.shutdown())).await;
        self.log.seal().await;
    }

    pub(crate) fn group(&self, id: GroupId) -> Option<Arc<Group>> {
        self.groups.read().get(&id).cloned()
    }

    fn all_groups(&self) -> Vec<(GroupId, Arc<Group>)> {
        self.groups.read().iter().map(|(id, group)| (*id, group.clone())).collect()
    }
}

async fn keep_up(host: Weak<Host>) {
    loop {
        tokio::time::sleep(UPKEEP_INTERVAL).await;
        let Some(host) = host.upgrade() else { return };
        let crowding = host.log.delete_unused_files().await;
        for (id, group) in host.all_groups() {
            group.upkeep(crowding.contains(&id)).await;
        }
        host.log.seal().await;
    }
}
