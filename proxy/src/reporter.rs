//! Tells the meta group what each tenant is doing here, and follows the shares that it gives.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use roost_member::agent::Agent;
use roost_proto::TenantId;
use roost_proto::meta::TenantReport;
use roost_runtime::task::spawn;
use roost_runtime::time::{Instant, sleep};

use crate::activity::Activity;
use crate::routing::{Routing, Tenant};

/// A tenant is reported for this long after its last connection, so that its rates fall to zero.
const REPORT_LINGER: Duration = Duration::from_secs(10);

/// Bounds the rate of the reports that quotas ask for, and gives the demand time to show.
const EARLY_REPORT_DELAY: Duration = Duration::from_millis(100);

#[derive(Clone)]
struct Active {
    activity: Arc<Activity>,
    connections: u32,
    last_connected: Instant,
    /// How many commands it has had, and their total latency. An idle connection changes neither.
    totals: [u64; 2],
    last_traffic: Instant,
}

impl Active {
    fn update(&mut self, now: Instant) {
        let Activity { clients, commands, outcomes, .. } = &*self.activity;
        self.connections = clients.lock().len() as u32;
        if self.connections > 0 {
            self.last_connected = now;
        }
        let totals = [commands.load(Ordering::Relaxed), outcomes.latency.sum_us()];
        if std::mem::replace(&mut self.totals, totals) != totals {
            self.last_traffic = now;
        }
    }
}

/// Knows only the tenants that have lately had a connection, so the others cost nothing.
pub struct Reporter {
    active: Mutex<HashMap<TenantId, Active>>,
    pub agent: Arc<Agent>,
}

impl Reporter {
    pub fn start(agent: &Arc<Agent>, routing: &Arc<Routing>) -> Arc<Self> {
        let reporter = Arc::new(Self { active: Mutex::default(), agent: agent.clone() });
        let observer = reporter.clone();
        agent.observe(move |report| report.tenants.extend(observer.reports()));

        let mut allowances = agent.allowances();
        let follower = routing.clone();
        allowances.mark_changed();
        spawn(async move {
            while allowances.changed().await.is_ok() {
                let latest = allowances.borrow_and_update().clone();
                follower.allow(latest);
            }
        });
        let agent = agent.clone();
        let report_soon = routing.report_soon.clone();
        spawn(async move {
            loop {
                report_soon.notified().await;
                sleep(EARLY_REPORT_DELAY).await;
                agent.report_now();
            }
        });
        reporter
    }

    /// Starts reporting the tenant, if it was idle.
    pub fn note_login(&self, tenant: &Tenant) {
        let activity = tenant.activity.clone();
        let now = Instant::now();
        let totals = [0; 2];
        let active =
            Active { activity, connections: 0, last_connected: now, totals, last_traffic: now };
        if self.active.lock().insert(tenant.id, active).is_none() {
            // Rates count from here.
            tenant.activity.quota.rates(now);
        }
    }

    fn reports(&self) -> Vec<TenantReport> {
        let now = Instant::now();
        let mut active = Vec::new();
        self.active.lock().retain(|&tenant, entry| {
            entry.update(now);
            active.push((tenant, entry.clone()));
            now - entry.last_connected < REPORT_LINGER
        });
        let report = |(tenant, Active { activity, connections, last_traffic, .. })| {
            let rates = activity.quota.rates(now);
            TenantReport {
                tenant,
                used_rate: rates.used,
                demand_rate: rates.demand,
                connections,
                buffered_bytes: activity.buffers.held_bytes() as u64,
                refusals: activity.refusals(now),
                hot_keys: activity.hot_keys.top(now),
                traffic: (now - last_traffic < REPORT_LINGER).then(|| activity.traffic()),
                ..TenantReport::default()
            }
        };
        active.into_iter().map(report).collect()
    }
}
