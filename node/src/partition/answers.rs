//! A batch's replies, with what each has cost.
//!
//! A retry needs the replies up to the last command that changed something, so those go in the log.
//! The commands after it are simply run again. One before it cannot be: it would see that change.

use std::time::Duration;

use roost_engine::Effects;
use roost_proto::node::Replies;
use roost_proto::{Batch, RepliesBuilder, RequestUnits};
use roost_redis::table::{Access, Command};
use roost_redis::{Protocol, Reply};
use roost_runtime::time::Instant;

use crate::meter;

/// A batch is cut short once its replies are this large, and the proxy sends the rest again.
const FULL_REPLY_BYTES: usize = 1 << 20;

/// It is also cut short after this long, so that a pipeline of slow commands lets others in.
const FULL_BATCH_TIME: Duration = Duration::from_millis(10);

/// A batch ends before a write that would put more than this of earlier reads' replies in the log.
/// Fewer bytes cost less than the further commit would.
const MAX_LOGGED_READ_BYTES: usize = 16 << 10;

/// About the work of several small commands whose records are in memory.
const ELEMENTS_PER_CLOCK_READ: u64 = 100;

pub struct Answers {
    protocol: Protocol,
    has_read_share: bool,
    wants_lifetimes: bool,
    replicas: usize,
    now_ms: u64,
    started: Instant,
    /// When it last read the clock.
    pub last_time: Instant,
    /// The work since then.
    untimed_elements: u64,
    encoded: RepliesBuilder,
    /// All but the replies themselves: their costs, lifetimes and counts.
    metadata: Replies,
    is_ended_early: bool,
    /// How many of the replies a retry needs, and their size.
    pub logged: usize,
    logged_bytes: usize,
    /// What it has cost this node alone.
    pub work: RequestUnits,
}

impl Answers {
    pub fn new(batch: &Batch, replicas: usize, now_ms: u64, started: Instant) -> Self {
        meter::take();
        Self {
            protocol: batch.protocol,
            has_read_share: batch.read_share_bytes.is_some(),
            wants_lifetimes: batch.wants_lifetimes,
            replicas,
            now_ms,
            started,
            last_time: started,
            untimed_elements: 0,
            encoded: RepliesBuilder::new(batch.commands.len()),
            metadata: Replies {
                costs: Vec::with_capacity(batch.commands.len()),
                ..Replies::default()
            },
            is_ended_early: false,
            logged: 0,
            logged_bytes: 0,
            work: RequestUnits::default(),
        }
    }

    /// Adds the next reply, and returns its size. [`Answers::book`] must follow.
    pub fn encode(&mut self, reply: Reply) -> usize {
        let before = self.encoded.size_bytes();
        self.encoded.push(reply, self.protocol);
        self.encoded.size_bytes() - before
    }

    /// Replaces the reply that was just encoded.
    pub fn replace(&mut self, reply: Reply) {
        self.encoded.pop();
        self.encode(reply);
    }

    /// Must follow the command at once, since it reads the thread's meter. `extra` is added to the price.
    ///
    /// A command that was undone only because of the batch's share is charged, and ends the batch
    /// unanswered. The proxy sends it again, alone.
    pub fn book(
        &mut self,
        command: &Command,
        effects: &Effects,
        is_logged: bool,
        extra: RequestUnits,
    ) {
        let reading = meter::take();
        let may_be_slow = reading.misses > 0 || !effects.script_time.is_zero();
        self.untimed_elements +=
            if may_be_slow { ELEMENTS_PER_CLOCK_READ } else { effects.elements + 1 };
        let is_undone = effects.read_too_much && self.has_read_share;
        let logged_bytes = if is_logged && !is_undone { self.log_replies() } else { 0 };
        let price = |replicas| price(effects, reading.missed_bytes, logged_bytes, replicas) + extra;
        self.work += price(1);
        self.metadata.costs.push(price(self.replicas).0);
        if is_undone {
            self.encoded.pop();
            self.is_ended_early = true;
            return;
        }
        if command.spec.access == Access::Read {
            self.metadata.cache_hits += u32::from(reading.misses == 0 && reading.hits > 0);
            self.metadata.cache_misses += u32::from(reading.misses > 0);
        }
        self.metadata.storage_refusals += u32::from(effects.was_full);
        if self.wants_lifetimes {
            let lifetime =
                effects.earliest_deadline_ms.unwrap_or(u64::MAX).saturating_sub(self.now_ms);
            self.metadata.lifetimes_ms.push(lifetime.try_into().unwrap_or(u32::MAX));
        }
    }

    /// Marks all the replies so far for the log, and charges the earlier commands for theirs. Returns
    /// the size of the last.
    fn log_replies(&mut self) -> usize {
        let lengths = self.encoded.lengths();
        let (last, earlier) = lengths[self.logged..].split_last().expect("it was encoded");
        for (cost, &length) in self.metadata.costs[self.logged..].iter_mut().zip(earlier) {
            *cost += RequestUnits::for_logged(length as usize, self.replicas).0;
            self.work += RequestUnits::for_logged(length as usize, 1);
        }
        self.logged = lengths.len();
        self.logged_bytes = self.encoded.size_bytes();
        *last as usize
    }

    /// Whether a write may come next, which would put the replies so far in the log.
    pub fn may_log_more(&self) -> bool {
        self.encoded.size_bytes() - self.logged_bytes <= MAX_LOGGED_READ_BYTES
    }

    pub fn is_full(&mut self) -> bool {
        if self.untimed_elements >= ELEMENTS_PER_CLOCK_READ {
            self.untimed_elements = 0;
            self.last_time = Instant::now();
        }
        self.is_ended_early
            || self.encoded.size_bytes() >= FULL_REPLY_BYTES
            || self.last_time - self.started > FULL_BATCH_TIME
    }

    pub fn finish(self) -> Replies {
        let Replies { encoded, lengths, .. } = self.encoded.finish();
        Replies { encoded, lengths, ..self.metadata }
    }
}

/// A write's price includes reading what it replaces. Its messages and its logged reply are written.
pub fn price(
    effects: &Effects,
    missed_bytes: usize,
    logged_reply_bytes: usize,
    replicas: usize,
) -> RequestUnits {
    let messages =
        effects.messages.iter().map(|message| message.channel.len() + message.payload.len());
    let written_bytes =
        effects.changes.written_bytes + messages.sum::<usize>() + logged_reply_bytes;
    let written = RequestUnits::for_write(written_bytes, replicas);
    let read =
        RequestUnits::for_read(effects.read_bytes, missed_bytes.min(effects.read_bytes.max(1)));
    // A script's time includes that of the elements that its commands visit.
    written.max(read)
        + RequestUnits::for_elements(effects.elements)
            .max(RequestUnits::for_script(effects.script_time))
}
