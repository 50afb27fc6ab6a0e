//! What a group replicates, and its adapter to openraft.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use openraft::async_runtime::{Watch, WatchReceiver, WatchSender};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, RaftSnapshotBuilder, StoredMembership};
use roost_proto::MemberId;
use roost_proto::raft::{Applied, Membership, Position, Voters};
use tempfile::TempPath;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::cycle::watch;
use crate::types::{LogId, SnapshotMeta, Types, WireForm, entry_bytes};

/// A backlog is applied in batches of about this size.
const APPLY_BATCH_BYTES: usize = 1 << 20;

pub const FOUNDING_INDEX: u64 = 1;

pub struct Committed {
    pub position: Position,
    /// `None` for Raft's own entries, such as a leader's first.
    pub data: Option<Bytes>,
}

/// Storage failures are not reported here: a state machine that meets one stops the process.
#[async_trait::async_trait]
pub trait StateMachine: Send + Sync + 'static {
    /// Must store `applied` atomically with the entries' effects. It need not be durable yet.
    /// Only the last of the entries can have changed the membership.
    async fn apply(&self, entries: Vec<Committed>, applied: Applied);

    /// Returns once a crash can no longer take the state back before `index`, which is applied.
    async fn persist(&self, index: u64);

    /// Writes out the state as it is now. Blocks.
    fn export(&self, sink: &mut dyn SnapshotSink) -> io::Result<()>;

    /// Stores the chunks of another replica's export aside, changing nothing. Blocks.
    fn stage(
        &self,
        applied: &Applied,
        chunks: &mut dyn Iterator<Item = io::Result<Bytes>>,
    ) -> io::Result<TempPath>;

    /// Replaces the whole state, durably. A crash must leave either the old state or the new.
    async fn install(&self, staged: TempPath);
}

pub trait SnapshotSink {
    /// Comes first, and describes exactly the state that the chunks hold.
    fn begin(&mut self, applied: Applied) -> io::Result<()>;

    fn chunk(&mut self, chunk: Bytes) -> io::Result<()>;
}

/// The state that each founder of a group starts from. Its log begins above 0, so any other
/// replica needs a snapshot.
pub fn founding_state(founders: &[MemberId]) -> Applied {
    let position = Some(Position { term: 0, index: FOUNDING_INDEX });
    let voters = vec![Voters { ids: founders.to_vec() }];
    Applied {
        position,
        membership_position: position,
        membership: Membership { voters, learners: vec![] },
    }
}

/// No snapshot is kept: the state machine is exported when a follower needs it.
pub enum SnapshotData {
    Live,
    Staged(TempPath),
}

/// A state machine and how far it has come, which outlast any one openraft instance.
pub struct Machine {
    pub inner: Arc<dyn StateMachine>,
    applied: watch::Sender<SnapshotMeta>,
    /// Held by the one adapter.
    in_use: Arc<Mutex<()>>,
}

impl Machine {
    pub fn new(inner: Arc<dyn StateMachine>, applied: Applied) -> Arc<Self> {
        let (applied, _) = watch::Channel::channel(SnapshotMeta::from_wire(applied));
        Arc::new(Self { inner, applied, in_use: Arc::default() })
    }

    /// Waits until the last adapter has been dropped.
    pub async fn adapter(self: &Arc<Self>) -> Adapter {
        let _in_use = self.in_use.clone().lock_owned().await;
        Adapter { machine: self.clone(), applied: self.applied.borrow_watched().clone(), _in_use }
    }

    pub async fn until_unused(&self) {
        drop(self.in_use.lock().await);
    }

    pub fn applied(&self) -> Applied {
        self.applied.borrow_watched().to_wire()
    }

    pub fn applied_index(&self) -> u64 {
        index_of(&self.applied.borrow_watched())
    }

    /// It has nothing until it gets a snapshot.
    pub fn is_empty(&self) -> bool {
        self.applied_index() < FOUNDING_INDEX
    }

    pub async fn until_applied(&self, index: u64) {
        let _ = self.applied.subscribe().wait_until(|applied| index_of(applied) >= index).await;
    }

    fn publish(&self, applied: &SnapshotMeta) {
        self.applied.send_if_modified(|published| {
            // Copying the members would cost more than the rest of a small apply.
            if published.last_membership.log_id() == applied.last_membership.log_id() {
                published.last_log_id = applied.last_log_id;
            } else {
                published.clone_from(applied);
            }
            true
        });
    }
}

fn index_of(applied: &SnapshotMeta) -> u64 {
    applied.last_log_id.map_or(0, |last| last.index)
}

pub struct Adapter {
    machine: Arc<Machine>,
    applied: SnapshotMeta,
    _in_use: OwnedMutexGuard<()>,
}

pub struct LiveSnapshot(SnapshotMeta);

impl RaftStateMachine<Types> for Adapter {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = LiveSnapshot;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        Ok((self.applied.last_log_id, self.applied.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut exhausted = false;
        while !exhausted {
            let mut batch = Vec::new();
            let mut responders = Vec::new();
            let mut size = 0;
            let mut members_changed = false;
            while size < APPLY_BATCH_BYTES && !members_changed {
                let Some((entry, responder)) = entries.try_next().await? else {
                    exhausted = true;
                    break;
                };
                size += entry_bytes(&entry);
                responders.extend(responder);
                self.applied.last_log_id = Some(entry.log_id);
                let data = match entry.payload {
                    EntryPayload::Blank => None,
                    EntryPayload::Normal(data) => Some(data.0),
                    EntryPayload::Membership(members) => {
                        self.applied.last_membership =
                            StoredMembership::new(Some(entry.log_id), members);
                        members_changed = true;
                        None
                    }
                };
                batch.push(Committed { position: entry.log_id.to_wire(), data });
            }
            if !batch.is_empty() {
                self.machine.inner.apply(batch, self.applied.to_wire()).await;
                self.machine.publish(&self.applied);
            }
            responders.into_iter().for_each(|responder| responder.send(()));
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> LiveSnapshot {
        LiveSnapshot(self.applied.clone())
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        data: SnapshotData,
    ) -> io::Result<()> {
        let SnapshotData::Staged(staged) = data else {
            return Err(io::Error::other("a replica cannot install its own state"));
        };
        self.machine.inner.install(staged).await;
        self.applied = meta.clone();
        self.machine.publish(meta);
        Ok(())
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        Ok(self.applied.last_log_id.map(|_| live(&self.applied)))
    }
}

impl RaftSnapshotBuilder<Types> for LiveSnapshot {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        Ok(live(&self.0))
    }
}

fn live(applied: &SnapshotMeta) -> SnapshotOf<Types, SnapshotData> {
    openraft::Snapshot { meta: applied.clone(), snapshot: SnapshotData::Live }
}
