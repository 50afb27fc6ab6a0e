//! The nodes as places for replicas: what each holds, what it may take, and how busy it is.

use std::collections::HashMap;
use std::ops::Range;

use roost_proto::cluster::Role;
use roost_proto::meta::operation::{Step, Task};
use roost_proto::{MemberId, TenantId};

use super::Located;
use crate::observed::{Disk, Health};
use crate::state::Draft;

/// Large copies that a node receives at once. It may send more, since a few leaders may have to feed
/// many nodes.
const RECEIVED_AT_ONCE: usize = 4;
const SENT_AT_ONCE: usize = 16;

/// A copy up to this size is over before its rate matters, so this many count as one.
const SMALL_COPY_BYTES: u64 = 64 << 10;
const SMALL_COPIES: usize = 8;

/// A node keeps this part of its disk free for its log and for compactions, up to a bound.
const RESERVED_FRACTION: u64 = 20;
const MAX_RESERVED_BYTES: u64 = 8 << 30;
const TIGHT_FRACTION: u64 = 8;

pub struct FleetNode {
    pub id: MemberId,
    pub name: String,
    pub zone: String,
    pub pool: String,
    pub is_live: bool,
    pub may_be_live: bool,
    pub is_draining: bool,
    has_just_returned: bool,
    pub replicas: usize,
    pub leaders: usize,
    pub room_bytes: u64,
    /// With less room than this, it takes only what no other node can.
    tight_bytes: u64,
    /// The slots that it has yet to delete.
    removals: HashMap<TenantId, Vec<Range<u32>>>,
    /// In small copies.
    receiving: usize,
    pub sending: usize,
}

/// How a target is chosen.
#[derive(Clone, Copy, PartialEq)]
pub enum Choice {
    /// The emptiest that can begin now, in the source's zone if that has any.
    Even,
    /// The least busy in the source's zone. One that was dead itself just now is passed over, or
    /// the first node of a zone to come back would be handed all the others' replicas.
    Repair,
    /// As `Even`, but whether or not it can begin now.
    Eventual,
}

pub struct Fleet {
    pub nodes: Vec<FleetNode>,
    positions: HashMap<MemberId, usize>,
    /// Only of tenants that have several partitions.
    tenant_replicas: HashMap<(TenantId, MemberId), usize>,
}

fn weight(bytes: u64) -> usize {
    if bytes <= SMALL_COPY_BYTES { 1 } else { SMALL_COPIES }
}

pub fn room(Disk { bytes, free_bytes }: Disk) -> u64 {
    free_bytes.saturating_sub(MAX_RESERVED_BYTES.min(bytes / RESERVED_FRACTION))
}

impl Fleet {
    pub fn new(draft: &Draft, health: Health) -> Self {
        let Draft { map, control, .. } = draft;
        let nodes = map.members_in(Role::Node).map(|node| FleetNode {
            id: node.id,
            name: node.name.clone(),
            zone: node.zone.clone(),
            pool: node.pool.clone(),
            is_live: health.is_live(node.id),
            may_be_live: health.may_be_live(node.id),
            is_draining: control.draining.contains(&node.id),
            has_just_returned: health.has_just_returned(node.id),
            replicas: 0,
            leaders: 0,
            room_bytes: match health.is_disk_full(node.id) {
                true => 0,
                false => health.observed.disk(node.id).map_or(u64::MAX, room),
            },
            tight_bytes: health.observed.disk(node.id).map_or(0, |it| it.bytes / TIGHT_FRACTION),
            removals: HashMap::new(),
            receiving: 0,
            sending: 0,
        });
        let nodes: Vec<_> = nodes.collect();
        let positions = nodes.iter().enumerate().map(|(at, node)| (node.id, at)).collect();
        let mut fleet = Self { nodes, positions, tenant_replicas: HashMap::new() };
        for (tenant, partition) in map.partitions() {
            for (rank, &node) in partition.replicas.iter().enumerate() {
                fleet.edit(node, |node| node.replicas += 1);
                fleet.edit(node, |node| node.leaders += usize::from(rank == 0));
                if tenant.partitions.len() > 1 {
                    *fleet.tenant_replicas.entry((tenant.id, node)).or_default() += 1;
                }
            }
        }
        for removal in &map.removals {
            let slots = removal.partition.start_slot..removal.partition.end_slot;
            fleet.edit(removal.node, |node| {
                node.removals.entry(removal.tenant).or_default().push(slots)
            });
        }
        for operation in control.operations.iter().filter(|it| it.step() == Step::Copy) {
            if let Some(Task::Move(task)) = operation.task
                && let Some(to) = task.to
                && let Some(tenant) = operation.tenant.and_then(|id| map.tenant(id))
                && let Some(partition) = tenant.partitions.iter().find(|p| p.id == task.partition)
            {
                let leader = health.leader_id(partition);
                fleet.count_copy(leader, to, health.observed.bytes(partition));
            }
        }
        fleet
    }

    pub fn node(&self, node: MemberId) -> Option<&FleetNode> {
        self.positions.get(&node).map(|&at| &self.nodes[at])
    }

    fn edit(&mut self, node: MemberId, edit: impl FnOnce(&mut FleetNode)) {
        if let Some(&at) = self.positions.get(&node) {
            edit(&mut self.nodes[at]);
        }
    }

    pub fn replicas_of(&self, tenant: TenantId, node: MemberId) -> usize {
        self.tenant_replicas.get(&(tenant, node)).copied().unwrap_or(0)
    }

