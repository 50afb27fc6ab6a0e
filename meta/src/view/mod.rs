//! The cluster as the admin API shows it: the stored state, joined with what members have reported.

pub mod operations;
mod pools;
mod usage;

use std::collections::HashMap;

use roost_api::{
    FormatStatus, LogStatus, MemberStatus, NodeStatus, PartitionStatus, ProblemStatus, Progress,
    ScrubStatus, State, Status, TenantKind, TenantStatus,
};
use roost_planner::autoscale::Headroom;
use roost_proto::MemberId;
use roost_proto::cluster::{ClusterMap, Member, Partition, Role, Tenant};
use roost_proto::meta::{ControlState, UsageHistory};
use roost_runtime::clock::unix_ms;
use roost_runtime::task::blocking;

use crate::edit::{credentials, name_of, settings, tenants};
use crate::handle::MetaHandle;
use crate::observed::{Health, Observed};
use crate::operations::StepTracker;
use crate::state::Stored;
use crate::tuning::Tuning;

pub struct ClusterView<'a> {
    pub map: &'a ClusterMap,
    pub control: &'a ControlState,
    pub usage: &'a UsageHistory,
    pub headroom: Headroom,
    pub observed: &'a Observed,
    pub steps: &'a StepTracker,
    pub health: Health<'a>,
}

/// For a small part of the cluster: heartbeats wait meanwhile.
pub fn read<T>(meta: &MetaHandle, stored: &Stored, part: impl FnOnce(&ClusterView) -> T) -> T {
    meta.with_health(|it| part(&ClusterView::new(stored, &meta.tuning, it, &meta.steps.lock())))
}

/// For a part that grows with the number of tenants. It works on a copy, off the runtime.
pub async fn read_copy<T: Send + 'static>(
    meta: &MetaHandle,
    part: impl FnOnce(&ClusterView) -> T + Send + 'static,
) -> T {
    let stored = meta.stored();
    let tuning = meta.tuning;
    let (observed, now) = meta.with_health(|health| (health.observed.clone(), health.now));
    let steps = meta.steps.lock().clone();
    blocking(move || part(&ClusterView::new(&stored, &tuning, observed.at(now), &steps))).await
}

pub fn format(map: &ClusterMap) -> FormatStatus {
    FormatStatus {
        current: map.current_format(),
        supported: map.common_format(),
        held: map.is_format_held,
    }
}

impl<'a> ClusterView<'a> {
    fn new(
        stored: &'a Stored,
        tuning: &Tuning,
        health: Health<'a>,
        steps: &'a StepTracker,
    ) -> Self {
        let Stored { map, control, usage, .. } = stored;
        let headroom = tuning.policy().headroom;
        Self { map, control, usage, headroom, observed: health.observed, steps, health }
    }

    pub fn status(&self, meta_leader: Option<MemberId>) -> Status {
        Status {
            cluster: self.map.cluster.to_string(),
            version: self.map.version,
            format: format(self.map),
            meta_leader: meta_leader.map(|leader| name_of(self.map, leader)),
            metas: self.members(Role::Meta),
            nodes: self.members(Role::Node),
            proxies: self.members(Role::Proxy),
            problems: self.problems(),
            pools: self.pools(),
            tenants: self.tenants(),
            operations: self.control.operations.iter().map(|it| self.operation(it)).collect(),
        }
    }

    /// Those that have not ended.
    pub fn problems(&self) -> Vec<ProblemStatus> {
        let mut problems = Vec::new();
        let mut add = |member: &Member, kind: &str, what: String| {
            problems.push(ProblemStatus { member: member.name.clone(), kind: kind.into(), what });
        };
        for member in self.map.members.iter().filter(|member| self.health.is_live(member.id)) {
            let lasting = self.observed.problems(member.id).iter().filter(|it| !it.is_over);
            lasting.for_each(|problem| add(member, &problem.kind, problem.what.clone()));
        }
        for damage in self.observed.damage() {
            let what = format!("{}; it is rebuilt once its peers have a majority", damage.reason);
            self.map.member(damage.member).inspect(|member| add(member, "damage", what));
        }
        problems
    }

    pub fn members(&self, role: Role) -> Vec<MemberStatus> {
        self.map.members_in(role).map(|member| self.member(member)).collect()
    }

