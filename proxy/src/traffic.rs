//! How a tenant's commands have fared on this proxy since it started.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use roost_proto::WaitTotals;
use roost_proto::meta::Traffic;
use roost_telemetry::Histogram;

use crate::activity::Activity;

#[derive(Default)]
pub struct Outcomes {
    pub latency: Histogram,
    pub waits: WaitTotals,
    /// What is left of the latency: the network, retries, and the proxy itself.
    pub other_us: AtomicU64,
    pub errors: AtomicU64,
    /// The errors that are `TRYAGAIN` or `TIMEOUT`.
    pub failures: AtomicU64,
}

impl Activity {
    pub fn traffic(&self) -> Traffic {
        let outcomes = &self.outcomes;
        Traffic {
            commands: self.commands.load(Relaxed),
            errors: outcomes.errors.load(Relaxed),
            failures: outcomes.failures.load(Relaxed),
            charged: self.quota.charged().0,
            proxy_cache_hits: self.proxy_cache.hits.load(Relaxed),
            proxy_cache_misses: self.proxy_cache.misses.load(Relaxed),
            node_cache_hits: self.node_cache.hits.load(Relaxed),
            node_cache_misses: self.node_cache.misses.load(Relaxed),
            latency_counts: outcomes.latency.counts().collect(),
            latency_us: outcomes.latency.sum_us(),
            waits: outcomes.waits.get(),
        }
    }
}
