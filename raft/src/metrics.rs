//! The metrics of a host's groups and of their log.

use std::time::Duration;

use openraft::Instant as _;
use roost_proto::telemetry::Sheet;

use crate::{Group, Host};

/// Longer than an election, so that one does not show.
const OUT_OF_TOUCH: Duration = Duration::from_secs(2);

impl Group {
    /// Whether it has lately heard from a leader, or as the leader from a majority. Without a
    /// majority no term begins, so [`Group::leader`] goes on naming the last one.
    pub fn has_working_leader(&self) -> bool {
        let Some(instance) = self.instance() else { return false };
        let has_heard_leader = instance.heard_leader.lock().elapsed() < OUT_OF_TOUCH;
        instance.inspect(|metrics| {
            if !metrics.state.is_leader() {
                return has_heard_leader && metrics.current_term > 0;
            }
            metrics.last_quorum_acked.is_some_and(|sent| sent.elapsed() < OUT_OF_TOUCH)
                || metrics.membership_config.voter_ids().eq([metrics.id])
        })
    }
}

impl Host {
    /// `log` tells apart the hosts of one process.
    pub fn measure(&self, sheet: &mut Sheet, log: &str) {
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
            sheet.gauge(name, help, &labels, value as f64);
        }
        let is_hung = self.log.dir.watchdog.is_hung();
        let help = "1 while its disk does not answer.";
        sheet.gauge("roost_raft_disk_hung", help, &labels, is_hung.into());
        sheet.histogram(
            "roost_raft_fsync_seconds",
            "Time to write to the log and fsync it.",
            &labels,
            &self.log.fsyncs,
        );
        sheet.histogram(
            "roost_raft_commit_seconds",
            "Time from proposing an entry until the leader has applied it.",
            &labels,
            &self.log.commits,
        );
    }
}
