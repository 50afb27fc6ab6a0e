//! The map, the control state, the events and the usage history as a replicated state machine.
//!
//! The leader decides and replicates the outcome, so members of different versions need not plan
//! alike. The log is what makes a decision durable; the checkpoint follows at its own pace.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use roost_api::{ADMIN_EVENT, REFUSED_EVENT};
use roost_member::dir::{DataDir, DirError};
use roost_net::format;
use roost_proto::MemberId;
use roost_proto::cluster::ClusterMap;
use roost_proto::meta::{Checkpoint, ControlState, Decision, Event, UsageHistory};
use roost_proto::raft::Applied;
use roost_raft::{Committed, SnapshotSink, StateMachine};
use roost_runtime::fatal;
use roost_runtime::task::blocking;
use tempfile::TempPath;
use tokio::sync::watch;

use crate::state::Stored;

pub const CHECKPOINT_FILE: &str = "checkpoint";
/// It is written first, and so may be ahead of the checkpoint. Adding an hour twice does no harm.
const USAGE_FILE: &str = "usage";
/// Admin changes, refusals and all the rest are counted apart, so that none pushes out the others.
const KEPT_EVENTS: [usize; 3] = [10_000, 1000, 5000];
const CHUNK_BYTES: usize = 1 << 20;

struct Progress {
    applied: Applied,
    events: VecDeque<Event>,
}

pub struct Machine {
    dir: Arc<DataDir>,
    /// Changed only under the lock of `progress`.
    pub stored: watch::Sender<Stored>,
    progress: Mutex<Progress>,
    /// What is on disk.
    saved: tokio::sync::Mutex<(Applied, Arc<UsageHistory>)>,
}

fn unpack(checkpoint: Checkpoint) -> (Stored, Progress) {
    let Checkpoint { applied, map, control, events, token, usage } = checkpoint;
    let usage = usage.unwrap_or_default().into();
    let stored =
        Stored { token, map: map.into(), control: control.into(), usage, changes: Vec::new() };
    (stored, Progress { applied, events: events.into() })
}

/// The checkpoint on disk holds this in place of the usage history, to say that its file exists.
fn marker(usage: &UsageHistory) -> Option<UsageHistory> {
    let is_empty = usage.hours.is_empty() && usage.tenants.is_empty();
    (!is_empty).then(UsageHistory::default)
}

fn forget_oldest(events: &mut VecDeque<Event>) {
    let class = |event: &Event| match event.kind.as_str() {
        ADMIN_EVENT => 0,
        REFUSED_EVENT => 1,
        _ => 2,
    };
    let mut remaining = [0; 3];
    events.iter().for_each(|event| remaining[class(event)] += 1);
    events.retain(|event| {
        let class = class(event);
        remaining[class] -= 1;
        remaining[class] < KEPT_EVENTS[class]
    });
}

impl Machine {
    /// Resumes from the directory, or else starts from `initial`.
    pub async fn open(dir: Arc<DataDir>, initial: Checkpoint) -> Result<(Self, Applied), DirError> {
        let reader = dir.clone();
        let load = move || {
            let checkpoint = reader.load(CHECKPOINT_FILE)?.unwrap_or(initial);
            let usage = reader.load_hint(USAGE_FILE)?;
            // Peers have the history. Where there are none, forecasts can start anew.
            if checkpoint.usage.is_some() && usage.is_none() && reader.can_rejoin() {
                let path = reader.path().join(USAGE_FILE);
                reader.give_up(format_args!("{} is damaged or missing", path.display()));
            }
            Ok::<_, DirError>(Checkpoint { usage, ..checkpoint })
        };
        let checkpoint = blocking(load).await?;
        let applied = checkpoint.applied.clone();
        let (stored, progress) = unpack(checkpoint);
        let saved = (applied.clone(), stored.usage.clone()).into();
        let stored = watch::Sender::new(stored);
        Ok((Self { dir, stored, progress: progress.into(), saved }, applied))
    }

    /// Oldest first.
    pub fn events(&self) -> Vec<Event> {
        self.progress.lock().events.iter().cloned().collect()
    }

    /// The committed ones; both sets during a change.
    pub fn voters(&self) -> Vec<MemberId> {
        let progress = self.progress.lock();
        progress.applied.membership.voters.iter().flat_map(|voters| voters.ids.clone()).collect()
    }

    fn checkpoint(&self) -> (Checkpoint, Arc<UsageHistory>) {
        let progress = self.progress.lock();
        let stored = self.stored.borrow().clone();
        let checkpoint = Checkpoint {
            applied: progress.applied.clone(),
            map: ClusterMap::clone(&stored.map),
            control: ControlState::clone(&stored.control),
            events: progress.events.iter().cloned().collect(),
            token: stored.token,
            usage: marker(&stored.usage),
        };
        (checkpoint, stored.usage)
    }

