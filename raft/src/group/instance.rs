//! Starts and stops the openraft instance behind a replica.
//!
//! Invariant: an instance starts only after the last one has applied all that it queued and its log
//! writes are durable.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use openraft::metrics::RaftServerMetrics;
use openraft::type_config::alias::WatchReceiverOf;
use openraft::{Raft, ServerState};
use roost_runtime::fatal;

use super::Group;
use crate::machine::Adapter;
use crate::timing::CONFIG;
use crate::types::{Metrics, Types};

pub enum State {
    /// Whoever holds a clone keeps the replica awake.
    Awake(Arc<Instance>),
    /// With the metrics of its last instance.
    Asleep(Box<Metrics>),
    Stopped(Box<Metrics>),
}

pub struct Instance {
    pub raft: Raft<Types, Adapter>,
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
            Self::Asleep(metrics) | Self::Stopped(metrics) => read(metrics),
        }
    }
}

impl Group {
    /// The instance, if the replica has one.
    pub(crate) fn instance(&self) -> Option<Arc<Instance>> {
        match &*self.state.read() {
            State::Awake(instance) => Some(instance.clone()),
            _ => None,
        }
    }

    /// The instance, which is started if need be. There is none once the replica has stopped.
    pub(crate) async fn wake(&self) -> Option<Arc<Instance>> {
        let instance = match self.instance() {
            Some(instance) => instance,
            // In a task of its own, so that a caller that gives up leaves no instance half started.
            None => self.runtime.spawn(self.shared().start_instance()).await.ok()??,
        };
        self.stay_awake();
        Some(instance)
    }

    async fn start_instance(self: Arc<Self>) -> Option<Arc<Instance>> {
        let _transition = self.transition.lock().await;
        match &*self.state.read() {
            State::Awake(instance) => return Some(instance.clone()),
            State::Asleep(_) => {}
            State::Stopped(_) => return None,
        }
        let adapter = self.machine.adapter().await;
        self.recent_index.store(self.machine.applied_index(), Ordering::Relaxed);
        self.log.reopen().await;
        let raft = Raft::new(self.me, CONFIG.clone(), self.clone(), self.log.clone(), adapter);
        let raft = self.cycle.enter(raft).await.unwrap_or_else(|error| self.fail(&error));
        // Its metrics are blank until it has begun to take messages.
        raft.with_raft_state(|_| ()).await.unwrap_or_else(|error| self.fail(&error));

        let instance = Arc::new(Instance { metrics: raft.metrics(), raft });
        *self.state.write() = State::Awake(instance.clone());
        self.stay_awake();
        self.note_role();
        let roles = instance.raft.server_metrics();
        self.cycle.spawn(watch_role(self.clone(), roles, instance.raft.metrics()));
        Some(instance)
    }

    fn note_role(&self) {
        self.inspect(|metrics| {
            if metrics.state == ServerState::Shutdown {
                return;
            }
            let members = metrics.membership_config.membership().nodes().map(|(id, _)| *id);
            let others = Vec::from_iter(members.filter(|&member| member != self.me));
            let mut peers = self.peers.lock();
            peers.set_members(&others, &self.transport.liveness);
            if let Some(earlier) = metrics.current_term.checked_sub(1) {
                peers.stop_following(earlier);
            }
        });
        self.announce_role();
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
        *self.peers.lock() = Default::default();
        if let State::Awake(instance) = previous {
            let _ = instance.raft.shutdown().await;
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

/// Runs until the instance has stopped.
async fn watch_role(
    group: Arc<Group>,
    mut roles: WatchReceiverOf<Types, RaftServerMetrics<Types>>,
    mut metrics: WatchReceiverOf<Types, Metrics>,
) {
    let mut noted: Option<Metrics> = None;
    loop {
        // Every message from the leader changes the time of the last contact, which is no news.
        if noted.as_ref().is_none_or(|noted| !shows_role(noted, &roles.borrow_watched())) {
            // openraft publishes a role just before the metrics that listeners will read.
            let role = roles.borrow_watched().clone();
            if !shows_role(&metrics.borrow_and_update(), &role) {
                let _ = metrics.changed().await;
            }
            noted = Some(metrics.borrow_watched().clone());
            group.note_role();
        }
        if roles.changed().await.is_err() {
            break;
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
        && metrics.membership_config.log_id() == role.membership_config.log_id()
        && metrics.committed_membership_config.log_id() == role.committed_membership_config.log_id()
}
