//! Describes a pool to the rescheduler.

use std::collections::{HashMap, HashSet};

use roost_planner::HOURS_PER_DAY;
use roost_planner::autoscale::Headroom;
use roost_planner::reschedule::{
    Handover, Id, InvalidPool, Node, Pool, PoolEntry, Replica, plan_handover,
};
use roost_proto::cluster::{Partition, Role};
use roost_proto::{GroupId, MemberId};

use crate::edit::fleet::room;
use crate::history;
use crate::observed::Health;
use crate::state::{Stored, partition_of};
use crate::tuning::Tuning;

/// A copy of what the rescheduler needs from heartbeats, so that it can run on another thread.
pub struct Layout {
    stored: Stored,
    /// Of the nodes that have told them.
    capacities: HashMap<MemberId, (f64, f64)>,
    live: HashSet<MemberId>,
    bytes: HashMap<GroupId, u64>,
    /// Partitions that are unwell, are being changed, or were placed by an operator within a day.
    pinned: HashSet<GroupId>,
}

/// Replicas are sized as quotas count them, and take more on disk. So a disk seems to shrink as its
/// room runs out, until it is full of what it holds. It does so in steps, since sizes decide shares.
fn usable_bytes(disk_bytes: u64, held_bytes: u64, room_bytes: u64) -> f64 {
    let step = (disk_bytes / 64).max(1);
    let usable = (held_bytes + 2 * room_bytes) / step * step;
    usable.max(held_bytes).min(disk_bytes).max(1) as f64
}

impl Layout {
    pub fn new(stored: Stored, health: Health, tuning: &Tuning, now_ms: u64) -> Self {
        let Stored { map, control, .. } = &stored;
        let nodes = || map.members_in(Role::Node).map(|node| node.id);
        let is_well = |partition: &Partition| {
            let caught_up =
                health.leader(partition).map_or(&[][..], |(_, leader)| &leader.caught_up);
            partition.replicas.iter().all(|node| health.is_live(*node) && caught_up.contains(node))
        };
        let day_ms = tuning.hour_ms() * HOURS_PER_DAY as u64;
        let placed =
            control.placements.iter().filter(|it| now_ms.saturating_sub(it.at_ms) < day_ms);
        let unwell = map.partitions().filter(|(_, it)| !is_well(it)).map(|(_, it)| it.id);
        let changing = control.operations.iter().filter_map(partition_of);
        let mut held = HashMap::<_, u64>::new();
        for (_, partition) in map.partitions() {
            let bytes = health.observed.bytes(partition);
            partition.replicas.iter().for_each(|&node| *held.entry(node).or_default() += bytes);
        }
        let capacity = |node| {
            let (ru, _) = health.observed.capacity(node)?;
            let disk = health.observed.disk(node)?;
            let room = if health.is_disk_full(node) { 0 } else { room(disk) };
            let held_bytes = held.get(&node).copied().unwrap_or(0);
            Some((node, (ru, usable_bytes(disk.bytes, held_bytes, room))))
        };
        Self {
            capacities: nodes().filter_map(capacity).collect(),
            live: nodes().filter(|&node| health.is_live(node)).collect(),
            bytes: map.partitions().map(|(_, it)| (it.id, health.observed.bytes(it))).collect(),
            pinned: placed.map(|it| it.partition).chain(unwell).chain(changing).collect(),
            stored,
        }
    }

    /// Nodes and tenants go by their names. A node that was never heard from is left out.
    pub fn pool(&self, name: &str) -> Pool {
        let Stored { map, control, usage, .. } = &self.stored;
        let mut pool = Pool::default();
        let mut names = HashMap::new();
        for member in map.members_in(Role::Node).filter(|node| node.pool == name) {
            if let Some(&(ru, storage)) = self.capacities.get(&member.id) {
                let node = Node::new(Id::from(&*member.name), Id::from(&*member.zone), ru, storage);
                names.insert(member.id, node.id.clone());
                let busy = !self.live.contains(&member.id);
                let draining = control.draining.contains(&member.id);
                pool.nodes.push(Node { busy, draining, ..node });
            }
        }
        for (tenant, partition) in map.partitions() {
            if !partition.replicas.iter().any(|node| names.contains_key(node)) {
                continue;
            }
            let [leading, following] = history::daily_loads(usage, tenant.id, partition);
            let is_at_home =
                tenant.pool == name && partition.replicas.iter().all(|it| names.contains_key(it));
            for (rank, node) in partition.replicas.iter().enumerate() {
                let Some(node) = names.get(node) else { continue };
                let ru = if rank == 0 { leading.clone() } else { following.clone() };
                let storage = self.bytes[&partition.id] as f64;
                let extra = || {
                    leading.iter().zip(&following).map(|(all, own)| (all - own).max(0.0)).collect()
                };
                let owner = Id::from(&*tenant.name);
                pool.replicas.push(Replica {
                    pinned: !is_at_home || self.pinned.contains(&partition.id),
                    leader: rank == 0,
                    leader_ru: (rank == 0).then(extra),
                    ..Replica::new(owner, partition.id.0.into(), node.clone(), ru, storage)
                });
            }
        }
        pool
    }

    pub fn handover(
        &self,
        pools: &[(&str, &Pool)],
        headroom: &Headroom,
    ) -> Result<Option<Handover>, InvalidPool> {
        let map = &self.stored.map;
        let entries = pools.iter().map(|&(name, pool)| {
            let replicas = map.pools.iter().find(|it| it.name == name).map_or(1, |it| it.replicas);
            let settings =
                map.tenants.iter().filter(|tenant| tenant.pool == name).map(|it| &it.settings);
            let largest_storage =
                settings.clone().filter_map(|it| it.storage_bytes).max().unwrap_or(0);
            PoolEntry {
                name,
                pool,
                largest_ru_quota: settings.filter_map(|it| it.quota_ru).max().unwrap_or(0) as f64,
                largest_storage_quota: largest_storage as f64 * f64::from(replicas),
            }
        });
        plan_handover(&entries.collect::<Vec<_>>(), headroom)
    }
}
