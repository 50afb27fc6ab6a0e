//! One replica of one Raft group. Each child module adds the methods for one of its jobs.

pub mod election;
mod erasure;
pub mod handover;
pub mod incoming;
mod instance;
mod members;
mod outgoing;
mod purge;
mod reads;
mod retention;
mod sleep;
pub mod snapshot;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::RwLock;
use roost_proto::{GroupId, MemberId};
use roost_runtime::time::Instant;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, Semaphore, watch};

use self::election::{Peers, Timers};
use self::instance::{Instance, State};
use self::members::is_settled;
use self::reads::ReadRound;
use self::retention::Retention;
use crate::Cycle;
use crate::log::GroupLog;
use crate::machine::Machine;
use crate::timing::LEASE;
use crate::transport::Transport;
use crate::types::{Data, Metrics};

/// A peer sends a few appends at a time; the rest is room for heartbeats behind a slow disk.
const MAX_INCOMING_CALLS: usize = 32;

#[derive(Debug, thiserror::Error)]
#[error("this replica does not lead its group")]
pub struct NotLeader;

#[derive(Clone, Debug)]
pub struct Progress {
    pub term: u64,
    pub applied_index: u64,
    pub last_index: u64,
    pub purged_index: u64,
    /// On a leader, the voters that answer it and are not behind, itself included.
    pub caught_up: Vec<MemberId>,
    /// During a change of members, both the old and the new.
    pub voters: Vec<MemberId>,
    pub learners: Vec<MemberId>,
    /// This replica leads, its members are committed, and no change to them is under way.
    pub members_settled: bool,
    /// How much of a snapshot has arrived, while one is being received.
    pub received_bytes: u64,
}

pub struct Group {
    pub(crate) id: GroupId,
    pub(crate) me: MemberId,
    transport: Arc<Transport>,
    pub(crate) log: GroupLog,
    pub(crate) machine: Arc<Machine>,
    retention: Retention,
    state: RwLock<State>,
    /// Held to start an instance, to stop for good, or to purge while there is no instance.
    transition: Mutex<()>,
    /// Counted from `started`.
    awake_until_ms: AtomicU64,
    is_asleep: AtomicBool,
    /// Taken after `state`, never before it.
    peers: parking_lot::Mutex<Peers>,
    pub(crate) timers: parking_lot::Mutex<Timers>,
    /// It is carrying out what an election tick decided.
    pub(crate) is_acting: AtomicBool,
    /// When it last checked on its leader for a client.
    leader_checked: parking_lot::Mutex<Option<Instant>>,
    incoming_calls: Semaphore,
    last_read_round: Mutex<Option<ReadRound>>,
    /// What was applied at the last maintenance. A follower that has this much is not behind.
    recent_index: AtomicU64,
    received_bytes: AtomicU64,
    is_changing_members: AtomicBool,
    is_purging: AtomicBool,
    /// The member that this leader last let erase its replica, and when.
    last_erasure: parking_lot::Mutex<Option<(MemberId, Instant)>>,
    /// Notified at every change of role. Its value is whether the replica has stopped.
    roles: watch::Sender<bool>,
    started: Instant,
    runtime: Handle,
    pub cycle: Cycle,
    this: Weak<Self>,
}

impl Group {
    /// It does nothing until it is woken.
    pub(crate) fn new(
        id: GroupId,
        transport: Arc<Transport>,
        log: GroupLog,
        machine: Arc<Machine>,
        retention_bytes: u64,
        cycle: Cycle,
    ) -> Arc<Self> {
        let me = transport.me;
        let mut timers = Timers::default();
        let has_others = machine.applied().membership.voters.iter().any(|it| it.ids != [me]);
        if log.vote().is_none() && has_others {
            // A new group's preferred leader gets its chance first.
            timers.postpone_campaign(Instant::now() + LEASE * 2);
        }
        Arc::new_cyclic(|this| Self {
            id,
            me,
            transport,
            log,
            machine,
            retention: Retention::new(retention_bytes),
            state: RwLock::new(State::Asleep(Metrics::new_initial(me).into())),
            transition: Mutex::default(),
            awake_until_ms: AtomicU64::new(0),
            is_asleep: false.into(),
            peers: Default::default(),
            timers: timers.into(),
            is_acting: false.into(),
            leader_checked: Default::default(),
            incoming_calls: Semaphore::new(MAX_INCOMING_CALLS),
            last_read_round: Mutex::default(),
            recent_index: AtomicU64::new(0),
            received_bytes: AtomicU64::new(0),
            is_changing_members: false.into(),
            is_purging: false.into(),
            last_erasure: Default::default(),
            roles: watch::Sender::new(false),
            started: Instant::now(),
            runtime: Handle::current(),
            cycle,
            this: this.clone(),
        })
    }

