//! Starts and stops the openraft instance behind a replica.
//!
//! A sleeping follower has no instance, which saves its memory. A sleeping leader keeps its own with
//! the timers off, because a new one would have to be elected. Invariant: an instance starts only
//! after the last one has applied all that it queued and its log writes are durable.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use openraft::metrics::RaftServerMetrics;
use openraft::type_config::alias::WatchReceiverOf;
use parking_lot::Mutex;
use roost_proto::fatal;
use tokio::time::{Instant, sleep};

use crate::Group;
use crate::sleep::Rest;
use crate::timing::{CONFIG, HEARTBEAT, LEASE};
use crate::transport::Network;
use crate::types::{Metrics, Raft, Types};

pub enum State {
    /// Whoever holds a clone keeps the replica awake.
    Awake(Arc<Instance>),
    Asleep(Arc<Rest>),
    Stopped(Box<Metrics>),
}

pub struct Instance {
    pub raft: Raft,
    pub woke: Instant,
    /// The sleep from which it resumed leading.
    pub resumed: Option<Arc<Rest>>,
    /// When it last accepted an append, or else woke.
    pub heard_leader: Mutex<Instant>,
    /// Its election timer has been turned on.
    pub may_campaign: AtomicBool,
    metrics: WatchReceiverOf<Types, Metrics>,
}

impl Instance {
    pub fn inspect<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        read(&self.metrics.borrow_watched())
    }
}

impl State {
    /// It may be a sleeping leader's.
    pub fn raft(&self) -> Option<&Raft> {
        match self {
            Self::Awake(instance) => Some(&instance.raft),
            Self::Asleep(rest) => rest.paused.as_ref(),
            Self::Stopped(_) => None,
        }
    }

    pub fn inspect<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        match self {
            Self::Awake(instance) => instance.inspect(read),
            Self::Asleep(rest) => read(&rest.metrics),
            Self::Stopped(metrics) => read(metrics),
        }
    }
}

impl Group {
    /// The instance, if the replica is awake.
    pub(crate) fn instance(&self) -> Option<Arc<Instance>> {
        match &*self.state.read() {
            State::Awake(instance) => Some(instance.clone()),
            _ => None,
        }
    }

    /// The instance, which is started if need be. There is none once the replica has stopped.
    pub(crate) async fn wake(&self) -> Option<Arc<Instance>> {
        if let Some(instance) = self.instance() {
            return Some(instance);
        }
        let _transition = self.transition.lock().await;
        let rest = match &*self.state.read() {
            State::Awake(instance) => return Some(instance.clone()),
            State::Asleep(rest) => rest.clone(),
            State::Stopped(_) => return None,
        };
        // Boxed, or every call that might wake a replica would carry room for all this.
        let instance = Arc::new(Box::pin(self.start_instance(rest)).await);
        *self.state.write() = State::Awake(instance.clone());
        tracing::debug!(group = %self.id, "woke up");
        self.allow_campaigns();
        let (roles, metrics) = (instance.raft.server_metrics(), instance.raft.metrics());
        self.spawn(|group| supervise(group, Arc::downgrade(&instance), roles, metrics));
        self.announce_role();
        Some(instance)
    }

    async fn start_instance(&self, rest: Arc<Rest>) -> Instance {
        self.recent_index.store(self.machine.applied_index(), Ordering::Relaxed);
        let raft = match &rest.paused {
            Some(raft) => self.resume(raft.clone()),
            None => self.start_raft().await,
        };
        Instance {
            metrics: raft.metrics(),
            raft,
            woke: Instant::now(),
            resumed: rest.paused.is_some().then_some(rest),
            heard_leader: Mutex::new(Instant::now()),
            may_campaign: false.into(),
        }
    }

    fn resume(&self, raft: Raft) -> Raft {
        // It has no lease yet, and so would vote for a follower that merely woke before it.
        self.log.lease.abstain();
        raft.runtime_config().heartbeat(true);
        raft
    }

