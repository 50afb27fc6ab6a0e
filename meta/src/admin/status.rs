//! Joins the map with what members have reported.

use std::collections::HashMap;

use roost_api::{
    FormatStatus, LogStatus, MemberStatus, NodeStatus, PartitionStatus, ProblemStatus, Progress,
    ScrubStatus, State, Status, TableStatus, TenantKind, TenantSettings, TenantStatus,
};
use roost_planner::autoscale::Headroom;
use roost_proto::MemberId;
use roost_proto::cluster::{ClusterMap, Member, Partition, Role, Tenant};
use roost_proto::meta::{Ledger, UsageHistory};
use roost_runtime::time::Instant;

use crate::observed::Observed;
use crate::operations::Watch;
use crate::plan::{credentials, name_of};
use crate::state::now_ms;

pub struct Picture<'a> {
    pub map: &'a ClusterMap,
    pub ledger: &'a Ledger,
    pub usage: &'a UsageHistory,
    pub headroom: Headroom,
    pub observed: &'a Observed,
    pub watch: &'a Watch,
    pub now: Instant,
}

pub fn settings(tenant: &Tenant) -> TenantSettings {
    let settings = &tenant.settings;
    TenantSettings {
        quota: settings.quota_ru,
        storage_bytes: settings.storage_bytes,
        max_wait_ms: settings.max_wait_ms,
        cache_ttl_ms: settings.cache_ttl_ms,
        proxy_groups: settings.proxy_groups,
        eviction: settings.eviction.clone(),
        max_connections: settings.max_connections,
        max_buffered_bytes: settings.buffer_limit_bytes(),
        bypass_cache: settings.bypass_cache,
        follower_reads: settings.follower_reads,
    }
}

pub fn format(map: &ClusterMap) -> FormatStatus {
    FormatStatus {
        current: map.current_format(),
        supported: map.common_format(),
        held: map.is_format_held,
    }
}

impl Picture<'_> {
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
            operations: self.ledger.operations.iter().map(|it| self.operation(it)).collect(),
        }
    }

    /// Those that last.
    pub fn problems(&self) -> Vec<ProblemStatus> {
        let mut problems = Vec::new();
        let mut add = |member: &Member, kind: &str, what: String| {
            problems.push(ProblemStatus { member: member.name.clone(), kind: kind.into(), what });
        };
        for member in self.map.members.iter().filter(|member| self.is_live(member.id)) {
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
            state: match self.observed.state(member.id, self.now) {
                State::Live if self.ledger.draining.contains(&member.id) => State::Draining,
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
            let leader = self.observed.leader(partition, self.now).map(|(leader, _)| leader);
            for node in partition.holders() {
                let [replicas, leaders, bytes] = held.entry(node).or_default();
                *replicas += 1;
                *leaders += u64::from(leader == Some(node));
                *bytes += self.observed.bytes(partition);
            }
        }
        let describe = |node: &Member| {
            let [replicas, leaders, bytes] = held.get(&node.id).copied().unwrap_or_default();
            let disk = self.observed.disk(node.id).map(|disk| (disk.bytes, disk.free_bytes));
            let (disk_bytes, free_disk_bytes) = disk.unzip();
            NodeStatus {
                member: self.member(node),
                replicas,
                leaders,
                bytes,
                disk_bytes,
                free_disk_bytes,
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
        let operations = self.ledger.operations.iter().filter(|it| it.tenant == Some(tenant.id));
        let proxies = self.map.members_in(Role::Proxy).filter(|proxy| self.is_live(proxy.id));
        let tls = self.map.members_in(Role::Proxy).any(|it| it.tls && self.is_live(it.id));
        let credentials: Vec<_> =
            credentials::in_force(tenant, now_ms()).map(credentials::describe).collect();
        let tables = tenant.tables.iter().map(|table| TableStatus {
            index: table.index,
            name: table.name.clone(),
            default_ttl_ms: table.default_ttl_ms,
        });
        TenantStatus {
            name: tenant.name.clone(),
            kind: if tenant.sharded { TenantKind::Sharded } else { TenantKind::Single },
            pool: tenant.pool.clone(),
            has_password: credentials.iter().all(|credential| credential.has_password),
            credentials,
            endpoints: proxies.filter(|it| it.tls == tls).map(|it| it.address.clone()).collect(),
            tls,
            settings: settings(tenant),
            scaling: super::scaling::describe(tenant),
            usage: self.usage(tenant),
            keys: partitions.iter().map(|partition| partition.keys).sum(),
            bytes: partitions.iter().map(|partition| partition.bytes).sum(),
            tables: tables.collect(),
            operations: operations.map(|it| self.operation(it)).collect(),
            partitions,
        }
    }

    fn partition(&self, partition: &Partition, wanted_replicas: usize) -> PartitionStatus {
        let (leader, report) = self.observed.leader(partition, self.now).unzip();
        let size = self.observed.size(partition);
        let is_healthy = |node: &MemberId| {
            self.is_live(*node) && report.is_some_and(|r| r.caught_up.contains(node))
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

    pub fn is_live(&self, member: MemberId) -> bool {
        self.observed.state(member, self.now) == State::Live
    }
}
