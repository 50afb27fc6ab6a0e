//! The metrics of a host's groups and of their log.

use roost_telemetry::MetricsSnapshot;

use crate::election::Leader;
use crate::members::has_majority;
use crate::{Group, Host};

impl Group {
    /// Whether its leader's process is up, or as the leader a majority's are. Without a majority no
    /// term begins, so [`Group::leader`] goes on naming the last one.
    pub fn has_working_leader(&self) -> bool {
        self.inspect(|metrics| {
            let peers = self.peers.lock();
            if metrics.state.is_leader() {
                has_majority(metrics, |voter| voter == self.me || peers.is_up(voter))
            } else {
                matches!(peers.leader(metrics.current_term), Leader::Trusted | Leader::Doubtful)
            }
        })
    }
}

impl Host {
    /// `log` tells apart the hosts of one process.
    pub fn measure(&self, metrics: &mut MetricsSnapshot, log: &str) {
        let labels = [("log", log)];
        let (mut leading, mut awake, mut unapplied) = (0, 0, 0);
        let groups = self.all_groups();
        for group in &groups {
            leading += usize::from(group.leading_term().is_some());
            awake += usize::from(!group.is_asleep());
            unapplied += group.log.last_index().saturating_sub(group.machine.applied_index());
        }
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
        metrics.histogram(
            "roost_raft_fsync_seconds",
            "Time to write to the log and fsync it.",
            &labels,
            &self.log.fsyncs,
        );
        metrics.histogram(
            "roost_raft_commit_seconds",
            "Time from proposing an entry until the leader has applied it.",
            &labels,
            &self.log.commits,
        );
    }
}
