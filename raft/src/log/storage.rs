//! A group's log, as openraft sees it.

use std::fmt::Debug;
use std::io;
use std::ops::RangeBounds;

use futures_util::{Stream, StreamExt};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};
use prost::Message;
use roost_runtime::time::Instant;

use super::group::{END, GroupLog, NO_END, Synced, VOTE};
use super::{Record, Write};
use crate::types::{Entry, LogId, Types, Vote, WireForm, entry_bytes};

/// More than a leader has proposals in flight.
const REMEMBERED_SYNCS: usize = 32;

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

    /// With a committed vote, a new instance would take itself or another for the leader.
    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.vote().map(|vote| Vote { committed: false, ..vote }))
    }
}

impl RaftLogStorage<Types> for GroupLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let last = self.entry(self.last_index()).await;
        let purged = self.state.lock().purged;
        Ok(LogState { last_purged_log_id: purged, last_log_id: last.map(|e| e.log_id).or(purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.lease.before_storing(*vote, self.vote()).await;
        // A follower that wakes saves its vote again, since `read_vote` hid that it was committed.
        if self.vote().is_some_and(|stored| stored >= *vote) {
            return Ok(());
        }
        self.put(VOTE, vote.to_wire()).await;
        self.state.lock().vote = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries: Vec<_> = entries.into_iter().collect();
        let bytes: usize = entries.iter().map(entry_bytes).sum();
        let (end, clears_end) = {
            let mut state = self.state.lock();
            state.appended_bytes += bytes as u64;
            for entry in &entries {
                state.end = entry.log_id.index + 1;
                state.last = Some(entry.log_id);
                state.reach(entry.log_id);
                state.tail.push(entry.clone());
            }
            (state.end, !entries.is_empty() && std::mem::take(&mut state.end_is_recorded))
        };
        let group = self.group.0;
        let state = self.state.clone();
        let indexes = end - entries.len() as u64..end;
        let queued = Instant::now();
        let fill = move |batch: &mut raft_engine::LogBatch| {
            if clears_end {
                batch.put(group, END.into(), NO_END.encode_to_vec())?;
            }
            let records = Vec::from_iter(entries.iter().map(Record::wrap));
            batch.add_entries::<Record>(group, &records)
        };
        // Runs on the log's thread, after the fsync. Only then does openraft count the entries.
        let on_durable = move || {
            let mut state = state.lock();
            state.tail.mark_durable(end);
            state.synced.truncate(REMEMBERED_SYNCS - 1);
            state.synced.push_front(Synced { indexes, time: queued..Instant::now() });
            drop(state);
            flushed.io_completed(Ok(()));
        };
        self.log.submit(Write::new(self.group, fill).of_size(bytes).then(on_durable));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let end = last.next_index();
        // Appends that are still queued finish first, so none marks a replaced entry durable.
        self.put(END, end).await;
        let mut state = self.state.lock();
        state.tail.truncate(end);
        state.end = end;
        state.last = last;
        state.end_is_recorded = true;
        Ok(())
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.purge_to(last).await;
        Ok(())
    }
}
