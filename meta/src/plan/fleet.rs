//! The nodes as places for replicas: what each holds, what it may take, and how busy it is.

use std::collections::HashMap;
use std::ops::Range;

use roost_proto::cluster::Role;
use roost_proto::meta::operation::{Step, Task};
use roost_proto::{MemberId, TenantId};

use super::Located;
use crate::observed::{Disk, Sight};
use crate::state::Draft;

/// Large copies that a node receives at once. It sends more, since a zone's many survivors may be
/// fed by few leaders.
const RECEIVED_AT_ONCE: usize = 4;
const SENT_AT_ONCE: usize = 16;

/// A copy up to this size is over before its rate matters, so this many count as one.
const SMALL_COPY_BYTES: u64 = 64 << 10;
const SMALL_COPIES: usize = 8;

/// A node keeps this part of its disk free for its log and for compactions, up to a bound.
const RESERVED_FRACTION: u64 = 20;
const MAX_RESERVED_BYTES: u64 = 8 << 30;
const TIGHT_FRACTION: u64 = 8;

pub struct Seat {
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
    pub seats: Vec<Seat>,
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
    pub fn survey(draft: &Draft, sight: Sight) -> Self {
        let Draft { map, ledger, .. } = draft;
        let seats = map.members_in(Role::Node).map(|node| Seat {
            id: node.id,
            name: node.name.clone(),
            zone: node.zone.clone(),
            pool: node.pool.clone(),
            is_live: sight.is_live(node.id),
            may_be_live: sight.may_be_live(node.id),
            is_draining: ledger.draining.contains(&node.id),
            has_just_returned: sight.observed.has_just_returned(node.id, sight.now),
            replicas: 0,
            leaders: 0,
            room_bytes: match sight.observed.is_disk_full(node.id, sight.now) {
                true => 0,
                false => sight.observed.disk(node.id).map_or(u64::MAX, room),
            },
            tight_bytes: sight.observed.disk(node.id).map_or(0, |it| it.bytes / TIGHT_FRACTION),
            removals: HashMap::new(),
            receiving: 0,
            sending: 0,
        });
        let seats: Vec<_> = seats.collect();
        let positions = seats.iter().enumerate().map(|(at, seat)| (seat.id, at)).collect();
        let mut fleet = Self { seats, positions, tenant_replicas: HashMap::new() };
        for (tenant, partition) in map.partitions() {
            for (rank, &node) in partition.replicas.iter().enumerate() {
                fleet.edit(node, |seat| seat.replicas += 1);
                fleet.edit(node, |seat| seat.leaders += usize::from(rank == 0));
                if tenant.partitions.len() > 1 {
                    *fleet.tenant_replicas.entry((tenant.id, node)).or_default() += 1;
                }
            }
        }
        for removal in &map.removals {
            let slots = removal.partition.start_slot..removal.partition.end_slot;
            fleet.edit(removal.node, |seat| {
                seat.removals.entry(removal.tenant).or_default().push(slots)
            });
        }
        for operation in ledger.operations.iter().filter(|it| it.step() == Step::Copy) {
            if let Some(Task::Move(task)) = operation.task
                && let Some(to) = task.to
                && let Some(tenant) = operation.tenant.and_then(|id| map.tenant(id))
                && let Some(partition) = tenant.partitions.iter().find(|p| p.id == task.partition)
            {
                let leader = sight.leader(partition).map(|(leader, _)| leader);
                fleet.count_copy(leader, to, sight.observed.bytes(partition));
            }
        }
        fleet
    }

    pub fn seat(&self, node: MemberId) -> Option<&Seat> {
        self.positions.get(&node).map(|&at| &self.seats[at])
    }

    fn edit(&mut self, node: MemberId, edit: impl FnOnce(&mut Seat)) {
        if let Some(&at) = self.positions.get(&node) {
            edit(&mut self.seats[at]);
        }
    }

    pub fn replicas_of(&self, tenant: TenantId, node: MemberId) -> usize {
        self.tenant_replicas.get(&(tenant, node)).copied().unwrap_or(0)
    }