    async fn meet_format(&self) {
        let format = self.stored.borrow().map.format;
        format::adopt(format, "the cluster").await;
    }

    /// Brings what is on disk up to date.
    pub async fn save(&self) {
        let mut saved = self.saved.lock().await;
        if saved.0 != self.progress.lock().applied {
            let (checkpoint, usage) = self.checkpoint();
            let changed = (!Arc::ptr_eq(&usage, &saved.1)).then(|| usage.clone());
            *saved = (self.write(checkpoint, changed).await.applied, usage);
        }
    }

    async fn write(&self, checkpoint: Checkpoint, usage: Option<Arc<UsageHistory>>) -> Checkpoint {
        format::adopt(checkpoint.map.format, "the cluster").await;
        let dir = self.dir.clone();
        let written = blocking(move || {
            usage.map_or(Ok(()), |usage| dir.save(USAGE_FILE, &*usage))?;
            dir.save(CHECKPOINT_FILE, &checkpoint).map(|()| checkpoint)
        });
        written.await.unwrap_or_else(|error| fatal::stop(error))
    }

    /// Returns whether the members have changed.
    fn apply_in_memory(&self, entries: Vec<Committed>, applied: Applied) -> bool {
        let mut progress = self.progress.lock();
        let mut stored = self.stored.borrow().clone();
        let before = stored.map.clone();
        let known_events = progress.events.len();
        for data in entries.into_iter().filter_map(|entry| entry.data) {
            let decision = Decision::decode(data).unwrap_or_else(|error| {
                fatal::stop(format_args!("cannot read a meta entry: {error}"))
            });
            for event in stored.apply(decision) {
                let serial = progress.events.back().map_or(1, |last| last.serial + 1);
                progress.events.push_back(Event { serial, ..event });
            }
        }
        if progress.events.len() > known_events {
            forget_oldest(&mut progress.events);
        }
        let is_changed = stored.map.members != before.members
            || applied.membership != progress.applied.membership;
        progress.applied = applied;
        self.stored.send_replace(stored);
        is_changed
    }
}

#[async_trait::async_trait]
impl StateMachine for Machine {
    async fn apply(&self, entries: Vec<Committed>, applied: Applied) {
        // A member must know its peers when it restarts, before it can learn what is committed.
        if self.apply_in_memory(entries, applied) {
            self.save().await;
        }
        self.meet_format().await;
    }

    async fn persist(&self, _: u64) {
        self.save().await;
    }

    fn export(&self, sink: &mut dyn SnapshotSink) -> io::Result<()> {
        let (mut checkpoint, usage) = self.checkpoint();
        checkpoint.usage = Some(Arc::unwrap_or_clone(usage));
        let bytes = Bytes::from(checkpoint.encode_to_vec());
        sink.begin(checkpoint.applied)?;
        bytes.chunks(CHUNK_BYTES).try_for_each(|chunk| sink.chunk(bytes.slice_ref(chunk)))
    }

    fn stage(
        &self,
        _: &Applied,
        chunks: &mut dyn Iterator<Item = io::Result<Bytes>>,
    ) -> io::Result<TempPath> {
        let bytes = chunks.collect::<io::Result<Vec<_>>>()?.concat();
        Checkpoint::decode(&bytes[..])?;
        let mut file = tempfile::NamedTempFile::new_in(self.dir.path())?;
        file.write_all(&bytes)?;
        Ok(file.into_temp_path())
    }

    async fn install(&self, staged: TempPath) {
        let read =
            blocking(move || io::Result::Ok(Checkpoint::decode(&std::fs::read(staged)?[..])?));
        let mut checkpoint = read.await.unwrap_or_else(|error| {
            fatal::stop(format_args!("cannot read a staged meta snapshot: {error}"))
        });
        let mut saved = self.saved.lock().await;
        let usage = Arc::new(checkpoint.usage.take().unwrap_or_default());
        checkpoint.usage = marker(&usage);
        let (stored, installed) = unpack(self.write(checkpoint, Some(usage.clone())).await);
        *saved = (installed.applied.clone(), usage.clone());
        let mut progress = self.progress.lock();
        *progress = installed;
        self.stored.send_replace(Stored { usage, ..stored });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flood_of_other_events_pushes_out_an_admin_change() {
        let kinds = [ADMIN_EVENT].into_iter().chain(["move", REFUSED_EVENT].repeat(6000));
        let event =
            |(serial, kind): (u64, &str)| Event { serial, kind: kind.into(), ..Event::default() };
        let mut events: VecDeque<_> = (1..).zip(kinds).map(event).collect();
        forget_oldest(&mut events);
        assert_eq!(events.len(), 1 + 1000 + 5000);
        assert_eq!([0, 1, 6000].map(|position| events[position].serial), [1, 2002, 12_001]);
    }
}
