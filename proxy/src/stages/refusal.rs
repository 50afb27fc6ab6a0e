//! The `THROTTLED` error, for commands that a limit kept from running.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use roost_proto::common::Limit;
use roost_redis::{Protocol, Reply};
use roost_runtime::time::Instant;

use crate::client::Client;
use crate::routing::Tenant;

// What a refusal books with its tenant's pacer: some tens of times what it really takes.
const TIME_PER_BATCH: Duration = Duration::from_micros(200);
const TIME_PER_COMMAND: Duration = Duration::from_micros(20);
const TIME_PER_KIB: Duration = Duration::from_micros(10);

/// Commands of one connection that did not run.
pub struct Refusal {
    pub limit: Limit,
    pub retry_after: Duration,
    pub commands: usize,
    pub size_bytes: usize,
}

impl Refusal {
    /// Counts it, and returns the encoded error with the pause that follows it. Without a pause, a
    /// client that retries at once would keep a core busy with refusals.
    pub fn issue(&self, tenant: &Tenant, client: &Client) -> (Bytes, Duration) {
        let activity = &tenant.activity;
        activity.count_refusals(self.limit, self.commands as u64);
        activity.throttled.fetch_add(self.commands as u64, Ordering::Relaxed);
        let time = TIME_PER_BATCH
            + TIME_PER_COMMAND * self.commands as u32
            + TIME_PER_KIB * (self.size_bytes >> 10) as u32;
        let pause = activity.refusal_pacer.book(time.as_secs_f64(), Instant::now());
        client.pause(pause);
        (self.error(tenant).to_bytes(Protocol::Resp2), pause)
    }

    fn error(&self, tenant: &Tenant) -> Reply {
        let settings = &tenant.intent.settings;
        let (what, remedy) = match self.limit {
            Limit::PartitionQuota => {
                ("its quota on one partition".into(), "spread the load over more keys")
            }
            Limit::Buffers => (
                format!("its limit of {} buffered bytes", settings.buffer_limit_bytes()),
                "ask your operator to raise --max-buffered",
            ),
            Limit::Overload => (
                "its share of a node that is overloaded".into(),
                "ask your operator for more nodes",
            ),
            _ => (
                format!("its quota of {} RU/s", settings.weight()),
                "ask your operator to raise --quota",
            ),
        };
        Reply::error(format!(
            "THROTTLED tenant {} is over {what}; nothing was executed. Retry in {} ms, or {remedy}",
            tenant.intent.name,
            self.retry_after.as_millis() + 1,
        ))
    }
}
