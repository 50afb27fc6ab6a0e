//! The behaviours of openraft that Roost works around, on real logs and sockets.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::Mutex;
use prost::Message;
use roost_proto::cluster::Member;
use roost_proto::net::{Directory, Links, serve_peers};
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::raft::raft_client::RaftClient;
use roost_proto::raft::{Answer, Applied, Call, Position, Vote, VoteRequest};
use roost_proto::{ClusterId, GroupId, MemberId};
use tempfile::{TempDir, TempPath};
use tokio::runtime::Runtime;
use tokio::sync::RwLock;

use crate::timing::{CONFIG, HEARTBEAT};
use crate::{Committed, Group, Host, LEASE, SnapshotSink, StateMachine, founding_state};

const MEMBERS: [MemberId; 3] = [MemberId(1), MemberId(2), MemberId(3)];
const GROUPS: [GroupId; 2] = [GroupId(1), GroupId(2)];

/// Keeps nothing across a restart, so it replays the whole log.
#[derive(Default)]
struct Tape {
    entries: Mutex<Vec<Bytes>>,
    persisted: Mutex<u64>,
    /// Applying waits while a test holds this.
    gate: RwLock<()>,
}

#[async_trait::async_trait]
impl StateMachine for Tape {
    async fn apply(&self, entries: Vec<Committed>, _: Applied) {
        let _open = self.gate.read().await;
        self.entries.lock().extend(entries.into_iter().filter_map(|entry| entry.data));
    }

    async fn persist(&self, index: u64) {
        *self.persisted.lock() = index;
    }

    fn export(&self, _: &mut dyn SnapshotSink) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn stage(
        &self,
        _: &Applied,
        _: &mut dyn Iterator<Item = io::Result<Bytes>>,
    ) -> io::Result<TempPath> {
        Err(io::ErrorKind::Unsupported.into())
    }

    async fn install(&self, _: TempPath) {
        unreachable!("nothing is ever staged");
    }
}

/// Dropping it is a crash.
struct Process {
    replicas: Vec<(Arc<Group>, Arc<Tape>)>,
    _host: Arc<Host>,
    runtime: Runtime,
}

impl Process {
    fn group(&self) -> &Group {
        &self.replicas[0].0
    }

    fn propose(&self, group: usize, data: impl Into<Bytes>) -> bool {
        let group = &self.replicas[group].0;
        group
            .leading_term()
            .is_some_and(|term| self.runtime.block_on(group.propose(term, data.into())).is_ok())
    }
}

struct Cluster {
    processes: [Option<Process>; 3],
    directory: Directory,
    retention_bytes: u64,
    dir: TempDir,
}

fn until<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + LEASE * 100;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting");
        std::thread::sleep(HEARTBEAT / 20);
    }
}

impl Cluster {
    fn start(retention_bytes: u64) -> Self {
        let (directory, dir) = (Directory::new(ClusterId(1)), tempfile::tempdir().unwrap());
        let mut cluster = Self { processes: Default::default(), directory, retention_bytes, dir };
        (0..3).for_each(|at| cluster.restart(at));
        cluster
    }

    fn restart(&mut self, at: usize) {
        self.processes[at] = None;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let (id, log) = (MEMBERS[at], self.dir.path().join(at.to_string()));
        // The last run's writer thread may still hold the log's lock.
        let host = until(|| {
            runtime
                .block_on(Host::open(&log, id, self.directory.clone(), self.retention_bytes))
                .ok()
        });
        let replicas = runtime.block_on(async {
            let mut replicas = Vec::new();
            for group in GROUPS {
                let tape = Arc::new(Tape::default());
                replicas
                    .push((host.start(group, tape.clone(), founding_state(&MEMBERS)).await, tape));
            }
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap().to_string();
            self.directory.learn([&Member { id, address, ..Member::default() }]);
            serve_peers(listener, host.routes());
            replicas
        });
        self.processes[at] = Some(Process { replicas, _host: host, runtime });
    }

    fn at(&self, at: usize) -> &Process {
        self.processes[at].as_ref().unwrap()
    }

    /// Commits an entry in a group, and returns who led it.
    fn commit(&self, group: usize, data: &'static str) -> usize {
        until(|| {
            self.processes
                .iter()
                .position(|process| process.as_ref().is_some_and(|p| p.propose(group, data)))
        })
    }

    /// A leader of the first group whose followers have both caught up.
    fn settled_leader(&self) -> usize {
        until(|| {
            Some(self.commit(0, "settle"))
                .filter(|&at| self.at(at).group().progress().caught_up.len() == 3)
        })
    }
}

#[test]
fn a_restarted_follower_votes_for_nobody_for_one_lease() {
    let mut cluster = Cluster::start(u64::MAX);
    let leader = cluster.settled_leader();
    let (follower, candidate) = ((leader + 1) % 3, (leader + 2) % 3);
    cluster.processes = Default::default();

    let restarted = Instant::now();
    cluster.restart(follower);
    let links = Links::new(cluster.directory.clone(), |channel, calls| {
        async move { RaftClient::new(channel).exchange(calls).await }.boxed()
    });
    let call = Call {
        group: GROUPS[0],
        vote: Vote { term: 1000, candidate: MEMBERS[candidate], committed: false },
        position: Some(Position { term: 999, index: 999 }),
        kind: Some(Kind::VoteRequest(VoteRequest::default())),
    };
    until(|| {
        let answer = cluster
            .at(follower)
            .runtime
            .block_on(links.call(MEMBERS[follower], call.encode_to_vec().into()));
        (Answer::decode(answer.ok()?).unwrap().verdict() == Verdict::Accepted).then_some(())
    });
    assert!(restarted.elapsed() >= LEASE);
}

