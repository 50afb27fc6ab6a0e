//! One meta member: its Raft replica, and the leader's way of changing the map.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use prost::Message;
use roost_member::agent::RemoteMeta;
use roost_member::dir::{DataDir, DirError};
use roost_net::{Directory, Nodes, RemoteNodes};
use roost_proto::cluster::{ClusterMap, Member};
use roost_proto::meta::Checkpoint;
use roost_proto::{GroupId, MemberId};
use roost_raft::{Group, Host, LogError, SharedLog, founding_state};
use roost_runtime::task::spawn;
use roost_runtime::time::{Instant, timeout};
use roost_runtime::{clock, failpoint, random};
use tokio::sync::{Mutex, watch};

use crate::allowances::Grants;
use crate::founding::{self, Founding};
use crate::machine::Machine;
use crate::nearby::Nearby;
use crate::observed::{Observed, Sight};
use crate::operations::Watch;
use crate::plan::Planner;
use crate::scaling::Tuning;
use crate::state::{Draft, Stored};

const LOG_RETENTION_BYTES: u64 = 4 << 20;
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Config {
    pub me: Member,
    /// Every meta member, this one included. Empty if this is the only one and has no address.
    pub peers: Vec<RemoteMeta>,
    pub founding: Founding,
    pub dead_after: Duration,
    pub tuning: Tuning,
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
    pub(crate) dir: Arc<DataDir>,
    pub(crate) first_map: ClusterMap,
    pub(crate) directory: Directory,
    pub(crate) host: Arc<Host>,
    pub(crate) group: Arc<Group>,
    pub(crate) machine: Arc<Machine>,
    pub(crate) observed: watch::Sender<Observed>,
    /// Empty unless this member is sure that it leads.
    pub(crate) grants: watch::Sender<Grants>,
    pub(crate) group_id: GroupId,
    pub(crate) tuning: Tuning,
    pub(crate) watch: parking_lot::Mutex<Watch>,
    pub(crate) changing: Mutex<()>,
    nodes: OnceLock<Arc<dyn Nodes>>,
}

impl Meta {
    /// For a new cluster, returns only once all of its meta members have started.
    pub async fn start(dir: Arc<DataDir>, config: Config) -> Result<Arc<Self>, StartError> {
        let me = config.me.id;
        let first_map =
            founding::first_map(&dir, &config.me, &config.peers, config.founding).await?;
        let founders: Vec<_> = first_map.members.iter().map(|member| member.id).collect();
        let initial = if founders.contains(&me) {
            Checkpoint {
                applied: founding_state(&founders),
                map: first_map.clone(),
                ..Checkpoint::default()
            }
        } else {
            Checkpoint::default()
        };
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
        let meta = Arc::new(Self {
            me,
            dir,
            first_map,
            directory,
            host,
            group,
            machine,
            observed: watch::Sender::new(Observed::new(config.dead_after, Instant::now())),
            grants: watch::Sender::default(),
            group_id,
            tuning: config.tuning,
            watch: Default::default(),
            nodes: OnceLock::new(),
            changing: Mutex::default(),
        });
        spawn(meta.clone().allocate());
        spawn(meta.clone().tidy_up());
        spawn(meta.clone().scrub());
        spawn(meta.clone().steer_voters());
        spawn(meta.clone().control());
        spawn(meta.clone().run_schedules());
        meta.start_scaling();
        Ok(meta)
    }

    /// Makes admin requests call a node in this process, instead of over the network.
    pub fn use_node(&self, id: MemberId, node: Arc<dyn Nodes>) {
        self.nodes.get_or_init(|| Arc::new(Nearby::new(id, node, self.directory.clone())));
    }

    pub(crate) fn nodes(&self) -> &dyn Nodes {
        self.nodes.get_or_init(|| Arc::new(RemoteNodes::new(self.directory.clone()))).as_ref()
    }

    pub async fn shut_down(&self) {
        self.host.shut_down().await;
        self.machine.save().await;
    }

    /// Committed, but on a follower perhaps not the newest.
    pub(crate) fn stored(&self) -> Stored {
        self.machine.stored.borrow().clone()
    }

    pub(crate) fn map(&self) -> Arc<ClusterMap> {
        self.machine.stored.borrow().map.clone()
    }

    /// Makes sure that this member leads and that its map is the newest. Returns its term.
    pub(crate) async fn confirm_leadership(&self) -> Option<u64> {
        let term = self.group.leading_term()?;
        self.group.confirm_leadership(term).await.ok().map(|()| term)
    }

    /// Commits what `edit` does to the newest state.
    pub(crate) async fn change<T, E>(
        &self,
        edit: impl FnOnce(&mut Planner) -> Result<T, E>,
    ) -> Result<(Draft, T), ChangeError<E>> {
        let _one_at_a_time = self.changing.lock().await;
        let term = self.confirm_leadership().await.ok_or(ChangeError::NotLeader)?;
        let mut draft = Draft::new(self.stored(), clock::now());
        let edited = {
            let sight = Sight { observed: &self.observed.borrow(), now: Instant::now() };
            edit(&mut Planner::new(&mut draft, sight))
        };
        let edited = edited.map_err(ChangeError::Refused)?;
        self.commit(term, &draft).await.then_some((draft, edited)).ok_or(ChangeError::Undecided)
    }

    /// Returns whether the draft is known to have taken effect. The caller holds `changing`.
    pub(crate) async fn commit(&self, term: u64, draft: &Draft) -> bool {
        let token = random::u64(1..);
        let Some(decision) = draft.decision(token) else { return true };
        let entry = decision.encode_to_vec().into();
        let _ = timeout(COMMIT_TIMEOUT, self.group.propose(term, entry)).await;
        if self.machine.stored.borrow().token != token {
            return false;
        }
        for event in &draft.events {
            tracing::info!("{}: {} ({})", event.kind, event.what, event.reason);
        }
        draft.crash_points.iter().for_each(|name| failpoint::crash_point(name));
        true
    }
}