    fn count_copy(&mut self, leader: Option<MemberId>, to: MemberId, bytes: u64) {
        leader.inspect(|&leader| self.edit(leader, |seat| seat.sending += weight(bytes)));
        self.edit(to, |seat| {
            seat.receiving += weight(bytes);
            seat.room_bytes = seat.room_bytes.saturating_sub(bytes);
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
            self.edit(from, |seat| seat.replicas = seat.replicas.saturating_sub(1));
            self.tenant_replicas
                .entry((at.tenant, from))
                .and_modify(|count| *count = count.saturating_sub(1));
        }
        if let Some(to) = to {
            self.edit(to, |seat| seat.replicas += 1);
            *self.tenant_replicas.entry((at.tenant, to)).or_default() += 1;
            self.count_copy(leader, to, at.bytes);
        }
    }

    /// Why `seat` cannot take the place of `from`, or be one more replica.
    pub fn unfitness(&self, at: &Located, from: Option<MemberId>, seat: &Seat) -> Option<String> {
        let staying = at.partition.replicas.iter().filter(|&&node| Some(node) != from);
        let neighbour = staying.filter_map(|&node| self.seat(node)).find(|it| it.zone == seat.zone);
        let problem = if at.partition.holders().any(|node| node == seat.id) {
            "holds a replica of it already".into()
        } else if seat.pool != at.pool {
            format!("is in pool {}, and the tenant in {}", seat.pool, at.pool)
        } else if let Some(neighbour) = neighbour {
            format!("would put two replicas in zone {}, beside {}", seat.zone, neighbour.name)
        } else if !seat.is_live {
            "is not live".into()
        } else if seat.is_draining {
            "is draining".into()
        } else if seat.room_bytes <= at.bytes.saturating_mul(2) {
            // It holds the snapshot and the replica at once.
            format!(
                "would be overfilled: it has room for {} bytes, and needs twice {}",
                seat.room_bytes, at.bytes
            )
        } else {
            return None;
        };
        Some(format!("{} {problem}", seat.name))
    }

    /// The best node to take the place of `from`, or to be one more replica.
    pub fn choose(
        &self,
        at: &Located,
        from: Option<MemberId>,
        choice: Choice,
    ) -> Result<MemberId, String> {
        let home = from.and_then(|node| self.seat(node)).map(|seat| &seat.zone);
        let is_home = |seat: &&Seat| Some(&seat.zone) == home;
        let taken = at.partition.replicas.iter().filter(|&&node| Some(node) != from);
        let taken: Vec<_> = taken.filter_map(|&node| Some(&self.seat(node)?.zone)).collect();
        let mut seats: Vec<_> = self.seats.iter().filter(|seat| seat.pool == at.pool).collect();
        seats.retain(|seat| !taken.contains(&&seat.zone) && Some(seat.id) != from);
        seats.retain(|seat| choice != Choice::Repair || is_home(seat));
        let mut problem = None;
        seats.retain(|seat| self.unfitness(at, from, seat).map(|it| problem = Some(it)).is_none());
        if seats.is_empty() {
            let zone = home.map_or("another zone".into(), |zone| format!("zone {zone}"));
            let problem = problem.map_or(String::new(), |problem| format!(" ({problem})"));
            return Err(format!(
                "no node can take {}{problem}; start one in pool {} and {zone}",
                at.name, at.pool
            ));
        }
        if seats.iter().any(is_home) {
            seats.retain(is_home);
        }
        seats.retain(|seat| choice != Choice::Repair || !seat.has_just_returned);
        if seats.is_empty() {
            return Err("its zone has just come back, and the other nodes may follow".into());
        }
        let is_roomy = |seat: &&Seat| seat.room_bytes.saturating_sub(at.bytes) >= seat.tight_bytes;
        if seats.iter().any(is_roomy) {
            seats.retain(is_roomy);
        }
        seats.retain(|seat| choice == Choice::Eventual || seat.delay(at).is_none());
        let best = seats.into_iter().min_by_key(|seat| {
            let busy = if choice == Choice::Repair { seat.receiving } else { 0 };
            (busy, self.replicas_of(at.tenant, seat.id), seat.replicas)
        });
        best.map(|seat| seat.id).ok_or_else(|| "the nodes that could take it are busy".into())
    }
}

impl Seat {
    /// Whether their disks are of about the same size.
    pub fn is_like(&self, other: &Self) -> bool {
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
