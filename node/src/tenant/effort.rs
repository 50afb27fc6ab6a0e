//! What this node has done for one tenant.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use roost_proto::node::{Replies, Waits};
use roost_proto::telemetry::WaitTotals;

#[derive(Default)]
pub struct Effort {
    pub commands: AtomicU64,
    pub cache_hits: AtomicU64,
    pub cache_misses: AtomicU64,
    pub waits: WaitTotals,
    pub busy_us: AtomicU64,
    pub disk_reads: AtomicU64,
    pub elections: AtomicU64,
}

impl Effort {
    pub fn note_evaluated(&self, replies: &Replies, waits: &Waits) {
        let commands = replies.lengths.len() as u64;
        self.commands.fetch_add(commands, Relaxed);
        self.cache_hits.fetch_add(replies.cache_hits.into(), Relaxed);
        self.cache_misses.fetch_add(replies.cache_misses.into(), Relaxed);
        self.waits.add(waits, commands);
    }
}
