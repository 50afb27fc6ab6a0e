//! Tells the meta group what each tenant is doing here, and follows the shares that it gives.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use roost_member::agent::Agent;
use roost_proto::TenantId;
use roost_proto::cluster::ClusterMap;
use roost_proto::meta::TenantReport;
use roost_runtime::task::spawn;
use roost_runtime::time::{Instant, sleep};

use crate::activity::Activity;
use crate::routing::{Routing, Tenant};

/// A tenant is reported for this long after its last connection, so that its rates fall to zero.
const AFTERGLOW: Duration = Duration::from_secs(10);

/// From an alarm to its report. It bounds their rate, and gives the demand time to show.
const ALARM_DELAY: Duration = Duration::from_millis(100);

struct Active {
    activity: Arc<Activity>,
    last_seen: Instant,
    /// Its commands and their time, and when those last rose. An idle connection reports no traffic.
    progress: ([u64; 2], Instant),
}

impl Active {
    fn has_recent_traffic(&mut self, now: Instant) -> bool {
        let Activity { commands, outcomes, .. } = &*self.activity;
        let progress = [commands.load(Ordering::Relaxed), outcomes.latency.sum_us()];
        if progress != self.progress.0 {
            self.progress = (progress, now);
        }
        now - self.progress.1 < AFTERGLOW
    }
}

/// Knows only the tenants that have lately had a connection, so the others cost nothing.
pub struct Reporter {
    active: Mutex<HashMap<TenantId, Active>>,
    agent: Arc<Agent>,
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
        let alarm = routing.alarm.clone();
        spawn(async move {
            loop {
                alarm.notified().await;
                sleep(ALARM_DELAY).await;
                agent.report_now();
            }
        });
        reporter
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.agent.map()
    }

    /// A client has come to the tenant.
    pub fn wake(&self, tenant: &Tenant) {
        let activity = tenant.activity.clone();
        let last_seen = Instant::now();
        let active = Active { activity, last_seen, progress: (Default::default(), last_seen) };
        if self.active.lock().insert(tenant.id, active).is_none() {
            // Rates count from here.
            tenant.activity.quota.rates(last_seen);
        }
    }

    fn reports(&self) -> Vec<TenantReport> {
        let now = Instant::now();
        let mut active = Vec::new();
        self.active.lock().retain(|&tenant, entry| {
            let connections = entry.activity.clients.lock().len() as u32;
            if connections > 0 {
                entry.last_seen = now;
            }
            active.push((
                tenant,
                entry.activity.clone(),
                connections,
                entry.has_recent_traffic(now),
            ));
            now - entry.last_seen < AFTERGLOW
        });
        let report = |(tenant, activity, connections, has_traffic): (_, Arc<Activity>, _, bool)| {
            let rates = activity.quota.rates(now);
            TenantReport {
                tenant,
                used_rate: rates.used,
                demand_rate: rates.demand,
                connections,
                buffered_bytes: activity.buffers.held_bytes() as u64,
                refusals: activity.refusals.report(now),
                hot_keys: activity.hot_keys.top(now),
                traffic: has_traffic.then(|| activity.traffic()),
                ..TenantReport::default()
            }
        };
        active.into_iter().map(report).collect()
    }
}
