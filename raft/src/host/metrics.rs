//! The metrics of a host's groups and of their log.

use roost_telemetry::MetricsSnapshot;

use super::Host;

impl Host {
    /// `log` tells apart the hosts of one process.
    pub fn measure(&self, metrics: &mut MetricsSnapshot, log: &str) {
        let labels = [("log", log)];
        let groups = self.all_groups();
        let leading = groups.iter().filter(|group| group.leading_term().is_some()).count();
        let awake = groups.iter().filter(|group| !group.is_asleep()).count();
        let lags =
            groups.iter().map(|it| it.log.last_index().saturating_sub(it.machine.applied_index()));
        let unapplied: u64 = lags.sum();
        for (name, help, value) in [
            ("roost_raft_replicas", "Replicas here.", groups.len()),
            ("roost_raft_leaders", "Replicas that lead.", leading),
            ("roost_raft_awake_replicas", "Replicas that are not asleep.", awake),
            ("roost_raft_unapplied_entries", "Logged, but not yet applied.", unapplied as usize),
            ("roost_raft_log_bytes", "Size of the log's files.", self.log.size_bytes()),
        ] {
            metrics.gauge(name, help, &labels, value as f64);
        }
        let is_hung = self.log.dir.watchdog.is_hung();
        let help = "1 while its disk does not answer.";
        metrics.gauge("roost_raft_disk_hung", help, &labels, is_hung.into());
        let help = "Time to write to the log and fsync it.";
        metrics.histogram("roost_raft_fsync_seconds", help, &labels, &self.log.fsyncs);
        let help = "Time from proposing an entry until the leader has applied it.";
        metrics.histogram("roost_raft_commit_seconds", help, &labels, &self.log.commits);
    }
}
