//! Whoever waits for a batch, where its time has gone, and what becomes of it.

use std::ops::Range;

use roost_engine::TableKey;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Replies, TraceParent, Waits};
use roost_proto::{GroupId, RequestUnits};
use roost_runtime::time::Instant;
use roost_telemetry::{Span, micros};
use roost_tenancy::memory::Grant;
use tokio::sync::oneshot;

use crate::tenant::TenantStats;

pub struct Caller {
    pub answer: oneshot::Sender<Outcome>,
    pub arrived: Instant,
    /// The partition's time on files when it arrived.
    disk_mark_us: u64,
    /// When its present stage began.
    since: Instant,
    waits: Waits,
    spans: Option<Box<Spans>>,
    /// The memory that it has waited for, until its batch runs.
    pub grant: Option<Box<Grant>>,
}

/// They end in this order.
struct Spans {
    commit: Option<Span>,
    execute: Span,
}

impl Caller {
    pub fn new(answer: oneshot::Sender<Outcome>, arrived: Instant, disk_mark_us: u64) -> Self {
        Self {
            answer,
            arrived,
            disk_mark_us,
            since: arrived,
            waits: Waits::default(),
            spans: None,
            grant: None,
        }
    }

    /// `disk_us` is its partition's total time on files. While that read files for the requests ahead,
    /// this one too was waiting for the disk.
    pub fn leave_queue(
        &mut self,
        partition: GroupId,
        disk_us: u64,
        trace: Option<TraceParent>,
        now: Instant,
    ) {
        let waited_us = micros(now - self.arrived);
        let disk_us = waited_us.min(disk_us - self.disk_mark_us);
        self.waits.queue_us = waited_us - disk_us;
        self.waits.disk_us = disk_us;
        self.since = now;
        if let Some(mut execute) = trace.and_then(|it| Span::answer(it, "execute", self.arrived)) {
            execute.set_number("roost.partition", partition.0);
            if let Some(mut queue) = Span::child(execute.as_parent(), "queue", self.arrived) {
                queue.set_number("roost.disk_us", disk_us);
                queue.end_at(now);
            }
            self.spans = Some(Box::new(Spans { commit: None, execute }));
        }
    }

    pub fn end_evaluation(
        &mut self,
        stats: &TenantStats,
        replies: &Replies,
        disk_us: u64,
        now: Instant,
    ) {
        let started = std::mem::replace(&mut self.since, now);
        self.waits.disk_us += disk_us;
        self.waits.evaluate_us = micros(now - started).saturating_sub(disk_us);
        stats.note_evaluated(replies, &self.waits);
        if let Some(spans) = &self.spans
            && let Some(mut evaluate) = Span::child(spans.execute.as_parent(), "evaluate", started)
        {
            evaluate.set_number("roost.disk_us", disk_us);
            evaluate.set_number("roost.cache_misses", replies.cache_misses.into());
            evaluate.set_number("roost.milli_ru", replies.cost().0);
            evaluate.end_at(now);
        }
    }

    pub fn await_commit(&mut self) {
        if let Some(spans) = &mut self.spans {
            spans.commit = Span::child(spans.execute.as_parent(), "commit", self.since);
        }
    }

    /// The parent span for the replicas that apply its proposal.
    pub fn commit_trace(&self) -> Option<TraceParent> {
        Some(self.spans.as_ref()?.commit.as_ref()?.as_parent())
    }

    /// `syncs` are this node's fsyncs of the request's proposal and of the one before.
    pub fn end_commit(
        &mut self,
        stats: &TenantStats,
        replies: &Replies,
        syncs: &[Option<Range<Instant>>; 2],
        now: Instant,
    ) {
        let overlap = |sync: &Range<Instant>| micros(sync.end - sync.start.max(self.since));
        let fsync_us = syncs.iter().flatten().map(overlap).sum();
        let replication_us = micros(now - self.since).saturating_sub(fsync_us);
        let waits = Waits { fsync_us, replication_us, ..Waits::default() };
        stats.waits.add(&waits, replies.lengths.len() as u64);
        self.waits += waits;
    }

    pub fn reply(self, replies: Replies) {
        let waits = Some(self.waits);
        self.send(Outcome::Done(Replies { waits, ..replies }));
    }

    pub fn send(self, outcome: Outcome) {
        drop(self.spans);
        let _ = self.answer.send(outcome);
    }
}

/// What became of a request. `cost` is what the tenant pays, and `work` what it cost this node.
pub enum Served {
    Done { cost: RequestUnits, work: RequestUnits },
    Postponed { caller: Caller, needs: Need, work: RequestUnits },
}

impl Served {
    /// A request that ran no command.
    pub const CONTROL: Self = Self::Done { cost: RequestUnits(0), work: RequestUnits(250) };

    pub fn interrupted(caller: Caller) -> Self {
        Self::Postponed { caller, needs: Need::Thread, work: RequestUnits::default() }
    }
}

/// What a request needs before it is served again.
pub enum Need {
    /// No waiter may have a claim on this key. None of the request has run.
    Unclaimed(TableKey),
    /// A grant of this many bytes. None of the request has run.
    Memory(usize),
    /// It may have run in part, so it goes on before anything else happens to its replica.
    Thread,
}
