//! Whoever waits for a batch, and what it has waited for.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use roost_proto::node::response::Outcome;
use roost_proto::node::{Replies, TraceParent, Waits};
use roost_runtime::time::Instant;
use roost_telemetry::{Span, micros};
use roost_tenancy::memory::Grant;
use tokio::sync::oneshot;

use super::Shared;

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

    /// While its partition read files for those ahead of it, it too was waiting for the disk.
    pub fn leave_queue(&mut self, partition: &Shared, trace: Option<TraceParent>, now: Instant) {
        let waited_us = micros(now - self.arrived);
        let disk_us = waited_us.min(partition.disk_us.load(Relaxed) - self.disk_mark_us);
        self.waits.queue_us = waited_us - disk_us;
        self.waits.disk_us = disk_us;
        self.since = now;
        if let Some(mut execute) = trace.and_then(|it| Span::answer(it, "execute", self.arrived)) {
            execute.set_number("roost.partition", partition.id.0);
            if let Some(mut queue) = Span::child(execute.as_parent(), "queue", self.arrived) {
                queue.set_number("roost.disk_us", disk_us);
                queue.end_at(now);
            }
            self.spans = Some(Box::new(Spans { commit: None, execute }));
        }
    }

    pub fn end_evaluation(&mut self, partition: &Shared, replies: &Replies, now: Instant) {
        let disk_us = partition.settle_disk_time();
        let started = std::mem::replace(&mut self.since, now);
        self.waits.disk_us += disk_us;
        self.waits.evaluate_us = micros(now - started).saturating_sub(disk_us);
        partition.tenant.effort.note_evaluated(replies, &self.waits);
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

    /// For the replicas that apply its proposal.
    pub fn commit_trace(&self) -> Option<TraceParent> {
        Some(self.spans.as_ref()?.commit.as_ref()?.as_parent())
    }

    /// `syncs` are this node's, of its proposal and of the one before.
    pub fn end_commit(
        &mut self,
        partition: &Shared,
        replies: &Replies,
        syncs: &[Option<Range<Instant>>; 2],
        now: Instant,
    ) {
        let overlap = |sync: &Range<Instant>| micros(sync.end - sync.start.max(self.since));
        let fsync_us = syncs.iter().flatten().map(overlap).sum();
        let replication_us = micros(now - self.since).saturating_sub(fsync_us);
        let waits = Waits { fsync_us, replication_us, ..Waits::default() };
        partition.tenant.effort.waits.add(&waits, replies.lengths.len() as u64);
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
