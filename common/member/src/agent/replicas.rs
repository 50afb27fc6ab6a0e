//! A node's replica reports, numbered as they change, so that a heartbeat carries only the news.

use std::collections::{BTreeMap, HashMap};

use roost_proto::GroupId;
use roost_proto::meta::{ReplicaReport, Report};

/// Removals that are remembered. A meta member that is further behind is sent everything.
const MAX_REMOVALS: usize = 1024;

#[derive(Default)]
pub struct Replicas {
    serial: u64,
    /// Removals up to here are forgotten.
    horizon: u64,
    /// The latest change to each replica. `None` is its removal.
    changes: BTreeMap<u64, (GroupId, Option<ReplicaReport>)>,
    serials: HashMap<GroupId, u64>,
    removals: usize,
}

impl Replicas {
    pub fn new() -> Self {
        Self { serial: 1, ..Self::default() }
    }

    pub fn set(&mut self, partition: GroupId, report: Option<ReplicaReport>) {
        let last = self.serials.get(&partition).copied();
        if last.and_then(|last| self.changes[&last].1.as_ref()) == report.as_ref() {
            return;
        }
        last.and_then(|last| self.changes.remove(&last));
        self.serial += 1;
        self.removals += usize::from(report.is_none());
        self.serials.insert(partition, self.serial);
        self.changes.insert(self.serial, (partition, report));
        if self.removals > MAX_REMOVALS {
            self.changes.retain(|_, (_, report)| report.is_some());
            self.serials.retain(|_, serial| self.changes.contains_key(serial));
            self.horizon = self.serial;
            self.removals = 0;
        }
    }

    /// Adds what changed after `since`, or everything if that is 0. With `None` it adds nothing,
    /// and the meta member says whether it has missed any.
    pub fn describe(&self, since: Option<u64>, report: &mut Report) {
        let since = since.map_or(self.serial, |since| if since < self.horizon { 0 } else { since });
        report.replicas_since = since;
        report.replicas_serial = self.serial;
        for (_, (partition, replica)) in self.changes.range(since + 1..) {
            match replica {
                Some(replica) => report.replicas.push(replica.clone()),
                None => report.removed_replicas.push(*partition),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(replicas: &mut Replicas, id: u64, term: u64) {
        let report = ReplicaReport { partition: GroupId(id), term, ..ReplicaReport::default() };
        replicas.set(GroupId(id), Some(report));
    }

    fn since(replicas: &Replicas, serial: u64) -> Report {
        let mut report = Report::default();
        replicas.describe(Some(serial), &mut report);
        report
    }

    #[test]
    fn only_changes_are_sent_until_removals_are_forgotten() {
        let mut replicas = Replicas::new();
        (1..=3).for_each(|id| set(&mut replicas, id, 1));
        let first = since(&replicas, 0);
        assert_eq!(first.replicas.len(), 3);

        set(&mut replicas, 1, 1);
        set(&mut replicas, 2, 2);
        replicas.set(GroupId(3), None);
        let news = since(&replicas, first.replicas_serial);
        assert_eq!((news.replicas.len(), news.replicas[0].term), (1, 2));
        assert_eq!(news.removed_replicas, [GroupId(3)]);

        for id in 10..10 + MAX_REMOVALS as u64 {
            set(&mut replicas, id, 1);
            replicas.set(GroupId(id), None);
        }
        let late = since(&replicas, news.replicas_serial);
        assert_eq!((late.replicas_since, late.replicas.len()), (0, 2));
    }
}
