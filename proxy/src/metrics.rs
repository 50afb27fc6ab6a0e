//! A proxy's metrics. A tenant has none until it has had a client here.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use roost_proto::common::Limit;
use roost_runtime::time::Instant;
use roost_telemetry::{MetricsSnapshot, Source, seconds};

use crate::Proxy;
use crate::activity::{Activity, Outcomes};

impl Source for Proxy {
    fn measure(&self, metrics: &mut MetricsSnapshot) {
        let shared = &self.shared;
        let map = shared.reporter.agent.map();
        let help = "The limit on clients.";
        metrics.gauge("roost_proxy_max_connections", help, &[], shared.max_clients as f64);
        let help = "What requests and unsent replies hold, out of --work-memory.";
        let used_bytes = shared.memory.used_bytes() as f64;
        metrics.gauge("roost_proxy_work_memory_bytes", help, &[], used_bytes);
        for (intent, label) in metrics.tenants(&map) {
            let tenant = shared.routing.tenant(intent.id);
            if let Some(tenant) = tenant.filter(|it| it.activity.connections.load(Relaxed) > 0) {
                measure_commands(metrics, &tenant.activity, label);
                measure_time(metrics, &tenant.activity, label);
                measure_limits(metrics, &tenant.activity, label);
            }
        }
    }
}

fn read(counter: &AtomicU64) -> f64 {
    counter.load(Relaxed) as f64
}

fn measure_commands(metrics: &mut MetricsSnapshot, activity: &Activity, tenant: &str) {
    let Activity { commands, connections, follower_reads, outcomes, panics, quota, .. } = activity;
    for (name, help, value) in [
        ("roost_proxy_commands_total", "Commands received.", read(commands)),
        ("roost_proxy_errors_total", "Error replies to data commands.", read(&outcomes.errors)),
        ("roost_proxy_failures_total", "TRYAGAIN and TIMEOUT replies.", read(&outcomes.failures)),
        ("roost_proxy_request_units_total", "RU charged.", quota.charged().as_f64()),
        ("roost_proxy_follower_reads_total", "Reads from followers.", read(follower_reads)),
        ("roost_proxy_logins_total", "Connections that came to it.", read(connections)),
        ("roost_proxy_panics_total", "Internal errors that closed clients.", read(panics)),
    ] {
        metrics.counter(name, help, &[("tenant", tenant)], value);
    }
    let help = "Read commands that reached each cache, by whether it sufficed.";
    for (cache, lookups) in [("proxy", &activity.proxy_cache), ("node", &activity.node_cache)] {
        for (result, count) in [("hit", &lookups.hits), ("miss", &lookups.misses)] {
            let labels = [("tenant", tenant), ("cache", cache), ("result", result)];
            metrics.counter("roost_proxy_cache_reads_total", help, &labels, read(count));
        }
    }
}

fn measure_time(metrics: &mut MetricsSnapshot, activity: &Activity, tenant: &str) {
    let Outcomes { latency, waits, other_us, .. } = &activity.outcomes;
    let help = "Time to answer a data command, which is that of its batch.";
    metrics.histogram("roost_proxy_latency_seconds", help, &[("tenant", tenant)], latency);
    let help = "The sum of those times, by stage.";
    let other = ("other", other_us.load(Relaxed));
    for (stage, time_us) in waits.get().parts().into_iter().chain([other]) {
        let labels = [("tenant", tenant), ("stage", stage)];
        metrics.counter("roost_proxy_wait_seconds_total", help, &labels, seconds(time_us));
    }
}

fn measure_limits(metrics: &mut MetricsSnapshot, activity: &Activity, tenant: &str) {
    let labels = [("tenant", tenant)];
    let connections = activity.clients.lock().len() as f64;
    metrics.gauge("roost_proxy_connections", "Clients that are logged in.", &labels, connections);
    let help = "Requests and replies in memory.";
    let held_bytes = activity.buffers.held_bytes() as f64;
    metrics.gauge("roost_proxy_buffered_bytes", help, &labels, held_bytes);
    let help = "Commands and connections that a limit refused.";
    let refusals = activity.refusals(Instant::now());
    // Zeros too, or a rate would miss the first refusals.
    for limit in (1..).map_while(|number| Limit::try_from(number).ok()) {
        let count = refusals.iter().find(|it| it.limit() == limit).map_or(0, |it| it.count);
        let name = limit.as_str_name().trim_start_matches("LIMIT_").to_lowercase();
        let labels = [("tenant", tenant), ("limit", &name)];
        metrics.counter("roost_proxy_refusals_total", help, &labels, count as f64);
    }
}
