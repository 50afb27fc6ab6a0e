//! A cluster in memory for the tests of edits and operations. Its nodes keep their side of each
//! protocol, and its clock is a number.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use roost_api::{AdminError, NewTenant};
use roost_proto::cluster::{ClusterMap, Member, Partition, Pool, Role};
use roost_proto::meta::{ControlState, Event, ReplicaReport, Report};
use roost_proto::{DEFAULT_POOL, GroupId, MemberId};
use roost_runtime::time::Instant;

use crate::edit::{Editor, members, tenants};
use crate::observed::{Health, Observed};
use crate::operations::{self, StepTracker};
use crate::state::{Draft, Stored};

pub const TICK: Duration = Duration::from_secs(1);
pub const DEAD_AFTER: Duration = Duration::from_secs(60);
pub const RU_CAPACITY: u64 = 10_000;
pub const SPLIT_BYTES: u64 = 1 << 30;

pub struct Cluster {
    pub stored: Stored,
    pub events: Vec<Event>,
    /// What each node holds.
    pub disks: HashMap<u64, HashMap<GroupId, ReplicaReport>>,
    /// Where they are not a TiB.
    pub disk_bytes: HashMap<u64, u64>,
    pub free_bytes: HashMap<u64, u64>,
    /// Of each slot of each tenant.
    pub slot_bytes: u64,
    /// No copy ends and no split commits.
    pub is_frozen: bool,
    down: HashSet<u64>,
    /// Each group, as its leader has it.
    groups: HashMap<GroupId, ReplicaReport>,
    observed: Observed,
    steps: StepTracker,
    now: Instant,
    ticks: u64,
}

impl Cluster {
    /// Nodes 1 and up, each in the zone that its letter names.
    pub fn new(zones: &str) -> Self {
        let pools = vec![Pool { name: DEFAULT_POOL.into(), replicas: 3 }];
        let map = ClusterMap { version: 1, next_id: 1, pools, ..ClusterMap::default() }.into();
        let now = Instant::now();
        let mut cluster = Self {
            stored: Stored { map, ..Stored::default() },
            events: Vec::new(),
            disks: HashMap::new(),
            disk_bytes: HashMap::new(),
            free_bytes: HashMap::new(),
            slot_bytes: 1 << 10,
            is_frozen: false,
            down: HashSet::new(),
            groups: HashMap::new(),
            observed: Observed::new(DEAD_AFTER, now),
            steps: StepTracker::default(),
            now,
            ticks: 0,
        };
        cluster.add_nodes(zones, DEFAULT_POOL);
        cluster
    }

    pub fn add_nodes(&mut self, zones: &str, pool: &str) {
        for zone in zones.chars() {
            let id = self.disks.len() as u64 + 1;
            let name = format!("node-{id:02}");
            let zone = zone.into();
            let pool = pool.into();
            let node = Member {
                tls: false,
                id: MemberId(id),
                role: Role::Node.into(),
                name,
                zone,
                pool,
                address: String::new(),
                release: roost_net::format::release().clone(),
            };
            self.edit(|editor| members::admit(editor, &node)).unwrap();
            self.disks.insert(id, HashMap::new());
            let report = Report { member: node, ..Report::default() };
            self.observed.record(report, self.now).unwrap();
        }
    }

    pub fn now_ms(&self) -> u64 {
        self.ticks * TICK.as_millis() as u64
    }

