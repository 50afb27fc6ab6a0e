//! A proxy's metrics. A tenant has none until it has had a client here.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use roost_proto::common::Limit;
use roost_runtime::time::Instant;
use roost_telemetry::{MetricsSnapshot, Source, seconds};

use crate::Proxy;
use crate::activity::Activity;

impl Source for Proxy {
    fn measure(&self, metrics: &mut MetricsSnapshot) {
        let shared = &self.shared;
        let map = self.shared.reporter.map();
        let help = "The limit on clients.";
        metrics.gauge("roost_proxy_max_connections", help, &[], shared.max_clients as f64);
        let help = "What requests and unsent replies hold, out of --work-memory.";
        metrics.gauge(
            "roost_proxy_work_memory_bytes",
            help,
            &[],
            shared.memory.used_bytes() as f64,
        );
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
    let outcomes = &activity.outcomes;
    for (name, help, value) in [
        ("roost_proxy_commands_total", "Commands received.", read(&activity.commands)),
        ("roost_proxy_errors_total", "Error replies to data commands.", read(&outcomes.errors)),
        ("roost_proxy_failures_total", "TRYAGAIN and TIMEOUT replies.", read(&outcomes.failures)),
        ("roost_proxy_request_units_total", "RU charged.", activity.quota.charged().as_f64()),
        (
            "roost_proxy_follower_reads_total",
            "Reads from followers.",
            read(&activity.follower_reads),
        ),
        ("roost_proxy_logins_total", "Connections that came to it.", read(&activity.connections)),
        (
            "roost_proxy_panics_total",
            "Internal errors that closed clients.",
            read(&activity.panics),
        ),
    ] {
        metrics.counter(name, help, &[("tenant", tenant)], value);
    }
    for (cache, lookups) in [("proxy", &activity.proxy_cache), ("node", &activity.node_cache)] {
        for (result, count) in [("hit", &lookups.hits), ("miss", &lookups.misses)] {
            metrics.counter(
                "roost_proxy_cache_reads_total",
                "Read commands that reached each cache, by whether it sufficed.",
                &[("tenant", tenant), ("cache", cache), ("result", result)],
                read(count),
            );
        }
    }
}

fn measure_time(metrics: &mut MetricsSnapshot, activity: &Activity, tenant: &str) {
    let outcomes = &activity.outcomes;
    metrics.histogram(
        "roost_proxy_latency_seconds",
        "Time to answer a data command, which is that of its batch.",
        &[("tenant", tenant)],
        &outcomes.latency,
    );
    let other = ("other", outcomes.other_us.load(Relaxed));
    for (stage, time_us) in outcomes.waits.get().parts().into_iter().chain([other]) {
        metrics.counter(
            "roost_proxy_wait_seconds_total",
            "The sum of those times, by stage.",
            &[("tenant", tenant), ("stage", stage)],
            seconds(time_us),
        );
    }
}

fn measure_limits(metrics: &mut MetricsSnapshot, activity: &Activity, tenant: &str) {
    let labels = [("tenant", tenant)];
    let connections = activity.clients.lock().len();
    metrics.gauge(
        "roost_proxy_connections",
        "Clients that are logged in.",
        &labels,
        connections as f64,
    );
    metrics.gauge(
        "roost_proxy_buffered_bytes",
        "Requests and replies in memory.",
        &labels,
        activity.buffers.held_bytes() as f64,
    );
    let refusals = activity.refusals.report(Instant::now());
    // Zeros too, or a rate would miss the first refusals.
    for limit in (1..).map_while(|number| Limit::try_from(number).ok()) {
        let count = refusals.iter().find(|it| it.limit() == limit).map_or(0, |it| it.count);
        let name = limit.as_str_name().trim_start_matches("LIMIT_").to_lowercase();
        metrics.counter(
            "roost_proxy_refusals_total",
            "Commands and connections that a limit refused.",
            &[labels[0], ("limit", &name)],
            count as f64,
        );
    }
}
