//! One group's part of the shared log.

use std::collections::VecDeque;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use futures_util::{Stream, StreamExt, stream};
use openraft::LogIdOptionExt;
use parking_lot::Mutex;
use prost::Message;
use raft_engine::{Command, LogBatch};
use roost_proto::{GroupId, MemberId, raft as wire};
use roost_runtime::failpoint;
use roost_runtime::task::blocking;
use roost_runtime::time::Instant;

use super::tail::Tail;
use super::{SharedLog, Write};
use crate::lease::Lease;
use crate::machine::FOUNDING_INDEX;
use crate::types::{Entry, LogId, Vote, WireForm};

pub const VOTE: &[u8] = b"vote";
const PURGED: &[u8] = b"purged";

/// raft-engine drops a suffix only by overwriting it. Until the next append does, this record
/// says where the log ends. After that it holds [`NO_END`]: a record that is deleted can come back.
pub const END: &[u8] = b"end";
pub const NO_END: u64 = u64::MAX;

/// The last entry that the replica had when it was erased; the default if it never had any. Absent
/// where the first release erased it.
const ERASED: &[u8] = b"erased";

/// The size of one read, and so of one replication message.
const PAGE_BYTES: usize = 1 << 20;

pub struct State {
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    /// One past the last entry.
    pub end: u64,
    pub end_is_recorded: bool,
    /// Known once an instance has been started.
    pub last: Option<LogId>,
    /// Where its log ended when it was erased, until it has reached that again.
    pub erased_through: Option<LogId>,
    pub tail: Tail,
    /// Since this process started.
    pub appended_bytes: u64,
    /// The latest appends, newest first. One is too few: a follower applies an entry after the next.
    pub synced: VecDeque<Synced>,
}

impl State {
    /// Notes that the log has this entry, or that a snapshot covers it.
    pub fn reach(&mut self, log_id: LogId) {
        self.erased_through.take_if(|erased_through| *erased_through <= log_id);
    }
}

/// An append, from when it was queued until it was durable.
pub struct Synced {
    pub indexes: Range<u64>,
    pub time: Range<Instant>,
}

#[derive(Clone)]
pub struct GroupLog {
    pub(super) log: Arc<SharedLog>,
    pub(super) group: GroupId,
    pub(super) state: Arc<Mutex<State>>,
    /// Makes purges reach the disk in the order that they were made.
    purging: Arc<tokio::sync::Mutex<()>>,
    pub lease: Arc<Lease>,
}

impl GroupLog {
    pub fn open(log: Arc<SharedLog>, group: GroupId) -> Self {
        let stored_vote: Option<Vote> = WireForm::from_wire(log.get(group, VOTE));
        let vote = if failpoint::is_planted("forget-vote") { None } else { stored_vote };
        let purged: Option<LogId> = WireForm::from_wire(log.get(group, PURGED));
        let recorded_end = log.get::<u64>(group, END).filter(|&end| end != NO_END);
        let erased = log.get::<wire::Position>(group, ERASED).filter(|last| last.index > 0);
        let stored_end = log.engine.last_index(group.0).map_or(0, |last| last + 1);
        let state = State {
            vote,
            purged,
            end: recorded_end.unwrap_or(stored_end).max(purged.next_index()),
            end_is_recorded: recorded_end.is_some(),
            last: purged,
            erased_through: erased.map(LogId::from_wire).filter(|&last| Some(last) > purged),
            tail: Tail::new(log.tail_bytes.clone()),
            appended_bytes: 0,
            synced: Default::default(),
        };
        let lease = Arc::new(Lease::new(group, log.promises.clone(), stored_vote));
        Self { log, group, state: Arc::new(Mutex::new(state)), purging: Arc::default(), lease }
    }

    /// What is missing, if this log and a state machine that is at `applied_index` cannot belong
    /// together. Starting anyway could lose writes or cast a second vote.
    pub fn mismatch(&self, applied_index: u64) -> Option<String> {
        let purged = self.state.lock().purged;
        let log = self.log.path.display();
        let has_voted = self.has_record(VOTE);
        if purged.is_some_and(|purged| purged.index > applied_index) {
            Some(format!("the data beside {log} is older than the log allows"))
        } else {
            (applied_index > FOUNDING_INDEX && !has_voted)
                .then(|| format!("files are missing from {log}"))
        }
    }

