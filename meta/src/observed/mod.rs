//! What members have reported. It is never stored: every meta member hears every heartbeat.

mod counts;
mod health;
mod rates;
pub mod recent;
mod usage;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

pub use counts::{Reading, Wait};
pub use health::{Health, LISTENING_PERIOD, SUSPECT_AFTER};
use parking_lot::Mutex;
use rates::Rates;
use recent::Recent;
use roost_proto::cluster::{ClusterMap, Partition, Tenant};
use roost_proto::meta::{Damage, Problem, ReplicaReport, Report, Scrub};
use roost_proto::{GroupId, MemberId, TenantId};
use roost_runtime::time::Instant;
pub use usage::Usage;

#[derive(Clone, Copy)]
pub struct Disk {
    pub bytes: u64,
    pub free_bytes: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Size {
    pub keys: u64,
    pub bytes: u64,
    /// Of the leader that reported it.
    term: u64,
}

#[derive(Clone)]
struct MemberState {
    at: Instant,
    /// When it last came back from the dead.
    returned_at: Option<Instant>,
    run: u64,
    replicas_serial: u64,
    version_in_force: u64,
    replicas: HashMap<GroupId, ReplicaReport>,
    disk: Option<Disk>,
    is_disk_full: bool,
    ru_capacity: u64,
    problems: Vec<Problem>,
    /// Of a newcomer: what it is to replace.
    damage: Option<Damage>,
    scrub: Option<Scrub>,
    usage: Usage,
    rates: Arc<Rates>,
}

/// The report lists only the changes since an earlier one, which never came.
#[derive(Debug)]
pub struct MissedReport;

#[derive(Clone)]
pub struct Observed {
    /// Silence counts from here, since nothing is known of the time before.
    started: Instant,
    dead_after: Duration,
    members: HashMap<MemberId, MemberState>,
    sizes: HashMap<GroupId, Size>,
    /// The tenants whose size has changed in this step.
    resized: HashSet<TenantId>,
    /// It is large, so copies share it.
    pub recent: Arc<Mutex<Recent>>,
    /// Rises when a member's replicas or version change, and not with a mere heartbeat.
    pub revision: u64,
}

impl Observed {
    pub fn new(dead_after: Duration, now: Instant) -> Self {
        Self {
            started: now,
            dead_after,
            members: HashMap::new(),
            sizes: HashMap::new(),
            resized: HashSet::new(),
            recent: Arc::new(Mutex::new(Recent::new(now))),
            revision: 0,
        }
    }

    pub fn record(&mut self, report: Report, now: Instant) -> Result<(), MissedReport> {
        let id = report.member.id;
        let known = self.members.get(&id).filter(|seen| seen.run == report.run);
        let known_serial = known.map_or(0, |seen| seen.replicas_serial);
        if report.replicas_since > known_serial {
            return Err(MissedReport);
        }
        let has_returned = report.known_version > 0 && self.at(now).is_dead(id);
        let seen = self.members.entry(id).or_insert_with(|| MemberState {
            at: now,
            returned_at: None,
            run: report.run,
            replicas_serial: 0,
            version_in_force: 0,
            replicas: HashMap::new(),
            disk: None,
            is_disk_full: false,
            ru_capacity: 0,
            problems: Vec::new(),
            damage: None,
            scrub: None,
            usage: Usage::default(),
            rates: Arc::default(),
        });
        if seen.run != report.run {
            seen.rates = Arc::default();
        }
        Arc::make_mut(&mut seen.rates)
            .note_traffic(&report.tenants, now.saturating_duration_since(seen.at));
        seen.at = now;
        seen.returned_at = has_returned.then_some(now).or(seen.returned_at);
        // A heartbeat may be overtaken by the one that replaced it.
        if report.replicas_serial < known_serial {
            return Ok(());
        }
        let version = if seen.run == report.run { seen.version_in_force } else { 0 };
        let version = version.max(report.version_in_force);
        let is_changed = report.replicas_serial != known_serial
            || version != seen.version_in_force
            || report.problems != seen.problems;
        self.revision += u64::from(is_changed);
        for replica in &report.replicas {
            if seen.run == report.run
                && let Some(before) = seen.replicas.get(&replica.partition)
            {
                Arc::make_mut(&mut seen.rates).note_work(before, replica);
            }
        }
        seen.run = report.run;
        seen.replicas_serial = report.replicas_serial;
        seen.version_in_force = version;
        if report.replicas_since == 0 {
            seen.replicas.clear();
        }
        for replica in report.replicas.iter().filter(|it| it.leading && !it.is_uncounted()) {
            let size = self.sizes.entry(replica.partition).or_default();
            if replica.term >= size.term {
                if (replica.bytes, replica.term) != (size.bytes, size.term) {
                    self.resized.insert(replica.tenant);
                }
                *size = Size { keys: replica.keys, bytes: replica.bytes, term: replica.term };
            }
        }
        report.removed_replicas.iter().for_each(|partition| _ = seen.replicas.remove(partition));
        seen.replicas
            .extend(report.replicas.into_iter().map(|replica| (replica.partition, replica)));
        let disk = report.disk_bytes.zip(report.free_disk_bytes);
        seen.disk = disk.map(|(bytes, free_bytes)| Disk { bytes, free_bytes });
        seen.is_disk_full = report.is_disk_full;
        seen.ru_capacity = report.ru_capacity;
        seen.problems = report.problems;
        seen.damage = report.damage;
        seen.scrub = report.scrub;
        seen.usage.record(report.tenants, now);
        Ok(())
    }

