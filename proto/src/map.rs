//! Look-ups in the cluster map, and differences between maps.

use roost_redis::slot::SlotRange;

use crate::cluster::{ClusterMap, Credential, Member, Partition, Role, Settings, Table, Tenant};
use crate::meta::Change;
use crate::{MemberId, TenantId};

pub const DEFAULT_POOL: &str = "default";

/// The tenant of a client that has not logged in.
pub const DEFAULT_TENANT: &str = "default";

/// The oldest format that this release writes. A directory or a map of format 1 gets it when opened.
pub const OLDEST_WRITTEN_FORMAT: u32 = 2;

const UNCAPPED_WEIGHT: u64 = 10_000;
const DEFAULT_BUFFERED_BYTES: u64 = 1 << 30;

impl Credential {
    pub fn has_expired(&self, now_ms: u64) -> bool {
        self.expires_ms.is_some_and(|expires_ms| expires_ms <= now_ms)
    }
}

impl ClusterMap {
    pub fn current_format(&self) -> u32 {
        self.format.max(OLDEST_WRITTEN_FORMAT)
    }

    /// The newest that every member supports, as far as they have told.
    pub fn common_format(&self) -> u32 {
        let supported = self.members.iter().map(|member| member.release.newest_format);
        supported.min().unwrap_or(0).max(self.current_format())
    }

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

impl Change {
    pub fn between(base: &ClusterMap, next: &ClusterMap) -> Self {
        let changed = next.tenants.iter().filter(|&tenant| base.tenant(tenant.id) != Some(tenant));
        let ids = base.tenants.iter().map(|tenant| tenant.id);
        Self {
            base_version: base.version,
            deleted_tenants: ids.filter(|&id| next.tenant(id).is_none()).collect(),
            next: ClusterMap {
                tenants: changed.cloned().collect(),
                members: next.members.clone(),
                retired: next.retired.clone(),
                pools: next.pools.clone(),
                removals: next.removals.clone(),
                ..*next
            },
        }
    }

    /// Leaves any map but its base as it is.
    pub fn apply_to(self, map: &mut ClusterMap) {
        if self.base_version != map.version {
            return;
        }
        let mut tenants = std::mem::replace(map, self.next).tenants;
        tenants.retain(|tenant| self.deleted_tenants.binary_search(&tenant.id).is_err());
        for tenant in map.tenants.drain(..) {
            match tenants.binary_search_by_key(&tenant.id, |known| known.id) {
                Ok(position) => tenants[position] = tenant,
                Err(position) => tenants.insert(position, tenant),
            }
        }
        map.tenants = tenants;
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

#[cfg(test)]
mod tests {
    use super::*;

    fn map(version: u64, tenants: &[(u64, &str)]) -> ClusterMap {
        let tenant = |&(id, name): &(u64, &str)| Tenant {
            id: TenantId(id),
            name: name.into(),
            ..Tenant::default()
        };
        ClusterMap {
            version,
            tenants: tenants.iter().map(tenant).collect(),
            ..ClusterMap::default()
        }
    }

    #[test]
    fn a_change_carries_only_the_difference_and_applies_only_to_its_base() {
        let before = map(4, &[(1, "kept"), (2, "deleted"), (3, "old")]);
        let after = map(5, &[(1, "kept"), (3, "new"), (7, "added")]);
        let change = Change::between(&before, &after);
        assert_eq!(change.next.tenants.len(), 2);

        let mut base = before;
        let mut other = map(5, &[]);
        change.clone().apply_to(&mut base);
        change.apply_to(&mut other);
        assert_eq!((base, other), (after, map(5, &[])));
    }
}