#[test]
fn a_restarted_leader_must_be_elected_again() {
    let mut cluster = Cluster::start(u64::MAX);
    let leader = cluster.commit(0, "before");
    let term = cluster.at(leader).group().progress().term;
    cluster.restart(leader);

    let leader = cluster.commit(0, "after");
    assert!(cluster.at(leader).group().progress().term > term);
    assert_eq!(cluster.at(leader).replicas[0].1.entries.lock().first().unwrap(), "before");
}

#[test]
fn a_replica_that_cannot_win_does_not_raise_its_term() {
    let mut cluster = Cluster::start(u64::MAX);
    let leader = cluster.settled_leader();
    let survivor = (leader + 1) % 3;
    for dead in [leader, (leader + 2) % 3] {
        cluster.processes[dead] = None;
    }
    let survivor = cluster.at(survivor);
    let term = survivor.group().progress().term;
    // Long enough for several campaigns; a slow machine only makes the test weaker.
    let watched = Instant::now();
    until(|| {
        assert_eq!(survivor.group().progress().term, term);
        (watched.elapsed() > LEASE * 4).then_some(())
    });
}

#[test]
fn a_leader_gives_up_its_lease_to_hand_over_and_survives_a_dead_successor() {
    let mut cluster = Cluster::start(u64::MAX);
    let leader = cluster.settled_leader();
    let successor = (leader + 1) % 3;
    cluster.processes[successor] = None;

    let old = cluster.at(leader);
    let term = old.group().progress().term;
    old.runtime.block_on(old.group().hand_over_to(MEMBERS[successor]));
    assert!(!old.group().holds_lease(term));
    let leader = cluster.commit(0, "writes go on");
    assert!(cluster.at(leader).group().progress().term > term);
}

#[test]
fn a_handover_passes_over_a_dead_voter() {
    let mut cluster = Cluster::start(u64::MAX);
    let leader = cluster.settled_leader();
    cluster.processes[(leader + 1) % 3] = None;
    let old = cluster.at(leader);
    until(|| old.runtime.block_on(old.group().hand_over()).then_some(()));
    assert_eq!(old.group().leader(), Some(MEMBERS[(leader + 2) % 3]));
}

#[test]
fn with_ticks_off_a_leader_has_no_lease_and_renews_it_to_write() {
    let cluster = Cluster::start(u64::MAX);
    let leader = until(|| {
        let set_ticks =
            |on| (0..3).for_each(|at| cluster.at(at).group().raft.runtime_config().tick(on));
        set_ticks(true);
        let leader = cluster.at(cluster.settled_leader());
        set_ticks(false);
        leader.group().leading_term().map(|term| (leader, term))
    });
    until(|| (!leader.0.group().holds_lease(leader.1)).then_some(()));
    until(|| leader.0.propose(0, "awake").then_some(()));
    assert_eq!(leader.0.group().leading_term(), Some(leader.1));
}

#[test]
fn the_log_is_purged_only_up_to_what_the_state_machine_has_persisted() {
    let cluster = Cluster::start(256);
    until(|| {
        let (group, tape) = &cluster.at(cluster.commit(0, "filler")).replicas[0];
        let purged = group.progress().purged_index;
        assert!(purged <= (*tape.persisted.lock()).max(1));
        (purged > 10).then_some(())
    });
}

#[test]
fn a_stuck_group_holds_up_no_other_on_the_same_streams() {
    let cluster = Cluster::start(u64::MAX);
    let leader = cluster.settled_leader();
    let followers = [1, 2].map(|step| &cluster.at((leader + step) % 3).replicas[0]);
    let gates = followers.map(|(_, tape)| tape.gate.blocking_write());
    // Enough to fill the followers' queues, so that they stop answering this group's calls.
    let stuck = cluster.at(leader);
    for _ in 0..300 {
        let group = stuck.replicas[0].0.clone();
        let proposal = async move {
            tokio::time::timeout(HEARTBEAT, group.propose(group.progress().term, "x".into())).await
        };
        if !matches!(stuck.runtime.block_on(proposal), Ok(Ok(()))) {
            break;
        }
    }
    let other_leader = cluster.commit(1, "unaffected");
    assert_eq!(cluster.at(other_leader).replicas[1].1.entries.lock().last().unwrap(), "unaffected");
    drop(gates);
}

#[test]
fn a_group_reserves_little_memory() {
    let channels = [
        CONFIG.api_channel_size,
        CONFIG.notification_channel_size,
        CONFIG.state_machine_channel_size,
    ];
    assert!(
        channels
            .into_iter()
            .chain([Some(CONFIG.api_batch_capacity)])
            .all(|size| size.is_some_and(|s| s <= 64))
    );
}
