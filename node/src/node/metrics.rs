//! A node's metrics.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use roost_runtime::clock::unix_time;
use roost_telemetry::{MetricsSnapshot, Source, seconds};

use super::Node;
use crate::disk::Space;
use crate::tenant::Tenant;

impl Source for Node {
    fn measure(&self, metrics: &mut MetricsSnapshot) {
        let map = self.agent.map();
        let tenants = self.tenants.read().clone();
        for (tenant, label) in metrics.tenants(&map) {
            tenants.get(&tenant.id).inspect(|tenant| measure_tenant(metrics, tenant, label));
        }
        if let Some(Space { size_bytes: size, free_bytes: free, .. }) = self.disk.space() {
            metrics.gauge("roost_node_disk_bytes", "Size of the data's disk.", &[], size as f64);
            metrics.gauge("roost_node_disk_free_bytes", "What is left of it.", &[], free as f64);
        }
        let help = "1 while it refuses writes that add data.";
        metrics.gauge("roost_node_disk_full", help, &[], self.disk.is_full().into());
        let failed = self.replicas.read().values().filter(|it| it.partition.has_failed()).count();
        let help = "Replicas that have stopped after a fault.";
        metrics.gauge("roost_node_failed_replicas", help, &[], failed as f64);
        let help = "What large commands, replies and writes hold, out of --work-memory.";
        let used = self.config.memory.used_bytes();
        metrics.gauge("roost_node_work_memory_bytes", help, &[], used as f64);
        self.queues.measure(metrics);
        self.store().inspect(|store| store.measure(metrics));
        let help = "Replicas that were erased after damage or a fault, to be fetched again.";
        metrics.counter("roost_node_repairs_total", help, &[], self.repairs.load(Relaxed) as f64);
        let scrub = *self.scrub.lock();
        let done = f64::from(scrub.done_replicas) / f64::from(scrub.all_replicas.max(1));
        let help = "The part of its replicas that the scrub's pass has read; 1 between passes.";
        metrics.gauge("roost_node_scrub_progress", help, &[], scrub.next.map_or(1.0, |_| done));
        if let Some(covered_ms) = scrub.covered_ms {
            let age = unix_time().saturating_sub(Duration::from_millis(covered_ms));
            let help = "All of its data has been read within this time.";
            metrics.gauge("roost_node_scrub_age_seconds", help, &[], age.as_secs_f64());
        }
        self.host.measure(metrics, "data");
    }
}

fn measure_tenant(metrics: &mut MetricsSnapshot, tenant: &Tenant, label: &str) {
    let stats = &tenant.stats;
    let labels = [("tenant", label)];
    let read = |counter: &AtomicU64| counter.load(Relaxed) as f64;
    let mut count = |name, help, value| metrics.counter(name, help, &labels, value);
    count("roost_node_commands_total", "Commands evaluated.", read(&stats.commands));
    let help = "Time spent evaluating, reading files, applying and expiring.";
    count("roost_node_busy_seconds_total", help, seconds(stats.busy_us.load(Relaxed)));
    count("roost_node_disk_reads_total", "Reads from files.", read(&stats.disk_reads));
    count("roost_node_elections_total", "Leaderships taken up.", read(&stats.elections));
    let help = "Commands that an internal error failed.";
    count("roost_node_panics_total", help, read(&stats.panics));
    let help = "Read commands, by whether the node's cache sufficed.";
    for (result, count) in [("hit", &stats.cache_hits), ("miss", &stats.cache_misses)] {
        let labels = [labels[0], ("result", result)];
        metrics.counter("roost_node_cache_reads_total", help, &labels, read(count));
    }
    let help = "Time that commands spent on this node, by stage.";
    // A node refuses what is over quota, and the proxy does the waiting.
    for (stage, time_us) in stats.waits.get().parts().into_iter().filter(|it| it.0 != "quota") {
        let labels = [labels[0], ("stage", stage)];
        metrics.counter("roost_node_wait_seconds_total", help, &labels, seconds(time_us));
    }
    let help = "1 while a tenant without a storage quota is refused for its share of the disk.";
    metrics.gauge("roost_node_over_disk_share", help, &labels, tenant.is_over_share().into());
    let help = "Queued requests, and writes and replies that wait for the log.";
    metrics.gauge("roost_node_buffered_bytes", help, &labels, read(&tenant.buffered_bytes));
}
