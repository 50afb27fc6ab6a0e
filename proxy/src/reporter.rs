//! Tells the meta group what each tenant is doing here, and follows the shares that it gives.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use roost_proto::TenantId;
use roost_proto::agent::Agent;
use roost_proto::meta::TenantReport;
use tokio::time::sleep;

use crate::activity::Activity;
use crate::routing::{Routing, Tenant};

/// A tenant is reported for this long after its last connection, so that its rates fall to zero.
const AFTERGLOW: Duration = Duration::from_secs(10);

/// From an alarm to its report. It bounds their rate, and gives the demand time to show.
const ALARM_DELAY: Duration = Duration::from_millis(100);

struct Active {
    activity: Arc<Activity>,
    last_seen: Instant,
}

/// Knows only the tenants that have lately had a connection, so the others cost nothing.
#[derive(Default)]
pub struct Reporter(Mutex<HashMap<TenantId, Active>>);

impl Reporter {
    pub fn start(agent: &Arc<Agent>, routing: &Arc<Routing>) -> Arc<Self> {
        let reporter = Arc::new(Self::default());
        let observer = reporter.clone();
        agent.observe(move |report| report.tenants.extend(observer.reports()));

        let (mut allowances, follower) = (agent.allowances(), routing.clone());
        allowances.mark_changed();
        tokio::spawn(async move {
            while allowances.changed().await.is_ok() {
                let latest = allowances.borrow_and_update().clone();
                follower.allow(latest);
            }
        });
        let (agent, alarm) = (agent.clone(), routing.alarm.clone());
        tokio::spawn(async move {
            loop {
                alarm.notified().await;
                sleep(ALARM_DELAY).await;
                agent.report_now();
            }
        });
        reporter
    }

    /// A client has come to the tenant.
    pub fn wake(&self, tenant: &Tenant) {
        let (activity, last_seen) = (tenant.activity.clone(), Instant::now());
        if self.0.lock().insert(tenant.id, Active { activity, last_seen }).is_none() {
            // Rates count from here.
            tenant.activity.quota.rates(last_seen);
        }
    }

    fn reports(&self) -> Vec<TenantReport> {
        let (now, mut active) = (Instant::now(), Vec::new());
        self.0.lock().retain(|&tenant, Active { activity, last_seen }| {
            let connections = activity.clients.lock().len() as u32;
            if connections > 0 {
                *last_seen = now;
            }
            active.push((tenant, activity.clone(), connections));
            now - *last_seen < AFTERGLOW
        });
        let report = |(tenant, activity, connections): (TenantId, Arc<Activity>, u32)| {
            let rates = activity.quota.rates(now);
            TenantReport {
                tenant,
                used_rate: rates.used,
                demand_rate: rates.demand,
                connections,
                buffered_bytes: activity.buffers.held_bytes() as u64,
                refusals: activity.refusals.report(now),
                hot_keys: activity.hot_keys.top(now),
                ..TenantReport::default()
            }
        };
        active.into_iter().map(report).collect()
    }
}
