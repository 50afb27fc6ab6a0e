//! One group's part of the shared log.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use futures_util::{Stream, StreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};
use parking_lot::Mutex;
use prost::Message;
use raft_engine::Command;
use roost_proto::{GroupId, blocking, failpoint};

use super::tail::Tail;
use super::{Record, SharedLog};
use crate::lease::Lease;
use crate::machine::FOUNDING_INDEX;
use crate::types::{Entry, LogId, Types, Vote, Wired, entry_bytes};

const VOTE: &[u8] = b"vote";
const PURGED: &[u8] = b"purged";

/// raft-engine drops a suffix only by overwriting it. Until the next append does, this record
/// says where the log ends.
const END: &[u8] = b"end";

/// The size of one read, and so of one replication message.
const PAGE_BYTES: usize = 1 << 20;

struct State {
    vote: Option<Vote>,
    purged: Option<LogId>,
    /// One past the last entry.
    end: u64,
    end_is_recorded: bool,
    tail: Tail,
    /// Since this process started.
    appended_bytes: u64,
}

#[derive(Clone)]
pub struct GroupLog {
    log: Arc<SharedLog>,
    group: GroupId,
    state: Arc<Mutex<State>>,
    pub lease: Arc<Lease>,
}

impl GroupLog {
    pub fn open(log: Arc<SharedLog>, group: GroupId) -> Self {
        let stored_vote: Option<Vote> = Wired::from_wire(log.get(group, VOTE));
        let vote = stored_vote.filter(|_| !failpoint::is_planted("forget-vote"));
        let purged: Option<LogId> = Wired::from_wire(log.get(group, PURGED));
        let recorded_end: Option<u64> = log.get(group, END);
        let stored_end = log.engine.last_index(group.0).map_or(0, |last| last + 1);
        let state = State {
            vote,
            purged,
            end: recorded_end.unwrap_or(stored_end).max(purged.next_index()),
            end_is_recorded: recorded_end.is_some(),
            tail: Tail::default(),
            appended_bytes: 0,
        };
        let lease = Arc::new(Lease::new(stored_vote.is_some()));
        Self { log, group, state: Arc::new(Mutex::new(state)), lease }
    }

    /// What is missing, if this log and a state machine that is at `applied_index` cannot belong
    /// together. Starting anyway could lose writes or cast a second vote.
    pub fn mismatch(&self, applied_index: u64) -> Option<String> {
        let (purged, log) = (self.state.lock().purged, self.log.path.display());
        let has_voted = self.log.engine.get(self.group.0, VOTE).is_some();
        if purged.is_some_and(|purged| purged.index > applied_index) {
            Some(format!("the data beside {log} is older than the log allows"))
        } else {
            (applied_index > FOUNDING_INDEX && !has_voted)
                .then(|| format!("files are missing from {log}"))
        }
    }

    pub fn appended_bytes(&self) -> u64 {
        self.state.lock().appended_bytes
    }

    pub fn release_memory(&self, applied_index: u64) {
        self.state.lock().tail.release(applied_index + 1);
    }

    /// The part of `range` that the log holds.
    fn clamp(&self, range: impl RangeBounds<u64>) -> (u64, u64) {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before + 1,
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        let state = self.state.lock();
        (start.max(state.purged.next_index()), end.min(state.end))
    }

    async fn read_page(&self, start: u64, end: u64) -> Vec<Entry> {
        let disk_end = {
            let state = self.state.lock();
            match state.tail.first_index() {
                Some(first) if first <= start => return state.tail.read(start, end, PAGE_BYTES),
                first => end.min(first.unwrap_or(state.end)),
            }
        };
        if start >= disk_end {
            return Vec::new();
        }
        let (log, group) = (self.log.clone(), self.group);
        blocking(move || log.read(group, start, disk_end, PAGE_BYTES)).await
    }

    /// Reads a page at a time, so a long backlog is never all in memory.
    fn entries(&self, range: impl RangeBounds<u64>) -> impl Stream<Item = Entry> + Send {
        let (start, end) = self.clamp(range);
        let pages = stream::unfold(start, move |start| async move {
            let page = if start < end { self.read_page(start, end).await } else { Vec::new() };
            let next = page.last()?.log_id.index + 1;
            Some((stream::iter(page), next))
        });
        pages.flatten()
    }
}

impl RaftLogReader<Types> for GroupLog {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        Ok(self.entries(range).collect().await)
    }

    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.entries(range).map(Ok)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        Ok(self.read_page(start, end).await)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.state.lock().vote)
    }
}

impl RaftLogStorage<Types> for GroupLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let (start, end) = self.clamp(..);
        let last = if start < end { self.read_page(end - 1, end).await.pop() } else { None };
        let purged = self.state.lock().purged;
        Ok(LogState { last_purged_log_id: purged, last_log_id: last.map(|e| e.log_id).or(purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.lease.give_up_before(vote.leader_id.term);
        let (group, record) = (self.group.0, vote.to_wire().encode_to_vec());
        self.log.write(move |batch| batch.put(group, VOTE.into(), record)).await;
        self.state.lock().vote = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries: Vec<_> = entries.into_iter().collect();
        let (end, clears_end) = {
            let mut state = self.state.lock();
            for entry in &entries {
                state.appended_bytes += entry_bytes(entry) as u64;
                state.end = entry.log_id.index + 1;
                state.tail.push(entry.clone());
            }
            (state.end, !entries.is_empty() && std::mem::take(&mut state.end_is_recorded))
        };
        let (group, state) = (self.group.0, self.state.clone());
        let fill = move |batch: &mut raft_engine::LogBatch| {
            if clears_end {
                batch.delete(group, END.into());
            }
            batch
                .add_entries::<Record>(group, &entries.iter().map(Record::wrap).collect::<Vec<_>>())
        };
        let durable = move || {
            state.lock().tail.mark_durable(end);
            flushed.io_completed(Ok(()));
        };
        self.log.submit(fill, durable).await;
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let (group, end) = (self.group.0, last.next_index());
        // Appends that are still queued finish first, so none marks a replaced entry durable.
        self.log.write(move |batch| batch.put(group, END.into(), end.encode_to_vec())).await;
        let mut state = self.state.lock();
        state.tail.truncate(end);
        state.end = end;
        state.end_is_recorded = true;
        Ok(())
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        let (group, end) = (self.group.0, last.index + 1);
        {
            let mut state = self.state.lock();
            state.purged = Some(last);
            state.end = state.end.max(end);
            state.tail.purge(end);
        }
        let fill = move |batch: &mut raft_engine::LogBatch| {
            batch.add_command(group, Command::Compact { index: end });
            batch.put(group, PURGED.into(), last.to_wire().encode_to_vec())
        };
        self.log.submit(fill, || ()).await;
        Ok(())
    }
}