    fn count_copy(&mut self, leader: Option<MemberId>, to: MemberId, bytes: u64) {
        leader.inspect(|&leader| self.edit(leader, |node| node.sending += weight(bytes)));
        self.edit(to, |node| {
            node.receiving += weight(bytes);
            node.room_bytes = node.room_bytes.saturating_sub(bytes);
        });
    }

    pub fn count_move(
        &mut self,
        at: &Located,
        leader: Option<MemberId>,
        from: Option<MemberId>,
        to: Option<MemberId>,
    ) {
        if let Some(from) = from {
            self.edit(from, |node| node.replicas = node.replicas.saturating_sub(1));
            self.tenant_replicas
                .entry((at.tenant, from))
                .and_modify(|count| *count = count.saturating_sub(1));
        }
        if let Some(to) = to {
            self.edit(to, |node| node.replicas += 1);
            *self.tenant_replicas.entry((at.tenant, to)).or_default() += 1;
            self.count_copy(leader, to, at.bytes);
        }
    }

    /// Why `node` cannot take the place of `from`, or be one more replica.
    pub fn objection(
        &self,
        at: &Located,
        from: Option<MemberId>,
        node: &FleetNode,
    ) -> Option<String> {
        let staying = at.partition.replicas.iter().filter(|&&node| Some(node) != from);
        let neighbour = staying.filter_map(|&node| self.node(node)).find(|it| it.zone == node.zone);
        let problem = if at.partition.holders().any(|holder| holder == node.id) {
            "holds a replica of it already".into()
        } else if node.pool != at.pool {
            format!("is in pool {}, and the tenant in {}", node.pool, at.pool)
        } else if let Some(neighbour) = neighbour {
            format!("would put two replicas in zone {}, beside {}", node.zone, neighbour.name)
        } else if !node.is_live {
            "is not live".into()
        } else if node.is_draining {
            "is draining".into()
        } else if node.room_bytes <= at.bytes.saturating_mul(2) {
            // It holds the snapshot and the replica at once.
            format!(
                "would be overfilled: it has room for {} bytes, and needs twice {}",
                node.room_bytes, at.bytes
            )
        } else {
            return None;
        };
        Some(format!("{} {problem}", node.name))
    }

    /// The best node to take the place of `from`, or to be one more replica.
    pub fn choose(
        &self,
        at: &Located,
        from: Option<MemberId>,
        choice: Choice,
    ) -> Result<MemberId, String> {
        let home = from.and_then(|node| self.node(node)).map(|node| &node.zone);
        let is_home = |node: &&FleetNode| Some(&node.zone) == home;
        let taken = at.partition.replicas.iter().filter(|&&node| Some(node) != from);
        let taken: Vec<_> = taken.filter_map(|&node| Some(&self.node(node)?.zone)).collect();
        let mut nodes: Vec<_> = self.nodes.iter().filter(|node| node.pool == at.pool).collect();
        nodes.retain(|node| !taken.contains(&&node.zone) && Some(node.id) != from);
        nodes.retain(|node| choice != Choice::Repair || is_home(node));
        let mut problem = None;
        nodes.retain(|node| self.objection(at, from, node).map(|it| problem = Some(it)).is_none());
        if nodes.is_empty() {
            let zone = home.map_or("another zone".into(), |zone| format!("zone {zone}"));
            let problem = problem.map_or(String::new(), |problem| format!(" ({problem})"));
            return Err(format!(
                "no node can take {}{problem}; start one in pool {} and {zone}",
                at.name, at.pool
            ));
        }
        if nodes.iter().any(is_home) {
            nodes.retain(is_home);
        }
        nodes.retain(|node| choice != Choice::Repair || !node.has_just_returned);
        if nodes.is_empty() {
            return Err("its zone has just come back, and the other nodes may follow".into());
        }
        let is_roomy =
            |node: &&FleetNode| node.room_bytes.saturating_sub(at.bytes) >= node.tight_bytes;
        if nodes.iter().any(is_roomy) {
            nodes.retain(is_roomy);
        }
        nodes.retain(|node| choice == Choice::Eventual || node.delay(at).is_none());
        let best = nodes.into_iter().min_by_key(|node| {
            let busy = if choice == Choice::Repair { node.receiving } else { 0 };
            (busy, self.replicas_of(at.tenant, node.id), node.replicas)
        });
        best.map(|node| node.id).ok_or_else(|| "the nodes that could take it are busy".into())
    }
}

impl FleetNode {
    /// Whether their disks are of about the same size.
    pub fn has_similar_disk(&self, other: &Self) -> bool {
        self.tight_bytes.abs_diff(other.tight_bytes) <= self.tight_bytes / 10
    }

    /// Why it cannot begin to receive the partition yet.
    pub fn delay(&self, at: &Located) -> Option<&'static str> {
        let (start, end) = (at.partition.start_slot, at.partition.end_slot);
        let mut removals = self.removals.get(&at.tenant).into_iter().flatten();
        if removals.any(|slots| slots.start < end && start < slots.end) {
            Some("is still deleting an earlier replica")
        } else {
            (self.receiving >= RECEIVED_AT_ONCE * SMALL_COPIES)
                .then_some("is busy with other copies")
        }
    }

    pub fn may_send(&self) -> bool {
        self.sending < SENT_AT_ONCE * SMALL_COPIES
    }
}
