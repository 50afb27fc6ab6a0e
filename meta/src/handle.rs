//! What the services of a meta member share: they read its state, learn who leads, and change the
//! state through the Raft log.

use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use prost::Message;
use roost_api::{AdminError, ErrorKind};
use roost_net::{Directory, Nodes, RemoteNodes};
use roost_proto::MemberId;
use roost_proto::cluster::ClusterMap;
use roost_raft::Group;
use roost_runtime::clock::unix_ms;
use roost_runtime::time::{Instant, timeout};
use roost_runtime::{failpoint, random};
use tokio::sync::{Mutex, watch};

use crate::edit::Editor;
use crate::machine::Machine;
use crate::observed::{Health, Observed};
use crate::operations::StepTracker;
use crate::state::{Draft, Stored};
use crate::tuning::Tuning;

const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

pub enum ChangeError<E> {
    /// Nothing was proposed.
    NotLeader,
    Refused(E),
    /// Leadership was lost while the change was in the log.
    Undecided,
}

impl From<ChangeError<Self>> for AdminError {
    fn from(error: ChangeError<Self>) -> Self {
        match error {
            ChangeError::NotLeader => Self::new(
                ErrorKind::Unavailable,
                "the meta group has no leader, so nothing was changed; start a majority of its members",
            ),
            ChangeError::Undecided => Self::new(
                ErrorKind::Undecided,
                "the meta leader was lost during the request, so it may or may not have been carried out; \
                 look, and repeat it if need be",
            ),
            ChangeError::Refused(error) => error,
        }
    }
}

pub struct MetaHandle {
    pub me: MemberId,
    pub tuning: Tuning,
    pub group: Arc<Group>,
    pub machine: Arc<Machine>,
    pub observed: watch::Sender<Observed>,
    pub steps: parking_lot::Mutex<StepTracker>,
    /// Held from reading the state until the change to it is committed.
    pub changing: Mutex<()>,
    pub directory: Directory,
    pub nodes: OnceLock<Arc<dyn Nodes>>,
}

impl MetaHandle {
    pub fn nodes(&self) -> &dyn Nodes {
        self.nodes.get_or_init(|| Arc::new(RemoteNodes::new(self.directory.clone()))).as_ref()
    }

    /// Committed, but on a follower perhaps not the newest.
    pub fn stored(&self) -> Stored {
        self.machine.stored.borrow().clone()
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.machine.stored.borrow().map.clone()
    }

    /// Heartbeats wait while `read` runs.
    pub fn with_health<T>(&self, read: impl FnOnce(Health) -> T) -> T {
        read(self.observed.borrow().at(Instant::now()))
    }

    /// Returns whether `condition` came to hold in time. It is tested after each heartbeat, and this
    /// member sends some itself, so it may also depend on the time.
    pub async fn wait_for(&self, patience: Duration, condition: impl Fn(Health) -> bool) -> bool {
        let mut observed = self.observed.subscribe();
        let holds = |observed: &Observed| condition(observed.at(Instant::now()));
        timeout(patience, observed.wait_for(holds)).await.is_ok()
    }

    /// Makes sure that this member leads and that its state is the newest. Returns its term.
    pub async fn confirm_leadership(&self) -> Option<u64> {
        let term = self.group.leading_term()?;
        self.group.confirm_leadership(term).await.ok().map(|()| term)
    }

    /// Runs `edit` on a draft of the state, and stores nothing.
    pub fn draft<T, E>(
        &self,
        edit: impl FnOnce(&mut Editor) -> Result<T, E>,
    ) -> Result<(Draft, T), E> {
        let mut draft = Draft::new(self.stored(), unix_ms());
        let outcome = self.with_health(|health| edit(&mut Editor::new(&mut draft, health)))?;
        Ok((draft, outcome))
    }

    /// Commits what `edit` does to the newest state, unless it fails.
    pub async fn try_change<T, E>(
        &self,
        edit: impl FnOnce(&mut Editor) -> Result<T, E>,
    ) -> Result<(Draft, T), ChangeError<E>> {
        let _one_at_a_time = self.changing.lock().await;
        let term = self.confirm_leadership().await.ok_or(ChangeError::NotLeader)?;
        let (draft, outcome) = self.draft(edit).map_err(ChangeError::Refused)?;
        self.commit(term, &draft).await.then_some((draft, outcome)).ok_or(ChangeError::Undecided)
    }

    /// `None` unless the change is known to have taken effect.
    pub async fn change<T>(&self, edit: impl FnOnce(&mut Editor) -> T) -> Option<T> {
        let changed = self.try_change(|editor| Ok::<_, Infallible>(edit(editor))).await;
        changed.ok().map(|(_, outcome)| outcome)
    }

    /// Returns whether the draft is known to have taken effect.
    pub async fn commit(&self, term: u64, draft: &Draft) -> bool {
        debug_assert!(self.changing.try_lock().is_err(), "the caller holds `changing`");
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