    fn shared(&self) -> Arc<Self> {
        self.this.upgrade().expect("a group is only ever in an Arc")
    }

    /// Works from any thread.
    fn spawn<F>(&self, task: impl FnOnce(Arc<Self>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.runtime.spawn(task(self.shared()));
    }

    /// `read` runs under the state's lock, so it must not inspect again.
    pub(crate) fn inspect<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        self.state.read().inspect(read)
    }

    /// The leader that this replica last heard of.
    pub fn leader(&self) -> Option<MemberId> {
        let followed = || self.peers.lock().followed().map(|(leader, _)| leader);
        self.inspect(|metrics| metrics.current_leader).or_else(followed)
    }

    /// The term in which this replica believes that it leads. It may have been deposed since.
    pub fn leading_term(&self) -> Option<u64> {
        self.inspect(|metrics| metrics.state.is_leader().then_some(metrics.current_term))
    }

    /// Wakes this replica for a client, if it leads in `term`.
    async fn wake_to_lead(&self, term: u64) -> Result<Arc<Instance>, NotLeader> {
        if self.leading_term() != Some(term) {
            return Err(NotLeader);
        }
        self.wake().await.ok_or(NotLeader)
    }

    /// Returns once the entry is applied here. After an error it may still commit.
    pub async fn propose(&self, term: u64, data: Bytes) -> Result<(), NotLeader> {
        let proposed = Instant::now();
        let instance = self.wake_to_lead(term).await?;
        instance.raft.client_write(Data(data)).await.map_err(|_| NotLeader)?;
        self.log.note_commit(proposed);
        Ok(())
    }

    /// When this replica queued an entry for its log, and when that was durable. It knows only the
    /// latest.
    pub fn sync_time(&self, index: u64) -> Option<Range<Instant>> {
        self.log.sync_time(index)
    }

    /// Calls `changed` whenever the term, the leader or the members may have changed, when the
    /// replica falls asleep or wakes, and when a leader loses or regains a follower.
    pub fn on_role_change(&self, changed: impl Fn() + Send + 'static) {
        let mut roles = self.roles.subscribe();
        self.runtime.spawn(async move {
            loop {
                let has_stopped = *roles.borrow_and_update();
                changed();
                if has_stopped || roles.changed().await.is_err() {
                    return;
                }
            }
        });
    }

    pub(crate) fn announce_role(&self) {
        self.roles.send_modify(|_| ());
        self.needs_tick();
    }

    /// Tells the followers at once of what is committed. They would otherwise hear with a delay.
    pub fn announce_commit(&self) {
        self.spawn(|group| async move { group.send_heartbeats().await });
    }

    pub fn progress(&self) -> Progress {
        // Read first: a change that ends after this is in the metrics below.
        let is_changing = self.is_changing_members.load(Ordering::SeqCst);
        self.inspect_members(|metrics, is_caught_up| {
            let members = metrics.membership_config.membership();
            Progress {
                term: metrics.current_term,
                applied_index: metrics.last_applied.map_or(0, |applied| applied.index),
                last_index: metrics.last_log_index.unwrap_or(0),
                purged_index: self.log.purged_index(),
                caught_up: members.voter_ids().filter(|&voter| is_caught_up(voter)).collect(),
                voters: members.voter_ids().collect(),
                learners: members.non_write_voter_ids().collect(),
                members_settled: !is_changing && is_settled(metrics),
                received_bytes: self.received_bytes.load(Ordering::Relaxed),
            }
        })
    }
}
