//! Processes that a test starts, crashes and watches. Groups and processes are numbered from 0.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::Mutex;
use prost::Message;
use roost_member::dir::{DataDir, OnDamage};
use roost_net::{Directory, Links, serve_peers};
use roost_proto::cluster::{Member, Role};
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::raft::raft_client::RaftClient;
use roost_proto::raft::{Answer, Applied, Call, Position, Vote, VoteRequest};
use roost_proto::{ClusterId, GroupId, MemberId};
use roost_runtime::time::Instant;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::machine::{Contents, ListMachine};
use crate::timing::PING_INTERVAL;
use crate::{Group, Host, LEASE, SharedLog, founding_state};

pub const KEEP_ALL: u64 = u64::MAX;

pub fn member(at: usize) -> MemberId {
    MemberId(at as u64 + 1)
}

pub fn members(ats: &[usize]) -> Vec<MemberId> {
    let mut members: Vec<_> = ats.iter().copied().map(member).collect();
    members.sort();
    members
}

/// A new one is stamped with `member`. The last run's threads may hold an old one for a moment.
pub fn open_dir(path: &Path, MemberId(member): MemberId) -> Arc<DataDir> {
    if std::fs::create_dir(path).is_ok() {
        let stamp = format!(r#"{{"format": 1, "role": "node", "member": {member}}}"#);
        std::fs::write(path.join("stamp.json"), stamp).unwrap();
    }
    Arc::new(until(|| DataDir::open(path, Role::Node, OnDamage::Stop).ok()))
}

pub fn id(group: usize) -> GroupId {
    GroupId(group as u64 + 1)
}

#[track_caller]
pub fn until<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + LEASE * 100;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting");
        std::thread::sleep(PING_INTERVAL / 10);
    }
}

#[track_caller]
pub fn wait_for(mut is_met: impl FnMut() -> bool) {
    until(|| is_met().then_some(()));
}

/// Keeps checking that something does not happen. A slow machine only makes the test weaker.
pub fn throughout(duration: Duration, mut check: impl FnMut()) {
    let watched = Instant::now();
    wait_for(|| {
        check();
        watched.elapsed() > duration
    });
}

/// Dropping it is a crash.
pub struct Process {
    groups: Mutex<BTreeMap<usize, Arc<Group>>>,
    pub host: Arc<Host>,
    pub runtime: Runtime,
}

impl Process {
    pub fn group(&self, group: usize) -> Arc<Group> {
        self.groups.lock()[&group].clone()
    }

    pub fn run<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(future)
    }

    pub fn propose(&self, group: usize, data: impl Into<Bytes>) -> bool {
        let Some(group) = self.groups.lock().get(&group).cloned() else { return false };
        group.leading_term().is_some_and(|term| self.run(group.propose(term, data.into())).is_ok())
    }

    fn start(&self, group: usize, machine: Arc<ListMachine>) -> Arc<Group> {
        let started = self.run(self.host.start(id(group), machine.clone(), machine.applied()));
        self.groups.lock().insert(group, started.clone());
        started
    }
}

pub struct Cluster {
    processes: Vec<Option<Process>>,
    /// By process and group.
    machines: Mutex<BTreeMap<(usize, usize), Arc<ListMachine>>>,
    directory: Directory,
    retention_bytes: u64,
    may_sleep: bool,
    dir: TempDir,
}

impl Cluster {
    pub fn new(processes: usize, retention_bytes: u64) -> Self {
        let mut cluster = Self {
            processes: (0..processes).map(|_| None).collect(),
            machines: Mutex::default(),
            directory: Directory::new(ClusterId(1)),
            retention_bytes,
            may_sleep: false,
            dir: tempfile::tempdir().unwrap(),
        };
        (0..processes).for_each(|at| cluster.restart(at));
        cluster
    }

    /// Three processes with a replica each of `groups` groups.
    pub fn start(groups: usize, retention_bytes: u64) -> Self {
        let cluster = Self::new(3, retention_bytes);
        (0..groups).for_each(|group| cluster.found(group, &[0, 1, 2]));
        cluster
    }

    pub fn allowing_sleep(mut self) -> Self {
        self.may_sleep = true;
        self.running().for_each(|(_, process)| process.host.allow_sleep());
        self
    }

    pub fn found(&self, group: usize, founders: &[usize]) {
        for &at in founders {
            self.start_replica(at, group, founding_state(&members(founders)));
        }
        self.at(founders[0]).group(group).claim_first_term();
    }

