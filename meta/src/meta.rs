//! One meta member: it opens its Raft replica, and starts the services that run on it.

use std::sync::Arc;
use std::time::Duration;

use roost_member::agent::RemoteMeta;
use roost_member::dir::DataDir;
use roost_net::{Directory, Nodes};
use roost_proto::cluster::{ClusterMap, Member};
use roost_proto::meta::Checkpoint;
use roost_proto::{GroupId, MemberId};
use roost_raft::{Host, SharedLog, founding_state};
use roost_runtime::task::spawn;
use roost_runtime::time::Instant;
use tokio::sync::watch;

use crate::allowances::Grants;
use crate::founding::{self, Founding, StartError};
use crate::handle::MetaHandle;
use crate::local_node::LocalAndRemoteNodes;
use crate::machine::Machine;
use crate::observed::Observed;
use crate::tuning::Tuning;
use crate::{background, backups, controller, http, scaling};

const LOG_RETENTION_BYTES: u64 = 4 << 20;

pub struct Config {
    pub me: Member,
    /// Every meta member, this one included. Empty if this is the only one and has no address.
    pub peers: Vec<RemoteMeta>,
    pub founding: Founding,
    pub dead_after: Duration,
    pub tuning: Tuning,
}

pub struct Meta {
    pub(crate) handle: Arc<MetaHandle>,
    pub(crate) dir: Arc<DataDir>,
    pub(crate) first_map: ClusterMap,
    pub(crate) group_id: GroupId,
    pub(crate) host: Arc<Host>,
    /// Empty unless this member is sure that it leads.
    pub(crate) grants: watch::Sender<Grants>,
}

impl Meta {
    /// For a new cluster, returns only once all of its meta members have started.
    pub async fn start(dir: Arc<DataDir>, config: Config) -> Result<Arc<Self>, StartError> {
        let me = config.me.id;
        let first_map =
            founding::first_map(&dir, &config.me, &config.peers, config.founding).await?;
        let founders: Vec<_> = first_map.members.iter().map(|member| member.id).collect();
        let mut initial = Checkpoint::default();
        if founders.contains(&me) {
            initial.applied = founding_state(&founders);
            initial.map = first_map.clone();
        }
        let (machine, applied) = Machine::open(dir.clone(), initial).await?;
        let machine = Arc::new(machine);
        let directory = Directory::new(first_map.cluster);
        let map = machine.stored.borrow().map.clone();
        directory.learn(first_map.members.iter().chain(&map.members));
        let group_id = first_map.meta_group.max(map.meta_group);
        let log = SharedLog::open(dir.clone(), LOG_RETENTION_BYTES).await?;
        let host = Host::new(log, directory.clone());
        let group = host.start(group_id, machine.clone(), applied).await;
        if founders.first() == Some(&me) || machine.voters() == [me] {
            group.claim_first_term();
        }
        let handle = Arc::new(MetaHandle {
            me,
            tuning: config.tuning,
            group,
            machine,
            observed: watch::Sender::new(Observed::new(config.dead_after, Instant::now())),
            steps: Default::default(),
            changing: Default::default(),
            directory,
            nodes: Default::default(),
        });
        let grants = watch::Sender::default();
        spawn(background::allocate(handle.clone(), grants.clone()));
        spawn(background::checkpoint(handle.clone()));
        spawn(background::scrub(host.clone()));
        spawn(background::reconcile_voters(handle.clone()));
        spawn(controller::run(handle.clone()));
        spawn(backups::runner::run(handle.clone()));
        scaling::start(&handle);
        Ok(Arc::new(Self { handle, dir, first_map, group_id, host, grants }))
    }

    /// The admin API and the console. They must be served behind a [`http::Guard`].
    pub fn admin_routes(&self) -> axum::Router {
        http::router(&self.handle)
    }

    /// Makes admin requests call a node in this process, instead of over the network.
    pub fn use_node(&self, id: MemberId, node: Arc<dyn Nodes>) {
        let directory = self.handle.directory.clone();
        self.handle.nodes.get_or_init(|| Arc::new(LocalAndRemoteNodes::new(id, node, directory)));
    }

    pub fn knows_leader(&self) -> bool {
        self.handle.group.has_working_leader()
    }

    pub async fn shut_down(&self) {
        self.host.shut_down().await;
        self.handle.machine.save().await;
    }
}
