//! A batch's replies, with what each has cost.

use std::time::{Duration, Instant};

use roost_engine::Effects;
use roost_proto::node::Replies;
use roost_proto::{Batch, RepliesBuilder, RequestUnits};
use roost_redis::Reply;
use roost_redis::table::{Access, Command};

use crate::meter;

/// A batch is cut short once its replies are this large, and the proxy sends the rest again.
const FULL_REPLY_BYTES: usize = 1 << 20;

/// It is also cut short after this long, so that a pipeline of slow commands lets others in.
const FULL_BATCH_TIME: Duration = Duration::from_millis(10);

pub struct Answers<'a> {
    batch: &'a Batch,
    replicas: usize,
    now_ms: u64,
    started: Instant,
    encoded: RepliesBuilder,
    facts: Replies,
    is_cut: bool,
    /// What it has cost this node alone.
    pub work: RequestUnits,
}

impl<'a> Answers<'a> {
    pub fn new(batch: &'a Batch, replicas: usize, now_ms: u64) -> Self {
        meter::take();
        Self {
            batch,
            replicas,
            now_ms,
            started: Instant::now(),
            encoded: RepliesBuilder::new(batch.commands.len()),
            facts: Replies {
                costs: Vec::with_capacity(batch.commands.len()),
                ..Replies::default()
            },
            is_cut: false,
            work: RequestUnits::default(),
        }
    }

    /// Must follow the command at once, since it reads the thread's meter. `extra` is added to the price.
    ///
    /// A command that was undone only because of the batch's share is charged, and ends the batch
    /// unanswered. The proxy sends it again, alone.
    pub fn push(
        &mut self,
        command: &Command,
        reply: &Reply,
        effects: &Effects,
        extra: RequestUnits,
    ) {
        let reading = meter::take();
        let price = |replicas| price(effects, reading.missed_bytes, replicas) + extra;
        self.work += price(1);
        self.facts.costs.push(price(self.replicas).0);
        if effects.read_too_much && self.batch.read_share_bytes.is_some() {
            self.is_cut = true;
            return;
        }
        if command.spec.access == Access::Read {
            self.facts.cache_hits += u32::from(reading.misses == 0 && reading.hits > 0);
            self.facts.cache_misses += u32::from(reading.misses > 0);
        }
        self.facts.storage_refusals += u32::from(effects.was_full);
        if self.batch.wants_lifetimes {
            let lifetime =
                effects.earliest_deadline_ms.unwrap_or(u64::MAX).saturating_sub(self.now_ms);
            self.facts.lifetimes_ms.push(lifetime.try_into().unwrap_or(u32::MAX));
        }
        self.encoded.push(reply, self.batch.protocol);
    }

    pub fn is_full(&self) -> bool {
        self.is_cut
            || self.encoded.size_bytes() >= FULL_REPLY_BYTES
            || self.started.elapsed() > FULL_BATCH_TIME
    }

    pub fn finish(self) -> Replies {
        let Replies { encoded, lengths, .. } = self.encoded.finish();
        Replies { encoded, lengths, ..self.facts }
    }
}

/// A write's price includes reading what it replaces. Messages ride in the log, so they are written.
pub fn price(effects: &Effects, missed_bytes: usize, replicas: usize) -> RequestUnits {
    let messages =
        effects.messages.iter().map(|message| message.channel.len() + message.payload.len());
    let written =
        RequestUnits::for_write(effects.changes.written_bytes + messages.sum::<usize>(), replicas);
    let read =
        RequestUnits::for_read(effects.read_bytes, missed_bytes.min(effects.read_bytes.max(1)));
    // A script's time includes that of the elements that its commands visit.
    written.max(read)
        + RequestUnits::for_elements(effects.elements)
            .max(RequestUnits::for_script(effects.script_time))
}
