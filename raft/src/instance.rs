//! Starts and stops the openraft instance behind a replica.
//!
//! An instance has half a dozen tasks, and ring buffers that grow to megabytes with use, so a
//! sleeping replica has none. Invariant: an instance starts only after the last one has applied all
//! that it queued and its log writes are durable. Only a leader that fell asleep with its whole log
//! applied goes on leading; any other must be elected again.

use std::sync::Arc;
use std::sync::atomic::Ordering;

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
use crate::timing::{CONFIG, CONFIG_TO_RESUME, HEARTBEAT, LEASE};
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
    metrics: WatchReceiverOf<Types, Metrics>,
}

impl Instance {
    pub fn inspect<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        read(&self.metrics.borrow_watched())
    }
}

impl State {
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
        self.spawn(|group| supervise(group, roles, metrics));
        self.announce_role();
        Some(instance)
    }

    async fn start_instance(&self, rest: Arc<Rest>) -> Instance {
        let adapter = self.machine.adapter().await;
        self.log.reopen(rest.common_index).await;
        let applied_index = self.machine.applied_index();
        self.recent_index.store(applied_index, Ordering::Relaxed);

        let resumes = rest.metrics.state.is_leader()
            && self.log.vote() == Some(rest.metrics.vote)
            && self.log.last_index() == applied_index;
        if resumes {
            // It has no lease yet, and so would vote for a follower that merely woke before it.
            self.log.lease.abstain();
        }
        let config = if resumes { CONFIG_TO_RESUME.clone() } else { CONFIG.clone() };
        let network = Network(self.shared());
        let raft = Raft::new(self.me, config, network, self.log.clone(), adapter).await;
        let raft = raft.unwrap_or_else(|error| self.fail(&error));
        // Its metrics are blank until it has begun to take messages.
        raft.with_raft_state(|_| ()).await.unwrap_or_else(|error| self.fail(&error));
        Instance {
            metrics: raft.metrics(),
            raft,
            woke: Instant::now(),
            resumed: resumes.then_some(rest),
            heard_leader: Mutex::new(Instant::now()),
        }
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
        if let State::Awake(instance) = previous {
            let _ = instance.raft.shutdown().await;
        }
    }

    pub(crate) fn has_stopped(&self) -> bool {
        *self.roles.borrow()
    }

    /// A replica that hangs would look alive, so the process stops.
    fn fail(&self, error: &Fatal<Types>) -> ! {
        fatal::stop(format_args!("Raft group {} has failed: {error}", self.id))
    }
}

/// Runs for as long as one instance does.
async fn supervise(
    group: Arc<Group>,
    mut roles: WatchReceiverOf<Types, RaftServerMetrics<Types>>,
    mut metrics: WatchReceiverOf<Types, Metrics>,
) {
    let mut check = std::pin::pin!(sleep(HEARTBEAT));
    loop {
        tokio::select! {
            changed = roles.changed() => {
                if changed.is_err() {
                    break;
                }
                // openraft publishes a role just before the metrics that listeners will read.
                let role = roles.borrow_watched().clone();
                if !shows_role(&metrics.borrow_and_update(), &role) {
                    let _ = metrics.changed().await;
                }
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
