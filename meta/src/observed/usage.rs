//! What tenants use on one member. A member reports only those that are busy there, so whatever
//! outlasts the traffic is remembered here.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use roost_proto::TenantId;
use roost_proto::common::Limit;
use roost_proto::meta::TenantReport;
use roost_runtime::time::Instant;

#[derive(Clone, Copy)]
pub struct Refused {
    pub count: u64,
    /// The member's own count, which starts again when it does.
    reported: u64,
    heard_at: Instant,
    ago: Duration,
}

impl Refused {
    pub fn latest_ago(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.heard_at).saturating_add(self.ago)
    }
}

#[derive(Clone, Default)]
pub struct Usage {
    pub busy: HashMap<TenantId, TenantReport>,
    pub refusals: HashMap<TenantId, BTreeMap<Limit, Refused>>,
}

impl Usage {
    pub(super) fn record(&mut self, reports: Vec<TenantReport>, now: Instant) {
        self.busy.clear();
        for report in reports {
            for refusals in &report.refusals {
                let known = self.refusals.entry(report.tenant).or_default();
                let (count, reported) =
                    known.get(&refusals.limit()).map_or((0, 0), |old| (old.count, old.reported));
                let refused = Refused {
                    count: count + refusals.count.checked_sub(reported).unwrap_or(refusals.count),
                    reported: refusals.count,
                    heard_at: now,
                    ago: Duration::from_millis(refusals.latest_ms_ago),
                };
                known.insert(refusals.limit(), refused);
            }
            self.busy.insert(report.tenant, report);
        }
    }

    pub(super) fn retain(&mut self, exists: impl Fn(TenantId) -> bool) {
        self.refusals.retain(|&tenant, _| exists(tenant));
    }
}