    pub fn start_replica(&self, at: usize, group: usize, applied: Applied) -> Arc<Group> {
        let machine = Arc::new(ListMachine::new(Contents { entries: Vec::new(), applied }));
        self.machines.lock().insert((at, group), machine.clone());
        self.at(at).start(group, machine)
    }

    pub fn remove_replica(&self, at: usize, group: usize) {
        self.at(at).run(self.at(at).host.remove(id(group)));
        self.machines.lock().remove(&(at, group));
    }

    pub fn crash(&mut self, at: usize) {
        self.processes[at] = None;
    }

    pub fn restart(&mut self, at: usize) {
        self.crash(at);
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let dir = open_dir(&self.dir.path().join(at.to_string()), member(at));
        let log = runtime.block_on(SharedLog::open(dir, self.retention_bytes)).unwrap();
        let host = runtime.block_on(async { Host::new(log, self.directory.clone()) });
        if self.may_sleep {
            host.allow_sleep();
        }
        let process = Process { groups: Mutex::default(), host, runtime };
        for (&(_, group), machine) in self.machines.lock().range_mut((at, 0)..(at + 1, 0)) {
            let durable = machine.durable.lock().clone();
            *machine = Arc::new(ListMachine::new(durable));
            process.start(group, machine.clone());
        }
        process.run(async {
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap().to_string();
            self.directory.learn([&Member { id: member(at), address, ..Member::default() }]);
            serve_peers(listener, process.host.routes());
        });
        self.processes[at] = Some(process);
    }

    pub fn at(&self, at: usize) -> &Process {
        self.processes[at].as_ref().unwrap()
    }

    pub fn machine(&self, at: usize, group: usize) -> Arc<ListMachine> {
        self.machines.lock()[&(at, group)].clone()
    }

    pub fn running(&self) -> impl Iterator<Item = (usize, &Process)> {
        self.processes.iter().enumerate().filter_map(|(at, process)| Some((at, process.as_ref()?)))
    }

    pub fn replicas(&self, group: usize) -> impl Iterator<Item = (usize, Arc<Group>)> {
        self.running().filter_map(move |(at, process)| Some((at, process.host.group(id(group))?)))
    }

    /// Who leads in the highest term. It wakes nobody.
    pub fn leader(&self, group: usize) -> Option<usize> {
        let terms =
            self.replicas(group).filter_map(|(at, group)| Some((group.leading_term()?, at)));
        terms.max().map(|(_, at)| at)
    }

    /// Commits an entry in a group, and returns who led it.
    #[track_caller]
    pub fn commit(&self, group: usize, data: impl Into<Bytes>) -> usize {
        let data = data.into();
        until(|| self.leader(group).filter(|&at| self.at(at).propose(group, data.clone())))
    }

    /// The leader of group 0 and then its two followers, once they have caught up.
    #[track_caller]
    pub fn settled(&self) -> [usize; 3] {
        let is_settled = |&at: &usize| self.at(at).group(0).progress().caught_up.len() == 3;
        let leader = until(|| Some(self.commit(0, "settle")).filter(is_settled));
        [leader, (leader + 1) % 3, (leader + 2) % 3]
    }

    /// One round of what every node does all the time. Returns whether the move is complete.
    pub fn move_toward(&self, group: usize, wanted: &[usize]) -> bool {
        let wanted = members(wanted);
        self.replicas(group).any(|(at, replica)| {
            self.at(at).run(replica.move_toward(&wanted));
            let progress = replica.progress();
            progress.members_settled && progress.voters == wanted && progress.learners.is_empty()
        })
    }

    /// Whether group 0's replica at `at` votes for a candidate whose log is far ahead.
    pub fn grants_vote(&self, at: usize, candidate: usize, term: u64) -> bool {
        self.grants_vote_to(at, candidate, term, Position { term: 999, index: 999 })
    }

    /// `last` is where the candidate's log ends.
    pub fn grants_vote_to(&self, at: usize, candidate: usize, term: u64, last: Position) -> bool {
        let links = Links::new(self.directory.clone(), |channel, calls| {
            async move { RaftClient::new(channel).exchange(calls).await }.boxed()
        });
        let call = Call {
            group: id(0),
            vote: Vote { term, candidate: member(candidate), committed: false },
            position: Some(last),
            kind: Some(Kind::VoteRequest(VoteRequest::default())),
            ..Call::default()
        };
        let answer =
            until(|| self.at(at).run(links.call(member(at), call.encode_to_vec().into())).ok());
        Answer::decode(answer).unwrap().verdict() == Verdict::Accepted
    }
}
