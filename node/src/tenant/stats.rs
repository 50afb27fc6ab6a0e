//! What this node has done for one tenant.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use roost_proto::node::{Replies, Waits};
use roost_runtime::time::Instant;
use roost_telemetry::WaitTotals;

/// A tenant that repeats a command that panics must not flood the node's log.
const PANIC_LOG_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct TenantStats {
    pub commands: AtomicU64,
    pub cache_hits: AtomicU64,
    pub cache_misses: AtomicU64,
    pub waits: WaitTotals,
    pub busy_us: AtomicU64,
    pub disk_reads: AtomicU64,
    pub elections: AtomicU64,
    pub panics: AtomicU64,
    last_logged_panic: Mutex<Option<Instant>>,
}

impl TenantStats {
    /// Counts a command that panicked, and returns whether to log it.
    pub fn note_panic(&self, now: Instant) -> bool {
        self.panics.fetch_add(1, Relaxed);
        let mut last = self.last_logged_panic.lock();
        let is_due = last.is_none_or(|last| now - last >= PANIC_LOG_INTERVAL);
        if is_due {
            *last = Some(now);
        }
        is_due
    }

    pub fn note_evaluated(&self, replies: &Replies, waits: &Waits) {
        let commands = replies.lengths.len() as u64;
        self.commands.fetch_add(commands, Relaxed);
        self.cache_hits.fetch_add(replies.cache_hits.into(), Relaxed);
        self.cache_misses.fetch_add(replies.cache_misses.into(), Relaxed);
        self.waits.add(waits, commands);
    }
}
