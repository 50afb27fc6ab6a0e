//! One meta member: its Raft replica, and the leader's way of changing the map.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use prost::Message;
use roost_proto::agent::{HEARTBEAT_INTERVAL, RemoteMeta};
use roost_proto::cluster::{ClusterMap, Member, Role};
use roost_proto::dir::{DataDir, DirError};
use roost_proto::meta::Checkpoint;
use roost_proto::net::Directory;
use roost_proto::{DEFAULT_TENANT, GroupId, MemberId, Nodes, RemoteNodes};
use roost_raft::{Group, Host, LogError, founding_state};
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

use crate::founding::{self, Founding};
use crate::machine::{self, MapMachine};
use crate::observed::Observed;
use crate::plan::{self, Liveness};
use roost_admin::NewTenant;

const LOG_RETENTION_BYTES: u64 = 4 << 20;
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);
const CHORE_INTERVAL: Duration = Duration::from_millis(100);

pub struct Config {
    pub me: Member,
    /// Every meta member, this one included. Empty if this is the only one and has no address.
    pub peers: Vec<RemoteMeta>,
    pub founding: Founding,
    pub dead_after: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Dir(#[from] DirError),
    #[error(transparent)]
    Log(#[from] LogError),
    #[error("--join must list every meta member of a new cluster, this one too")]
    NotListed,
}

pub(crate) enum ChangeError<E> {
    /// Nothing was proposed.
    NotLeader,
    Refused(E),
    /// Leadership was lost while the change was in the log.
    Undecided,
}

pub struct Meta {
    pub(crate) me: MemberId,
    pub(crate) first_map: ClusterMap,
    pub(crate) directory: Directory,
    pub(crate) host: Arc<Host>,
    pub(crate) group: Arc<Group>,
    pub(crate) machine: Arc<MapMachine>,
    pub(crate) observed: watch::Sender<Observed>,
    nodes: OnceLock<Arc<dyn Nodes>>,
    changing: Mutex<()>,
}

impl Meta {
    /// For a new cluster, returns only once all of its meta members have started.
    pub async fn start(dir: Arc<DataDir>, config: Config) -> Result<Arc<Self>, StartError> {
        let me = config.me.id;
        let first_map =
            founding::first_map(&dir, &config.me, &config.peers, config.founding).await?;
        let founders: Vec<_> = first_map.members.iter().map(|member| member.id).collect();
        let initial = if founders.contains(&me) {
            Checkpoint { applied: founding_state(&founders), map: first_map.clone() }
        } else {
            Checkpoint::default()
        };
        let (machine, applied) = MapMachine::open(dir.clone(), initial).await?;
        let machine = Arc::new(machine);
        let directory = Directory::new(first_map.cluster);
        directory.learn(first_map.members.iter().chain(&machine.map.borrow().members));
        let host =
            Host::open(&dir.path().join("log"), me, directory.clone(), LOG_RETENTION_BYTES).await?;
        let group = host.start(GroupId::META, machine.clone(), applied).await;
        if founders.first() == Some(&me) {
            group.claim_first_term();
        }
        let meta = Arc::new(Self {
            me,
            first_map,
            directory,
            host,
            group,
            machine,
            observed: watch::Sender::new(Observed::new(config.dead_after, Instant::now())),
            nodes: OnceLock::new(),
            changing: Mutex::default(),
        });
        tokio::spawn(meta.clone().find_peers(config.peers));
        tokio::spawn(meta.clone().do_chores());
        Ok(meta)
    }

    /// Makes admin requests call a node in this process, instead of over the network.
    pub fn use_nodes(&self, nodes: Arc<dyn Nodes>) {
        self.nodes.get_or_init(|| nodes);
    }

    pub(crate) fn nodes(&self) -> &dyn Nodes {
        self.nodes.get_or_init(|| Arc::new(RemoteNodes::new(self.directory.clone()))).as_ref()
    }

    pub async fn shut_down(&self) {
        self.host.shut_down().await;
    }

    /// Committed, but on a follower perhaps not the newest.
    pub(crate) fn map(&self) -> Arc<ClusterMap> {
        self.machine.map.borrow().clone()
    }

    /// Makes sure that this member leads and that its map is the newest. Returns its term.
    pub(crate) async fn confirm_leadership(&self) -> Option<u64> {
        let term = self.group.leading_term()?;
        self.group.confirm_leadership(term).await.ok().map(|()| term)
    }

    /// Commits what `edit` does to the newest map, whose version is already the next.
    pub(crate) async fn change<E>(
        &self,
        edit: impl FnOnce(&mut ClusterMap, Liveness) -> Result<(), E>,
    ) -> Result<Arc<ClusterMap>, ChangeError<E>> {
        let _one_at_a_time = self.changing.lock().await;
        let term = self.confirm_leadership().await.ok_or(ChangeError::NotLeader)?;
        let current = self.map();
        let mut next = ClusterMap { version: current.version + 1, ..ClusterMap::clone(&current) };
        let is_live = |member| self.observed.borrow().may_be_live(member, Instant::now());
        edit(&mut next, &is_live).map_err(ChangeError::Refused)?;

        let entry = machine::difference(&current, &next).encode_to_vec();
        let _ = timeout(COMMIT_TIMEOUT, self.group.propose(term, entry.into())).await;
        Some(self.map()).filter(|map| **map == next).ok_or(ChangeError::Undecided)
    }

    /// Asks the `--join` addresses who they are, so members find each other even if all have moved.
    async fn find_peers(self: Arc<Self>, peers: Vec<RemoteMeta>) {
        while !peers.is_empty() {
            let identities = join_all(peers.iter().map(founding::identify)).await;
            self.directory.learn(identities.iter().flatten().map(|identity| &identity.member));
            sleep(HEARTBEAT_INTERVAL).await;
        }
    }

    async fn do_chores(self: Arc<Self>) {
        loop {
            sleep(CHORE_INTERVAL).await;
            if self.group.leading_term().is_none() {
                continue;
            }
            let map = self.map();
            let metas: Vec<_> = map.members_in(Role::Meta).map(|member| member.id).collect();
            if !metas.is_empty() {
                self.group.move_toward(&metas).await;
            }
            if map.wants_default_tenant {
                let _ = self.change(create_default_tenant).await;
            }
            let is_done = |node, version| self.observed.borrow().version_in_force(node) >= version;
            if map.removals.iter().any(|removal| is_done(removal.node, removal.version)) {
                let forget = |map: &mut ClusterMap, _: Liveness| {
                    map.removals.retain(|removal| !is_done(removal.node, removal.version));
                    Ok::<_, ()>(())
                };
                let _ = self.change(forget).await;
            }
        }
    }
}

fn create_default_tenant(map: &mut ClusterMap, is_live: Liveness) -> Result<(), ()> {
    if std::mem::take(&mut map.wants_default_tenant) && map.tenant_named(DEFAULT_TENANT).is_none() {
        let tenant = NewTenant { name: DEFAULT_TENANT.into(), ..NewTenant::default() };
        plan::tenants::create(map, &tenant, None, is_live).map_err(drop)?;
    }
    Ok(())
}
