//! Edits to the map and the ledger. They do no I/O and read no clock.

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
mod settings;
pub mod tenants;

use roost_api::{AdminError, check_name};
use roost_proto::cluster::{ClusterMap, Partition, Tenant};
use roost_proto::meta::{Event, Figure, Placement};
use roost_proto::{GroupId, MemberId, TenantId};

use self::fleet::Fleet;
use crate::observed::Sight;
use crate::state::Draft;

const DAY_MS: u64 = 86_400_000;

pub type Result<T> = std::result::Result<T, AdminError>;

/// A draft, and all that is known while it is edited.
pub struct Planner<'a> {
    pub draft: &'a mut Draft,
    pub sight: Sight<'a>,
    /// This member has led for long enough to take silence for death.
    pub may_judge: bool,
    /// The meta group's committed voters.
    pub meta_voters: Vec<MemberId>,
    fleet: Option<Fleet>,
}

/// The grounds for a decision, as its event gives them.
#[derive(Clone)]
pub struct Why {
    pub reason: String,
    pub figures: Vec<Figure>,
}

impl Why {
    pub fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), figures: Vec::new() }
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

impl<'a> Planner<'a> {
    pub fn new(draft: &'a mut Draft, sight: Sight<'a>) -> Self {
        Self { draft, sight, may_judge: false, meta_voters: Vec::new(), fleet: None }
    }

    pub fn map(&self) -> &ClusterMap {
        &self.draft.map
    }

    /// Made on first use, since that takes a walk over every partition.
    pub fn fleet(&mut self) -> &mut Fleet {
        self.fleet.get_or_insert_with(|| Fleet::survey(self.draft, self.sight))
    }

    /// After an edit that the fleet was not told of.
    pub fn forget_fleet(&mut self) {
        self.fleet = None;
    }

    /// Takes back all that `edit` did if it fails.
    pub fn attempt<T>(&mut self, edit: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let before = self.draft.clone();
        edit(self).inspect_err(|_| (*self.draft, self.fleet) = (before, None))
    }

    /// Keeps the rescheduler from undoing what an operator has just done to the partition.
    pub fn note_placement(&mut self, partition: GroupId) {
        let at_ms = self.draft.now_ms;
        let placements = &mut self.draft.ledger_mut().placements;
        placements
            .retain(|it| it.partition != partition && at_ms.saturating_sub(it.at_ms) < DAY_MS);
        placements.push(Placement { partition, at_ms });
    }

    pub fn is_dead(&self, member: MemberId) -> bool {
        self.may_judge && self.sight.is_dead(member)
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
            bytes: self.sight.observed.bytes(partition),
            name: format!("partition {} of {}", partition.id, tenant.name),
            partition: partition.clone(),
        })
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
        why: Why,
    ) -> &mut Event {
        let tenant = tenant.and_then(|id| self.map().tenant(id)).map(|tenant| tenant.name.clone());
        let Why { reason, figures } = why;
        let at_ms = self.draft.now_ms;
        let kind = kind.into();
        self.draft.events.push_mut(Event {
            at_ms,
            kind,
            tenant,
            what,
            reason,
            figures,
            ..Event::default()
        })
    }
}

pub fn name_of(map: &ClusterMap, id: MemberId) -> String {
    map.member(id).map_or_else(|| id.to_string(), |member| member.name.clone())
}
