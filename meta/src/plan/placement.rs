//! Chooses the nodes for new partitions: a zone for each replica, and the emptiest node in it.

use roost_proto::MemberId;
use roost_proto::cluster::{ClusterMap, Member, Pool, Role};

use super::Liveness;

struct Candidate<'a> {
    node: &'a Member,
    is_down: bool,
    replicas: usize,
    leaders: usize,
}

/// The replicas of `count` partitions, each list starting with its preferred leader. A node that
/// is down is used only if its zone has no other, and never for a majority.
pub fn place(
    map: &ClusterMap,
    pool: &Pool,
    count: usize,
    is_live: Liveness,
) -> Result<Vec<Vec<MemberId>>, String> {
    let nodes = map.members_in(Role::Node).filter(|node| node.pool == pool.name);
    let mut candidates: Vec<_> = nodes
        .map(|node| Candidate {
            node,
            is_down: !is_live(node.id),
            replicas: map.partitions().filter(|(_, p)| p.replicas.contains(&node.id)).count(),
            leaders: map.partitions().filter(|(_, p)| p.replicas.first() == Some(&node.id)).count(),
        })
        .collect();
    (0..count).map(|_| place_one(&mut candidates, pool)).collect()
}

fn place_one(candidates: &mut [Candidate], pool: &Pool) -> Result<Vec<MemberId>, String> {
    let wanted = pool.replicas as usize;
    candidates.sort_by_key(|candidate| (candidate.is_down, candidate.replicas, candidate.leaders));
    let mut chosen: Vec<&mut Candidate> = Vec::new();
    for candidate in candidates {
        if chosen.len() < wanted
            && chosen.iter().all(|other| other.node.zone != candidate.node.zone)
        {
            chosen.push(candidate);
        }
    }
    let live = chosen.iter().filter(|candidate| !candidate.is_down).count();
    if chosen.len() < wanted || live <= wanted / 2 {
        return Err(format!(
            "pool {} needs nodes in {wanted} zones, most of them live, and has {} ({live} live); \
             start more nodes",
            pool.name,
            chosen.len()
        ));
    }
    chosen.sort_by_key(|candidate| (candidate.is_down, candidate.leaders));
    chosen[0].leaders += 1;
    chosen.iter_mut().for_each(|candidate| candidate.replicas += 1);
    Ok(chosen.iter().map(|candidate| candidate.node.id).collect())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::plan::cluster;

    #[test]
    fn replicas_take_a_zone_each_and_spread_evenly_with_their_leaders() {
        let map = cluster(&["a", "b", "c", "a", "b", "c"]);
        let placed = place(&map, &map.pools[0], 12, &|_| true).unwrap();
        for replicas in &placed {
            let zones: BTreeSet<_> =
                replicas.iter().map(|&id| &map.member(id).unwrap().zone).collect();
            assert_eq!((zones.len(), replicas.len()), (3, 3));
        }
        for node in &map.members {
            assert_eq!(placed.iter().filter(|replicas| replicas.contains(&node.id)).count(), 6);
            assert_eq!(placed.iter().filter(|replicas| replicas[0] == node.id).count(), 2);
        }
    }

    #[test]
    fn one_zone_may_be_down_but_not_two_and_none_may_be_missing() {
        let map = cluster(&["a", "b", "c"]);
        let placed = place(&map, &map.pools[0], 1, &|id| id.0 != 1).unwrap();
        assert_eq!(placed[0].last(), Some(&MemberId(1)));
        assert!(place(&map, &map.pools[0], 1, &|id| id.0 == 1).is_err());
        assert!(place(&cluster(&["a", "b", "b"]), &map.pools[0], 1, &|_| true).is_err());
    }
}
