//! A tenant's routes, from its two sources: maps, and partitions that say that they have split.
//!
//! Invariant: routes are sorted and cover every slot once, and a partition's epoch never falls.

use std::collections::HashMap;
use std::sync::Arc;

use roost_proto::cluster;
use roost_proto::node::Moved;
use roost_redis::slot::SlotRange;

use super::{Partition, Route};

/// The map's partitions, except where `known` has later splits of them.
pub fn from_map(intent: &cluster::Tenant, known: &[Route]) -> Vec<Route> {
    let by_id: HashMap<_, _> = known.iter().map(|route| (route.partition.id, route)).collect();
    let mut routes = Vec::new();
    for mapped in &intent.partitions {
        let slots = mapped.slots();
        let old = by_id.get(&mapped.id);
        let partition = old.map_or_else(
            || Arc::new(Partition::new(intent.id, mapped.id)),
            |old| old.partition.clone(),
        );
        partition.set_replicas(mapped.holders().collect());
        if old.is_some_and(|old| old.epoch > mapped.epoch) {
            routes.extend(known.iter().filter(|route| is_within(route.slots, slots)).cloned());
        } else {
            routes.push(Route { slots, epoch: mapped.epoch, partition });
        }
    }
    debug_assert!(routes.is_sorted_by_key(|route| route.slots.start));
    routes
}

/// Puts the children of `known[position]` in its place. Fails if they do not cover its slots.
pub fn splice(known: &[Route], position: usize, moved: &Moved) -> Option<Vec<Route>> {
    let parent = &known[position];
    let mut routes = known[..position].to_vec();
    let mut covered = parent.slots.start;
    for child in &moved.children {
        let slots = SlotRange { start: child.start_slot as u16, end: child.end_slot as u16 };
        // It left in an earlier epoch than the one that is known.
        if !is_within(slots, parent.slots) {
            continue;
        }
        if slots.start != covered || child.epoch <= parent.epoch {
            return None;
        }
        covered = slots.end;
        let mut partition = parent.partition.clone();
        if child.partition != partition.id {
            partition = Arc::new(Partition::new(partition.tenant, child.partition));
            partition.set_leader(parent.partition.leader());
            partition.set_replicas(moved.replicas.clone());
        }
        routes.push(Route { slots, epoch: child.epoch, partition });
    }
    routes.extend_from_slice(&known[position + 1..]);
    (covered == parent.slots.end).then_some(routes)
}

fn is_within(inner: SlotRange, outer: SlotRange) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

pub fn overlap(one: SlotRange, other: SlotRange) -> bool {
    one.start.max(other.start) < one.end.min(other.end)
}

#[cfg(test)]
mod tests {
    use roost_proto::node::ChildPartition;
    use roost_proto::{GroupId, MemberId};

    use super::*;

    /// Id, first slot, end and epoch.
    type Row = (u64, u32, u32, u64);

    const WHOLE: [Row; 1] = [(1, 0, 16384, 1)];
    const HALVES: [Row; 2] = [(1, 0, 8192, 2), (2, 8192, 16384, 2)];
    const THIRDS: [Row; 3] = [(1, 0, 4096, 3), (3, 4096, 8192, 3), (2, 8192, 16384, 2)];

    fn map(rows: &[Row]) -> cluster::Tenant {
        let partition = |&(id, start_slot, end_slot, epoch): &Row| cluster::Partition {
            id: GroupId(id),
            start_slot,
            end_slot,
            epoch,
            ..Default::default()
        };
        cluster::Tenant { partitions: rows.iter().map(partition).collect(), ..Default::default() }
    }

    fn moved(rows: &[Row]) -> Moved {
        let child = |&(id, start_slot, end_slot, epoch): &Row| ChildPartition {
            partition: GroupId(id),
            start_slot,
            end_slot,
            epoch,
        };
        Moved { children: rows.iter().map(child).collect(), replicas: vec![MemberId(7)] }
    }

    fn rows(routes: &[Route]) -> Vec<Row> {
        let row = |r: &Route| (r.partition.id.0, r.slots.start.into(), r.slots.end.into(), r.epoch);
        routes.iter().map(row).collect()
    }

    #[test]
    fn no_map_undoes_a_splice_or_restarts_a_request_tracker() {
        let spliced = splice(&from_map(&map(&WHOLE), &[]), 0, &moved(&THIRDS)).unwrap();
        let mut routes = spliced.clone();
        for mapped in [&WHOLE[..], &HALVES, &THIRDS] {
            routes = from_map(&map(mapped), &routes);
            assert_eq!(rows(&routes), THIRDS);
            let mut pairs = routes.iter().zip(&spliced);
            assert!(pairs.all(|(new, old)| Arc::ptr_eq(&new.partition, &old.partition)));
        }
    }

    #[test]
    fn only_the_splits_that_are_new_are_spliced() {
        let halves = from_map(&map(&HALVES), &[]);
        let routes = splice(&halves, 0, &moved(&THIRDS)).unwrap();
        assert_eq!(rows(&routes), THIRDS);
        assert!(Arc::ptr_eq(&routes[2].partition, &halves[1].partition));
        assert!(splice(&halves, 0, &moved(&HALVES)).is_none());
        assert!(splice(&halves, 0, &moved(&THIRDS[..1])).is_none());
    }

    #[test]
    fn a_replacement_takes_over_whatever_its_epoch() {
        let replaced = [HALVES[0], (9, 8192, 16384, 1)];
        assert_eq!(rows(&from_map(&map(&replaced), &from_map(&map(&HALVES), &[]))), replaced);
    }
}