    /// Whether the replica's log is behind what it once acknowledged.
    pub fn lacks_erased_entries(&self) -> bool {
        self.state.lock().erased_through.is_some()
    }

    /// Whether a candidate whose log ends at `last` has all that this replica may have acknowledged
    /// and no longer holds. openraft compares only what it does hold.
    pub fn is_covered_by(&self, last: Option<LogId>) -> bool {
        let state = self.state.lock();
        let knows_its_past = state.end > 0 || self.has_record(ERASED);
        knows_its_past && last >= state.erased_through
    }

    /// For a replica that starts with no state. If it has never voted either, this records that it
    /// has forgotten nothing, so it may vote.
    pub async fn note_if_new(&self) {
        if !self.has_record(VOTE) && !self.has_record(ERASED) {
            self.put(ERASED, wire::Position::default()).await;
        }
    }

    fn has_record(&self, key: &[u8]) -> bool {
        self.log.engine.get(self.group.0, key).is_some()
    }

    /// Returns once the record is durable.
    pub(super) async fn put(&self, key: &'static [u8], record: impl Message) {
        let group = self.group;
        let value = record.encode_to_vec();
        self.log.write(group, move |batch| batch.put(group.0, key.into(), value)).await;
    }

    /// True after a removal. A replica with any state has purged index 1, so its `end` is above 0.
    pub fn has_only_a_vote(&self) -> bool {
        let state = self.state.lock();
        state.vote.is_some() && state.end == 0
    }

    pub fn vote(&self) -> Option<Vote> {
        self.state.lock().vote
    }

    pub fn last(&self) -> Option<LogId> {
        self.state.lock().last
    }

    pub fn last_index(&self) -> u64 {
        self.state.lock().end.saturating_sub(1)
    }

    pub fn purged_index(&self) -> u64 {
        self.state.lock().purged.map_or(0, |purged| purged.index)
    }

    pub fn appended_bytes(&self) -> u64 {
        self.state.lock().appended_bytes
    }

    pub fn sync_time(&self, index: u64) -> Option<Range<Instant>> {
        let state = self.state.lock();
        let synced = state.synced.iter().find(|it| it.indexes.contains(&index))?;
        Some(synced.time.clone())
    }

    pub fn note_commit(&self, proposed: Instant) {
        self.log.commits.record(proposed.elapsed(), 1);
    }

    pub fn release_memory(&self, applied_index: u64) {
        self.state.lock().tail.release(applied_index + 1);
    }

    pub fn release_all_memory(&self) {
        let mut state = self.state.lock();
        state.tail.release(u64::MAX);
        state.tail.shrink();
        state.synced = VecDeque::new();
    }

    /// Returns once all that this group has queued is durable.
    pub async fn flush(&self) {
        self.log.write(self.group, |_| Ok(())).await;
    }

    /// Readies the log for a new openraft instance, which takes all of it to be durable.
    pub async fn reopen(&self) {
        if !self.state.lock().tail.is_durable() {
            self.flush().await;
        }
        // A restart can bring purged entries back, and an append after them would leave a hole.
        let group = self.group.0;
        let first_kept = self.state.lock().purged.next_index();
        if self.log.engine.first_index(group).is_some_and(|first| first < first_kept) {
            let compact = move |batch: &mut LogBatch| {
                batch.add_command(group, Command::Compact { index: first_kept });
                Ok(())
            };
            self.log.write(self.group, compact).await;
        }
        // It is about to be read several times.
        if let Some(last) = self.entry(self.last_index()).await {
            let mut state = self.state.lock();
            state.last = Some(last.log_id);
            state.reach(last.log_id);
            state.tail.preload(last);
        }
    }

    pub(super) async fn entry(&self, index: u64) -> Option<Entry> {
        let (start, end) = self.clamp(index..=index);
        if start < end { self.read_page(start, end).await.pop() } else { None }
    }

