//! Edits to the map and the control state. They do no I/O and read no clock.

pub mod credentials;
pub mod deleted;
pub mod fleet;
pub mod formats;
pub mod leaders;
pub mod members;
mod placement;
pub mod pools;
pub mod problems;
pub mod removals;
pub mod settings;
pub mod tenants;

use roost_api::{AdminError, check_name};
use roost_proto::cluster::{ClusterMap, Partition, Tenant};
use roost_proto::meta::{Event, Figure, Placement};
use roost_proto::{GroupId, MemberId, TenantId};

use self::fleet::Fleet;
use crate::observed::Health;
use crate::state::Draft;

const DAY_MS: u64 = 86_400_000;

pub type Result<T> = std::result::Result<T, AdminError>;

/// A draft, and all that is known while it is edited.
pub struct Editor<'a> {
    pub draft: &'a mut Draft,
    pub health: Health<'a>,
    /// This member has led for long enough to be sure that a silent member is dead.
    pub trusts_silence: bool,
    /// The meta group's committed voters.
    pub meta_voters: Vec<MemberId>,
    fleet: Option<Fleet>,
}

/// Why a decision was made, as its event records it.
#[derive(Clone)]
pub struct Reason {
    pub text: String,
    pub figures: Vec<Figure>,
}

impl Reason {
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), figures: Vec::new() }
    }

    pub fn asked() -> Self {
        Self::new("an operator asked")
    }

    pub fn with(mut self, name: &str, value: u64) -> Self {
        self.figures.push(Figure { name: name.into(), value: value as f64 });
        self
    }
}

/// A copy of a partition, with what it takes to place it.
#[derive(Clone)]
pub struct Located {
    pub tenant: TenantId,
    pub pool: String,
    pub partition: Partition,
    pub bytes: u64,
    /// For people, such as "partition 7 of shop".
    pub name: String,
}

impl<'a> Editor<'a> {
    pub fn new(draft: &'a mut Draft, health: Health<'a>) -> Self {
        Self { draft, health, trusts_silence: false, meta_voters: Vec::new(), fleet: None }
    }

    pub fn map(&self) -> &ClusterMap {
        &self.draft.map
    }

    /// Made on first use, since that takes a walk over every partition.
    pub fn fleet(&mut self) -> &mut Fleet {
        self.fleet.get_or_insert_with(|| Fleet::new(self.draft, self.health))
    }

    /// Call it after an edit that the fleet has not counted.
    pub fn invalidate_fleet(&mut self) {
        self.fleet = None;
    }

    /// Takes back all that `edit` did if it fails.
    pub fn attempt<T>(&mut self, edit: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let before = self.draft.clone();
        edit(self).inspect_err(|_| {
            *self.draft = before;
            self.invalidate_fleet();
        })
    }

    /// Keeps the rescheduler from undoing what an operator has just done to the partition.
    pub fn note_placement(&mut self, partition: GroupId) {
        let at_ms = self.draft.now_ms;
        let placements = &mut self.draft.control_mut().placements;
        placements
            .retain(|it| it.partition != partition && at_ms.saturating_sub(it.at_ms) < DAY_MS);
        placements.push(Placement { partition, at_ms });
    }

    pub fn is_dead(&self, member: MemberId) -> bool {
        self.trusts_silence && self.health.is_dead(member)
    }

    pub fn name(&self, member: MemberId) -> String {
        name_of(self.map(), member)
    }

    pub fn locate(&self, tenant: TenantId, partition: GroupId) -> Option<Located> {
        let tenant = self.map().tenant(tenant)?;
        let partition = tenant.partitions.iter().find(|known| known.id == partition)?;
        Some(Located {
            tenant: tenant.id,
            pool: tenant.pool.clone(),
            bytes: self.health.observed.bytes(partition),
            name: format!("partition {} of {}", partition.id, tenant.name),
            partition: partition.clone(),
        })
    }

    pub fn find_tenant(&self, name: &str) -> Result<&Tenant> {
        find_tenant(self.map(), name)
    }

    pub fn find_partition(&self, id: GroupId) -> Result<Located> {
        let found = self.map().partitions().find(|(_, partition)| partition.id == id);
        found.and_then(|(tenant, _)| self.locate(tenant.id, id)).ok_or_else(|| {
            AdminError::not_found(format!(
                "there is no partition {id}; `roost tenant show` lists them"
            ))
        })
    }

    pub fn tenant_mut(&mut self, id: TenantId) -> &mut Tenant {
        let tenants = &mut self.draft.map_mut().tenants;
        let position = tenants.binary_search_by_key(&id, |tenant| tenant.id);
        &mut tenants[position.expect("the tenant was found in this draft")]
    }

    pub fn partition_mut(&mut self, at: &Located) -> &mut Partition {
        let mut partitions = self.tenant_mut(at.tenant).partitions.iter_mut();
        partitions.find(|known| known.id == at.partition.id).expect("it was located in this draft")
    }

    pub fn new_id(&mut self) -> u64 {
        let map = self.draft.map_mut();
        map.next_id += 1;
        map.next_id - 1
    }

    pub fn record(
        &mut self,
        kind: &str,
        tenant: Option<TenantId>,
        what: String,
        why: Reason,
    ) -> &mut Event {
        let tenant = tenant.and_then(|id| self.map().tenant(id)).map(|tenant| tenant.name.clone());
        let Reason { text: reason, figures } = why;
        let at_ms = self.draft.now_ms;
        let kind = kind.into();
        let event = Event { at_ms, kind, tenant, what, reason, figures, ..Event::default() };
        self.draft.events.push_mut(event)
    }
}

pub fn find_tenant<'a>(map: &'a ClusterMap, name: &str) -> Result<&'a Tenant> {
    map.tenant_named(name).ok_or_else(|| {
        AdminError::not_found(format!(
            "there is no tenant {name:?}; `roost tenant list` shows them"
        ))
    })
}

pub fn name_of(map: &ClusterMap, id: MemberId) -> String {
    map.member(id).map_or_else(|| id.to_string(), |member| member.name.clone())
}