    /// Drops what is known of members, tenants and partitions that are gone.
    pub fn forget(&mut self, map: &ClusterMap, now: Instant) {
        self.members.retain(|&id, seen| {
            seen.usage.retain(|tenant| map.tenant(tenant).is_some());
            Arc::make_mut(&mut seen.rates).retain(|tenant| map.tenant(tenant).is_some());
            map.member(id).is_some() || now.saturating_duration_since(seen.at) < SUSPECT_AFTER
        });
        let is_held =
            |id: &GroupId| self.members.values().any(|seen| seen.replicas.contains_key(id));
        let listed: HashSet<_> = map.partitions().map(|(_, partition)| partition.id).collect();
        self.sizes.retain(|id, _| listed.contains(id) || is_held(id));
    }

    pub fn at(&self, now: Instant) -> Health<'_> {
        Health { observed: self, now }
    }

    pub fn was_heard_since(&self, member: MemberId, then: Instant) -> bool {
        self.members.get(&member).is_some_and(|seen| seen.at >= then)
    }

    pub fn shares_process(&self, member: MemberId) -> bool {
        let run = self.members.get(&member).map(|seen| seen.run);
        self.members.iter().any(|(&other, seen)| other != member && Some(seen.run) == run)
    }

    /// From its last report, including those that have just ended.
    pub fn problems(&self, member: MemberId) -> &[Problem] {
        self.members.get(&member).map_or(&[], |seen| &seen.problems)
    }

    /// Why members have given their directories up, while they wait to be replaced.
    pub fn damage(&self) -> impl Iterator<Item = &Damage> {
        self.members.values().filter_map(|seen| seen.damage.as_ref())
    }

    pub fn scrub(&self, node: MemberId) -> Option<Scrub> {
        self.members.get(&node)?.scrub
    }

    pub fn version_in_force(&self, member: MemberId) -> u64 {
        self.members.get(&member).map_or(0, |seen| seen.version_in_force)
    }

    pub fn disk(&self, node: MemberId) -> Option<Disk> {
        self.members.get(&node)?.disk
    }

    /// In RU per second and in bytes, once the node has told both.
    pub fn capacity(&self, node: MemberId) -> Option<(f64, f64)> {
        let seen = self.members.get(&node).filter(|seen| seen.ru_capacity > 0)?;
        Some((seen.ru_capacity as f64, seen.disk?.bytes.max(1) as f64))
    }

    /// `None` if one of its partitions has had no leader since this member started.
    pub fn tenant_bytes(&self, tenant: &Tenant) -> Option<u64> {
        tenant.partitions.iter().map(|partition| Some(self.sizes.get(&partition.id)?.bytes)).sum()
    }

    /// The last that it reported, however long ago.
    pub fn usage(&self, member: MemberId) -> Option<&Usage> {
        self.members.get(&member).map(|seen| &seen.usage)
    }

    pub fn replica(&self, node: MemberId, partition: GroupId) -> Option<&ReplicaReport> {
        self.members.get(&node)?.replicas.get(&partition)
    }

    pub fn replicas(&self, node: MemberId) -> impl Iterator<Item = &ReplicaReport> {
        self.members.get(&node).into_iter().flat_map(|seen| seen.replicas.values())
    }

    /// The RU per second of those of a node's replicas that did anything in the last step.
    pub fn loads(&self, node: MemberId) -> Option<&HashMap<GroupId, f64>> {
        self.members.get(&node).map(|seen| &seen.rates.loads)
    }

    /// As its last leader reported it, since followers do not count. So a partition keeps its size
    /// while it has no leader.
    pub fn size(&self, partition: &Partition) -> Size {
        self.sizes.get(&partition.id).copied().unwrap_or_default()
    }

    pub fn bytes(&self, partition: &Partition) -> u64 {
        self.size(partition).bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_stands_until_a_new_leader_has_counted() {
        let now = Instant::now();
        let partition = Partition::default();
        let mut observed = Observed::new(Duration::MAX, now);
        let sizes = [(1, 10, false), (2, 90, true), (2, 11, false)].map(|(term, bytes, is_new)| {
            let leading = true;
            let is_uncounted = Some(is_new);
            let replica =
                ReplicaReport { term, bytes, leading, is_uncounted, ..Default::default() };
            observed.record(Report { replicas: vec![replica], ..Default::default() }, now).unwrap();
            observed.bytes(&partition)
        });
        assert_eq!(sizes, [10, 10, 11]);
    }

    fn report(run: u64, since: u64, serial: u64, partitions: &[u64]) -> Report {
        let replica = |&id: &u64| ReplicaReport { partition: GroupId(id), ..Default::default() };
        Report {
            run,
            replicas_since: since,
            replicas_serial: serial,
            replicas: partitions.iter().map(replica).collect(),
            ..Report::default()
        }
    }

    #[test]
    fn changes_count_only_on_top_of_what_came_before() {
        let now = Instant::now();
        let mut observed = Observed::new(Duration::MAX, now);
        let count = |observed: &Observed| observed.replicas(MemberId(0)).count();
        assert!(observed.record(report(1, 3, 4, &[1]), now).is_err());
        observed.record(report(1, 0, 4, &[1, 2]), now).unwrap();
        observed.record(report(1, 4, 5, &[3]), now).unwrap();
        observed.record(report(1, 0, 4, &[1, 2]), now).unwrap();
        assert_eq!(count(&observed), 3, "a late report changes nothing");
        assert!(observed.record(report(1, 6, 7, &[4]), now).is_err());
        assert!(observed.record(report(2, 1, 2, &[4]), now).is_err());
        observed.record(report(2, 0, 2, &[4]), now).unwrap();
        assert_eq!(count(&observed), 1);
    }
}