    /// For a replica that has no openraft instance.
    pub async fn purge_through(&self, index: u64) {
        if let Some(entry) = self.entry(index).await {
            self.purge_to(entry.log_id).await;
        }
    }

    pub(super) async fn purge_to(&self, last: LogId) {
        let _purging = self.purging.lock().await;
        let group = self.group.0;
        let end = last.index + 1;
        {
            let mut state = self.state.lock();
            if end <= state.purged.next_index() {
                return;
            }
            state.purged = Some(last);
            state.last = state.last.max(Some(last));
            state.reach(last);
            state.end = state.end.max(end);
            state.tail.purge(end);
        }
        let fill = move |batch: &mut LogBatch| {
            batch.add_command(group, Command::Compact { index: end });
            batch.put(group, PURGED.into(), last.to_wire().encode_to_vec())
        };
        self.log.submit(Write::new(self.group, fill));
    }

    pub async fn erase(self) {
        self.replace_with(Vec::new()).await;
    }

    /// Keeps what a voter must not forget: its vote, and how far its log went. raft-engine moves those
    /// records out of any file that it wants to delete.
    pub async fn erase_entries(self) {
        // A committed vote would name a leader, which may well be this replica.
        let vote = self.vote().to_wire().map(|vote| wire::Vote { committed: false, ..vote });
        let last = self.entry(self.last_index()).await.map(|entry| entry.log_id);
        let earlier = WireForm::from_wire(self.log.get(self.group, ERASED));
        let last = last.max(self.state.lock().purged).max(earlier).to_wire();
        let records = [
            vote.map(|vote| (VOTE, vote.encode_to_vec())),
            last.map(|last| (ERASED, last.encode_to_vec())),
        ];
        self.replace_with(records.into_iter().flatten().collect()).await;
    }

    /// Makes what is left of a damaged log fit a state machine that is at `applied`. The term rises,
    /// so that no leader goes on believing in what this replica had.
    pub async fn align_with(self, me: MemberId, applied: LogId) {
        let group = self.group.0;
        let index = applied.index + 1;
        let next = self.entry(index).await;
        let last = self.entry(self.last_index()).await.map(|entry| entry.log_id);
        let terms = [self.vote().map(|it| it.leader_id.term), last.map(|it| it.leader_id.term)];
        let term = terms.into_iter().flatten().fold(applied.leader_id.term, u64::max) + 1;
        let vote = wire::Vote { term, candidate: me, committed: false };
        let goes_on = next.is_some_and(|next| next.log_id > applied);
        let discard = if goes_on { Command::Compact { index } } else { Command::Clean };
        let fill = move |batch: &mut LogBatch| {
            batch.add_command(group, discard);
            batch.put(group, VOTE.into(), vote.encode_to_vec())?;
            batch.put(group, PURGED.into(), applied.to_wire().encode_to_vec())?;
            batch.put(group, ERASED.into(), wire::Position::default().encode_to_vec())
        };
        self.log.write(self.group, fill).await;
    }

    async fn replace_with(self, records: Vec<(&'static [u8], Vec<u8>)>) {
        let group = self.group.0;
        let fill = move |batch: &mut LogBatch| {
            batch.add_command(group, Command::Clean);
            records.into_iter().try_for_each(|(key, value)| batch.put(group, key.into(), value))
        };
        self.log.write(self.group, fill).await;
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

    pub(super) async fn read_page(&self, start: u64, end: u64) -> Vec<Entry> {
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
        let log = self.log.clone();
        let group = self.group;
        blocking(move || log.read(group, start, disk_end, PAGE_BYTES)).await
    }

    /// Reads a page at a time, so a long backlog is never all in memory.
    pub fn entries(&self, range: impl RangeBounds<u64>) -> impl Stream<Item = Entry> + Send {
        let (start, end) = self.clamp(range);
        let pages = stream::unfold(start, move |start| async move {
            let page = if start < end { self.read_page(start, end).await } else { Vec::new() };
            let next = page.last()?.log_id.index + 1;
            Some((stream::iter(page), next))
        });
        pages.flatten()
    }
}
