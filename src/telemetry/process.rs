//! The process's own metrics, under the names that Prometheus's clients give them.

use std::time::SystemTime;

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage};
use nix::sys::time::TimeValLike;
use roost_runtime::clock;
use roost_telemetry::{MetricsSnapshot, Source};

pub struct Process {
    role: &'static str,
    started: SystemTime,
}

impl Process {
    pub fn new(role: &'static str) -> Self {
        Self { role, started: SystemTime::now() }
    }
}

impl Source for Process {
    fn measure(&self, metrics: &mut MetricsSnapshot) {
        let labels = [("role", self.role), ("version", env!("CARGO_PKG_VERSION"))];
        metrics.gauge("roost_build_info", "Always 1.", &labels, 1.0);
        let help = "How far its wall clock is ahead of the time that it goes by.";
        metrics.gauge("roost_clock_skew_seconds", help, &[], clock::skew_ms() as f64 / 1000.0);
        if let Ok(usage) = getrusage(UsageWho::RUSAGE_SELF) {
            let seconds = (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6;
            metrics.counter("process_cpu_seconds_total", "User and system time.", &[], seconds);
        }
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let field = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name))?;
            line.split_whitespace().next()?.parse::<f64>().ok()
        };
        let open_files = std::fs::read_dir("/proc/self/fd").ok().map(|files| files.count() as f64);
        let max_files = getrlimit(Resource::RLIMIT_NOFILE).ok().map(|limits| limits.0 as f64);
        let unix = |time: SystemTime| {
            Some(time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs_f64())
        };
        let mut gauge = |name, help, value: Option<f64>| {
            value.inspect(|&value| metrics.gauge(name, help, &[], value));
        };
        let resident_bytes = field("VmRSS:").map(|kib| kib * 1024.0);
        gauge("process_resident_memory_bytes", "Memory in use.", resident_bytes);
        gauge("process_threads", "Threads.", field("Threads:"));
        gauge("process_open_fds", "Open files and sockets.", open_files);
        gauge("process_max_fds", "The limit on them.", max_files);
        gauge("process_start_time_seconds", "When it started.", unix(self.started));
        let help = "When the first of the certificates in use runs out.";
        let expiry = roost_net::tls::soonest_expiry().and_then(unix);
        gauge("roost_certificate_expiry_timestamp_seconds", help, expiry);
    }
}
