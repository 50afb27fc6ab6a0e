//! Joins the map with what members have reported.

use std::time::Instant;

use roost_proto::MemberId;
use roost_proto::cluster::{ClusterMap, Partition, Role, Tenant};

use crate::observed::Observed;
use roost_admin::{
    LogStatus, MemberStatus, PartitionStatus, State, Status, TableStatus, TenantKind,
    TenantSettings, TenantStatus,
};

pub struct Picture<'a> {
    pub map: &'a ClusterMap,
    pub observed: &'a Observed,
    pub now: Instant,
}

pub fn name_of(map: &ClusterMap, id: MemberId) -> String {
    map.member(id).map_or_else(|| id.to_string(), |member| member.name.clone())
}

impl Picture<'_> {
    pub fn status(&self, meta_leader: Option<MemberId>) -> Status {
        Status {
            cluster: self.map.cluster.to_string(),
            version: self.map.version,
            meta_leader: meta_leader.map(|leader| name_of(self.map, leader)),
            metas: self.members(Role::Meta),
            nodes: self.members(Role::Node),
            proxies: self.members(Role::Proxy),
            tenants: self.tenants(),
        }
    }

    fn members(&self, role: Role) -> Vec<MemberStatus> {
        let members = self.map.members_in(role).map(|member| MemberStatus {
            id: member.id.to_string(),
            name: member.name.clone(),
            zone: member.zone.clone(),
            pool: member.pool.clone(),
            address: member.address.clone(),
            state: self.observed.state(member.id, self.now),
            version: self.observed.version_in_force(member.id),
        });
        members.collect()
    }

    pub fn tenants(&self) -> Vec<TenantStatus> {
        self.map.tenants.iter().map(|tenant| self.tenant(tenant)).collect()
    }

    pub fn tenant(&self, tenant: &Tenant) -> TenantStatus {
        let partitions: Vec<_> = tenant.partitions.iter().map(|p| self.partition(p)).collect();
        let proxies = self.map.members_in(Role::Proxy).filter(|proxy| self.is_live(proxy.id));
        let settings = &tenant.settings;
        let tables = tenant.tables.iter().map(|table| TableStatus {
            index: table.index,
            name: table.name.clone(),
            default_ttl_ms: table.default_ttl_ms,
        });
        TenantStatus {
            name: tenant.name.clone(),
            kind: if tenant.sharded { TenantKind::Sharded } else { TenantKind::Single },
            pool: tenant.pool.clone(),
            has_password: tenant.password_hash.is_some(),
            endpoints: proxies.map(|proxy| proxy.address.clone()).collect(),
            settings: TenantSettings {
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
            },
            usage: self.usage(tenant),
            keys: partitions.iter().map(|partition| partition.keys).sum(),
            bytes: partitions.iter().map(|partition| partition.bytes).sum(),
            tables: tables.collect(),
            partitions,
        }
    }

    fn partition(&self, partition: &Partition) -> PartitionStatus {
        let (leader, report) = self.observed.leader(partition, self.now).unzip();
        let figures = report.or_else(|| self.observed.furthest(partition));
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
            healthy: partition.replicas.iter().all(is_healthy),
            keys: figures.map_or(0, |report| report.keys),
            bytes: figures.map_or(0, |report| report.bytes),
            logs: logs.collect(),
        }
    }

    pub fn is_live(&self, member: MemberId) -> bool {
        self.observed.state(member, self.now) == State::Live
    }
}