    fn member(&self, member: &Member) -> MemberStatus {
        MemberStatus {
            id: member.id.to_string(),
            name: member.name.clone(),
            zone: member.zone.clone(),
            pool: member.pool.clone(),
            address: member.address.clone(),
            tls: member.tls,
            state: match self.health.state(member.id) {
                State::Live if self.control.draining.contains(&member.id) => State::Draining,
                state => state,
            },
            version: self.observed.version_in_force(member.id),
            release: member.release.version.clone(),
            newest_format: member.release.newest_format,
            scrub: self.observed.scrub(member.id).map(|scrub| ScrubStatus {
                replicas: scrub.next.map(|_| Progress {
                    done: scrub.done_replicas.into(),
                    total: scrub.all_replicas.into(),
                }),
                covered_ms: scrub.covered_ms,
            }),
        }
    }

    pub fn nodes(&self) -> Vec<NodeStatus> {
        let mut held: HashMap<MemberId, [u64; 3]> = HashMap::new();
        for (_, partition) in self.map.partitions() {
            let leader = self.health.leader_id(partition);
            for node in partition.holders() {
                let [replicas, leaders, bytes] = held.entry(node).or_default();
                *replicas += 1;
                *leaders += u64::from(leader == Some(node));
                *bytes += self.observed.bytes(partition);
            }
        }
        let describe = |node: &Member| {
            let [replicas, leaders, bytes] = held.get(&node.id).copied().unwrap_or_default();
            let disk = self.observed.disk(node.id);
            NodeStatus {
                member: self.member(node),
                replicas,
                leaders,
                bytes,
                disk_bytes: disk.map(|disk| disk.bytes),
                free_disk_bytes: disk.map(|disk| disk.free_bytes),
            }
        };
        self.map.members_in(Role::Node).map(describe).collect()
    }

    pub fn tenants(&self) -> Vec<TenantStatus> {
        self.map.tenants.iter().map(|tenant| self.tenant(tenant)).collect()
    }

    pub fn tenant(&self, tenant: &Tenant) -> TenantStatus {
        let pool = self.map.pools.iter().find(|pool| pool.name == tenant.pool);
        let wanted = pool.map_or(0, |pool| pool.replicas as usize);
        let partitions: Vec<_> =
            tenant.partitions.iter().map(|p| self.partition(p, wanted)).collect();
        let operations = self.control.operations.iter().filter(|it| it.tenant == Some(tenant.id));
        let proxies =
            self.map.members_in(Role::Proxy).filter(|proxy| self.health.is_live(proxy.id));
        let tls = self.map.members_in(Role::Proxy).any(|it| it.tls && self.health.is_live(it.id));
        let credentials: Vec<_> =
            credentials::in_force(tenant, unix_ms()).map(credentials::describe).collect();
        TenantStatus {
            name: tenant.name.clone(),
            kind: if tenant.sharded { TenantKind::Sharded } else { TenantKind::Single },
            pool: tenant.pool.clone(),
            has_password: credentials.iter().all(|credential| credential.has_password),
            credentials,
            endpoints: proxies.filter(|it| it.tls == tls).map(|it| it.address.clone()).collect(),
            tls,
            settings: settings::describe(tenant),
            scaling: settings::describe_scaling(tenant),
            usage: self.usage(tenant),
            keys: partitions.iter().map(|partition| partition.keys).sum(),
            bytes: partitions.iter().map(|partition| partition.bytes).sum(),
            tables: tenants::describe_tables(tenant),
            operations: operations.map(|it| self.operation(it)).collect(),
            partitions,
        }
    }

    fn partition(&self, partition: &Partition, wanted_replicas: usize) -> PartitionStatus {
        let (leader, report) = self.health.leader(partition).unzip();
        let size = self.observed.size(partition);
        let is_healthy = |node: &MemberId| {
            self.health.is_live(*node) && report.is_some_and(|r| r.caught_up.contains(node))
        };
        let logs = partition.replicas.iter().filter_map(|&node| {
            let report = self.observed.replica(node, partition.id)?;
            let node = name_of(self.map, node);
            Some(LogStatus { node, applied: report.applied_index, purged: report.purged_index })
        });
        PartitionStatus {
            id: partition.id.0,
            slots: [partition.start_slot, partition.end_slot - 1],
            leader: leader.map(|leader| name_of(self.map, leader)),
            term: report.map_or(0, |report| report.term),
            replicas: partition.replicas.iter().map(|&node| name_of(self.map, node)).collect(),
            leaving: partition.leaving.iter().map(|&node| name_of(self.map, node)).collect(),
            healthy: partition.replicas.len() >= wanted_replicas
                && partition.leaving.is_empty()
                && partition.replicas.iter().all(is_healthy),
            keys: size.keys,
            bytes: size.bytes,
            logs: logs.collect(),
        }
    }
}
