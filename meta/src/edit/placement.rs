//! Chooses the nodes for new partitions: a zone for each replica, and the emptiest node in it.

use roost_proto::MemberId;
use roost_proto::cluster::Pool;

use super::fleet::{Fleet, FleetNode};

/// The replicas of `count` partitions, each list starting with its preferred leader. A node that
/// is down is used only if its zone has no other, and never for a majority.
pub fn place(
    fleet: &mut Fleet,
    pool: &Pool,
    count: usize,
    needs_room: bool,
) -> Result<Vec<Vec<MemberId>>, String> {
    let is_open = |node: &&mut FleetNode| {
        node.pool == pool.name && !node.is_draining && (node.room_bytes > 0 || !needs_room)
    };
    let mut nodes: Vec<_> = fleet.nodes.iter_mut().filter(is_open).collect();
    (0..count).map(|_| place_one(&mut nodes, pool)).collect()
}

fn place_one(nodes: &mut [&mut FleetNode], pool: &Pool) -> Result<Vec<MemberId>, String> {
    let wanted = pool.replicas as usize;
    nodes.sort_by_key(|node| (!node.may_be_live, node.replicas, node.leaders));
    let mut chosen: Vec<&mut FleetNode> = Vec::new();
    for node in nodes {
        if chosen.len() < wanted && chosen.iter().all(|other| other.zone != node.zone) {
            chosen.push(node);
        }
    }
    let live = chosen.iter().filter(|node| node.may_be_live).count();
    if chosen.len() < wanted || live <= wanted / 2 {
        return Err(format!(
            "pool {} needs nodes in {wanted} zones, most of them live, and has {} ({live} live) \
             that are neither full nor draining; start more nodes",
            pool.name,
            chosen.len()
        ));
    }
    chosen.sort_by_key(|node| (!node.may_be_live, node.leaders));
    chosen[0].leaders += 1;
    chosen.iter_mut().for_each(|node| node.replicas += 1);
    Ok(chosen.iter().map(|node| node.id).collect())
}

#[cfg(test)]
mod tests {
    use crate::testing::Cluster;

    #[test]
    fn replicas_take_a_zone_each_and_spread_evenly_with_their_leaders() {
        let mut cluster = Cluster::new("abcabc");
        cluster.create("shop", Some(12)).unwrap();
        assert_eq!(cluster.replica_counts(), [6; 6]);
        assert_eq!(cluster.leader_counts(), [2; 6]);
    }

    #[test]
    fn one_zone_may_be_down_but_not_two_and_none_may_be_missing_or_full() {
        let mut cluster = Cluster::new("abc");
        cluster.stop(&[1]);
        cluster.create("shop", None).unwrap();
        assert_eq!(cluster.replicas(0).last(), Some(&1));
        cluster.stop(&[2]);
        assert!(cluster.create("feed", None).is_err());
        assert!(Cluster::new("abb").create("shop", None).is_err());

        let mut cluster = Cluster::new("abc");
        cluster.free_bytes.insert(3, 1);
        cluster.tick();
        assert!(cluster.create("shop", None).unwrap_err().error.contains("neither full"));
    }
}
