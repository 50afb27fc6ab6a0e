//! Look-ups in the cluster map.

use roost_redis::slot::SlotRange;

use crate::cluster::{ClusterMap, Member, Partition, Role, Settings, Table, Tenant};
use crate::{MemberId, TenantId};

pub const DEFAULT_POOL: &str = "default";

/// The tenant of a client that has not logged in.
pub const DEFAULT_TENANT: &str = "default";

const UNCAPPED_WEIGHT: u64 = 10_000;
const DEFAULT_BUFFERED_BYTES: u64 = 1 << 30;

impl ClusterMap {
    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn members_in(&self, role: Role) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| member.role() == role)
    }

    pub fn tenant(&self, id: TenantId) -> Option<&Tenant> {
        let position = self.tenants.binary_search_by_key(&id, |tenant| tenant.id).ok()?;
        Some(&self.tenants[position])
    }

    pub fn tenant_named(&self, name: &str) -> Option<&Tenant> {
        self.tenants.iter().find(|tenant| tenant.name == name)
    }

    pub fn partitions(&self) -> impl Iterator<Item = (&Tenant, &Partition)> {
        self.tenants.iter().flat_map(|tenant| tenant.partitions.iter().map(move |p| (tenant, p)))
    }
}

impl Tenant {
    pub fn table_named(&self, name: &[u8]) -> Option<&Table> {
        self.tables.iter().find(|table| table.name.as_ref().is_some_and(|n| n.as_bytes() == name))
    }
}

impl Settings {
    /// The tenant's weight in fair queues, in RU per second.
    pub fn weight(&self) -> u64 {
        self.quota_ru.unwrap_or(UNCAPPED_WEIGHT)
    }

    pub fn buffer_limit_bytes(&self) -> u64 {
        self.max_buffered_bytes.unwrap_or(DEFAULT_BUFFERED_BYTES)
    }
}

impl Partition {
    /// Every node that may hold a replica, and so may lead.
    pub fn holders(&self) -> impl Iterator<Item = MemberId> {
        self.replicas.iter().chain(&self.leaving).copied()
    }

    pub fn slots(&self) -> SlotRange {
        SlotRange { start: self.start_slot as u16, end: self.end_slot as u16 }
    }
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Meta => "meta",
            Self::Node => "node",
            Self::Proxy => "proxy",
        }
    }
}