    async fn start_raft(&self) -> Raft {
        let adapter = self.machine.adapter().await;
        self.log.reopen().await;
        let network = Network(self.shared());
        let raft = Raft::new(self.me, CONFIG.clone(), network, self.log.clone(), adapter).await;
        let raft = raft.unwrap_or_else(|error| self.fail(&error));
        // Its metrics are blank until it has begun to take messages.
        raft.with_raft_state(|_| ()).await.unwrap_or_else(|error| self.fail(&error));
        raft
    }

    /// Returns once the replica is awake or has stopped. It wakes nobody.
    pub(crate) async fn until_not_asleep(&self) {
        let mut roles = self.roles.subscribe();
        while self.is_asleep() && roles.changed().await.is_ok() {}
    }

    /// Not before any lease that was promised has lapsed, and a new group's preferred leader has
    /// had its chance.
    pub(crate) fn campaigns_from(&self, metrics: &Metrics) -> Instant {
        if metrics.membership_config.voter_ids().eq([self.me]) {
            self.started
        } else {
            self.log.lease.abstains_until().max(self.started + LEASE)
        }
    }

    fn allow_campaigns(&self) {
        if let State::Awake(instance) = &*self.state.read()
            && instance.inspect(|metrics| self.campaigns_from(metrics)) <= Instant::now()
            && !instance.may_campaign.swap(true, Ordering::Relaxed)
        {
            instance.raft.runtime_config().elect(true);
        }
    }

    /// Stops for good. Entries that were committed may still be being applied.
    pub(crate) async fn stop(&self) {
        let _transition = self.transition.lock().await;
        let previous = {
            let mut state = self.state.write();
            let mut metrics = Box::new(state.inspect(Metrics::clone));
            metrics.state = ServerState::Shutdown;
            std::mem::replace(&mut *state, State::Stopped(metrics))
        };
        self.roles.send_replace(true);
        self.activity.contacts.lock().clear();
        if let Some(raft) = previous.raft() {
            let _ = raft.shutdown().await;
        }
    }

    pub(crate) fn has_stopped(&self) -> bool {
        *self.roles.borrow()
    }

    /// A replica that hangs would look alive, so the process stops.
    fn fail(&self, error: &dyn std::error::Error) -> ! {
        fatal::stop(format_args!("Raft group {} has failed: {error}", self.id))
    }
}

/// Runs until the replica falls asleep or stops.
async fn supervise(
    group: Arc<Group>,
    instance: Weak<Instance>,
    mut roles: WatchReceiverOf<Types, RaftServerMetrics<Types>>,
    mut metrics: WatchReceiverOf<Types, Metrics>,
) {
    let mut check = std::pin::pin!(sleep(HEARTBEAT));
    let mut announced = None;
    while instance.strong_count() > 0 {
        tokio::select! {
            changed = roles.changed() => {
                if changed.is_err() {
                    break;
                }
                // Every message from the leader changes the time of the last contact.
                let role = RaftServerMetrics { last_leader_contact: None, ..roles.borrow_watched().clone() };
                if announced.as_ref() == Some(&role) {
                    continue;
                }
                // openraft publishes a role just before the metrics that listeners will read.
                if !shows_role(&metrics.borrow_and_update(), &role) {
                    let _ = metrics.changed().await;
                }
                announced = Some(role);
                group.announce_role();
            }
            () = &mut check => {
                group.allow_campaigns();
                group.sleep_if_idle();
                check.as_mut().reset(Instant::now() + HEARTBEAT);
            }
        }
    }
    let state = metrics.borrow_watched().running_state.clone();
    match state {
        Ok(()) | Err(Fatal::Stopped) => {}
        Err(error) => group.fail(&error),
    }
}

fn shows_role(metrics: &Metrics, role: &RaftServerMetrics<Types>) -> bool {
    (metrics.state, metrics.vote, metrics.current_leader)
        == (role.state, role.vote, role.current_leader)
        && metrics.membership_config == role.membership_config
        && metrics.committed_membership_config == role.committed_membership_config
}