    pub fn health(&self) -> Health<'_> {
        self.observed.at(self.now)
    }

    pub fn hear(&mut self, report: Report) {
        self.observed.record(report, self.now).unwrap();
    }

    pub fn map(&self) -> &ClusterMap {
        &self.stored.map
    }

    pub fn control(&self) -> &ControlState {
        &self.stored.control
    }

    pub fn node(&self, id: u64) -> Member {
        self.map().member(MemberId(id)).unwrap().clone()
    }

    /// By its position among all tenants' partitions.
    pub fn partition(&self, position: usize) -> Partition {
        self.map().partitions().nth(position).unwrap().1.clone()
    }

    pub fn replicas(&self, position: usize) -> Vec<u64> {
        self.partition(position).replicas.iter().map(|node| node.0).collect()
    }

    pub fn replica_counts(&self) -> Vec<usize> {
        self.count(|partition, node| partition.replicas.contains(&node))
    }

    pub fn leader_counts(&self) -> Vec<usize> {
        self.count(|partition, node| partition.replicas[0] == node)
    }

    fn count(&self, counts: impl Fn(&Partition, MemberId) -> bool) -> Vec<usize> {
        let held =
            |node: &Member| self.map().partitions().filter(|it| counts(it.1, node.id)).count();
        self.map().members_in(Role::Node).map(held).collect()
    }

    pub fn edit<T, E>(&mut self, edit: impl FnOnce(&mut Editor) -> Result<T, E>) -> Result<T, E> {
        let mut draft = Draft::new(self.stored.clone(), self.now_ms());
        let mut editor = Editor::new(&mut draft, self.observed.at(self.now));
        editor.trusts_silence = true;
        let outcome = edit(&mut editor)?;
        if let Some(decision) = draft.decision(self.stored.token + 1) {
            self.events.extend(self.stored.apply(decision));
        }
        Ok(outcome)
    }

    pub fn create(&mut self, name: &str, partitions: Option<u32>) -> Result<(), AdminError> {
        let tenant = NewTenant { name: name.into(), partitions, ..NewTenant::default() };
        self.edit(|editor| tenants::create(editor, &tenant, None))?;
        self.heartbeats();
        Ok(())
    }

    /// Returns once they are suspect.
    pub fn stop(&mut self, nodes: &[u64]) {
        self.down.extend(nodes);
        self.run_for(TICK * 2);
    }

    pub fn restart(&mut self, nodes: &[u64]) {
        self.down.retain(|node| !nodes.contains(node));
        self.tick();
    }

    /// Another meta member leads, which has only just started.
    pub fn fail_over(&mut self) {
        self.observed = Observed::new(DEAD_AFTER, self.now);
        self.steps = StepTracker::default();
        self.plan();
    }

    pub fn run_for(&mut self, period: Duration) {
        (0..period.as_secs()).for_each(|_| self.tick());
    }

    /// Until nothing has changed for a while. Returns the ticks in which operations ran.
    #[track_caller]
    pub fn settle(&mut self) -> usize {
        let (mut busy, mut quiet) = (0, 0);
        while quiet < 3 {
            let token = self.stored.token;
            self.tick();
            let is_busy = !self.control().operations.is_empty();
            busy += usize::from(is_busy);
            quiet = if is_busy || token != self.stored.token { 0 } else { quiet + 1 };
            assert!(busy < 500 && self.ticks < 10_000, "{:#?}", self.control().operations);
        }
        busy
    }

    pub fn tick(&mut self) {
        self.now += TICK;
        self.heartbeats();
        self.plan();
    }

    fn plan(&mut self) {
        let mut steps = std::mem::take(&mut self.steps);
        let _ = self.edit(|editor| {
            operations::scan(editor, SPLIT_BYTES);
            operations::advance(editor, &mut steps);
            Ok::<_, ()>(())
        });
        self.steps = steps;
        self.check_invariants();
    }

    fn check_invariants(&self) {
        let map = self.map();
        for (tenant, partition) in map.partitions() {
            let zones: HashSet<_> =
                partition.replicas.iter().map(|&it| &map.member(it).unwrap().zone).collect();
            assert_eq!(zones.len(), partition.replicas.len(), "{partition:?}");
            for removal in map.removals.iter().filter(|removal| removal.tenant == tenant.id) {
                assert!(
                    removal.partition.id != partition.id
                        || partition.holders().all(|it| it != removal.node)
                );
            }
        }
        for tenant in &map.tenants {
            let end = tenant.partitions.iter().fold(0, |next, partition| {
                assert!(
                    partition.start_slot == next && partition.end_slot > next && next % 16 == 0
                );
                partition.end_slot
            });
            assert_eq!(end, 16_384);
        }
    }

    fn heartbeats(&mut self) {
        self.ticks += 1;
        let map = self.stored.map.clone();
        for (tenant, partition) in map.partitions() {
            let Partition { id, epoch, start_slot, end_slot, .. } = *partition;
            let voters = if partition.founders.is_empty() {
                &partition.replicas
            } else {
                &partition.founders
            };
            let new = ReplicaReport {
                partition: id,
                tenant: tenant.id,
                epoch,
                start_slot,
                end_slot,
                ..Default::default()
            };
            self.groups.entry(id).or_insert(ReplicaReport { voters: voters.clone(), ..new });
            self.run_group(partition);
        }
        for node in map.members_in(Role::Node).filter(|node| !self.down.contains(&node.id.0)) {
            let disk = self.disks.entry(node.id.0).or_default();
            for removal in map.removals.iter().filter(|removal| removal.node == node.id) {
                disk.retain(|&id, it| {
                    id != removal.partition.id || it.epoch >= removal.partition.epoch
                });
            }
            let report = Report {
                member: node.clone(),
                known_version: map.version,
                version_in_force: map.version,
                replicas: disk.values().cloned().collect(),
                replicas_serial: self.ticks,
                ru_capacity: RU_CAPACITY,
                disk_bytes: Some(self.disk_bytes.get(&node.id.0).copied().unwrap_or(1 << 40)),
                free_disk_bytes: Some(self.free_bytes.get(&node.id.0).copied().unwrap_or(1 << 40)),
                ..Report::default()
            };
            self.observed.record(report, self.now).unwrap();
        }
    }

    fn run_group(&mut self, partition: &Partition) {
        let is_up = |node: &MemberId| !self.down.contains(&node.0);
        let group = self.groups.get_mut(&partition.id).unwrap();
        let has_majority =
            group.voters.iter().filter(|it| is_up(it)).count() * 2 > group.voters.len();
        if has_majority && !self.is_frozen {
            if partition.replicas.iter().all(|node| is_up(node) || group.voters.contains(node)) {
                group.voters.clone_from(&partition.replicas);
            }
            if let Some(split) = partition.split.filter(|_| group.epoch == partition.epoch) {
                group.epoch += 1;
                group.end_slot = split.at_slot;
            }
        }
        group.learners =
            partition.replicas.iter().copied().filter(|it| !group.voters.contains(it)).collect();
        group.caught_up = group.voters.iter().copied().filter(is_up).collect();
        group.bytes = self.slot_bytes * u64::from(group.end_slot - group.start_slot);
        group.applied_index += u64::from(has_majority);
        group.last_index = group.applied_index;
        for node in &group.caught_up {
            let disk = self.disks.entry(node.0).or_default();
            partition.recovered_from.and_then(|old| disk.remove(&old));
            if has_majority {
                let leading = *node == group.caught_up[0];
                disk.insert(
                    partition.id,
                    ReplicaReport { leading, members_settled: leading, ..group.clone() },
                );
            }
        }
        for disk in self
            .disks
            .iter_mut()
            .filter(|it| !has_majority || !group.voters.contains(&MemberId(*it.0)))
        {
            disk.1.entry(partition.id).and_modify(|replica| replica.leading = false);
        }
    }
}
