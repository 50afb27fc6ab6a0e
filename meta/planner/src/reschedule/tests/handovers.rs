use super::*;
use crate::autoscale::Headroom;

/// Two zones of `per_zone` nodes, each of which carries `load` in four replicas.
fn filled(first_id: u64, per_zone: u64, load: f64) -> Pool {
    let mut pool = nodes(&"ab".repeat(per_zone as usize));
    (first_id..).zip(&mut pool.nodes).for_each(|(id, node)| node.id = id.into());
    for tenant in 0..4 * per_zone {
        let node = first_id + tenant % per_zone * 2;
        put(&mut pool, (tenant, 0), &[node, node + 1], load / 4.0, load / 8.0);
    }
    pool
}

fn next(light: &Pool, heavy: &Pool, largest_ru_quota: f64) -> Option<Handover> {
    let entry = |name, pool| PoolEntry { name, pool, largest_ru_quota, largest_storage_quota: 0.0 };
    plan_handover(&[entry("light", light), entry("heavy", heavy)], &Headroom::default()).unwrap()
}

#[test]
fn nodes_go_to_the_heavy_pool_zone_by_zone_until_the_pools_are_alike() {
    let (mut light, mut heavy) = (filled(0, 6, 20.0), filled(100, 3, 90.0));
    let mut zones = String::new();
    while let Some(handover) = next(&light, &heavy, 10.0) {
        assert_eq!((&*handover.from, &*handover.to), ("light", "heavy"));
        light.apply(&handover.vacate);
        let index = light.nodes.iter().position(|node| node.id == handover.node).unwrap();
        assert_eq!(counts(&light)[index], 0);
        heavy.nodes.push(light.nodes.remove(index));
        assert!(!settle(&mut heavy).is_empty());
        zones += &handover.zone.to_string();
    }
    assert_eq!(zones, "ababab");
}

#[test]
fn a_pool_keeps_its_zones_its_headroom_and_what_cannot_move() {
    let (light, heavy) = (filled(0, 6, 20.0), filled(100, 3, 90.0));
    assert!(next(&light, &heavy, 110.0).is_some());
    assert_eq!(next(&light, &heavy, 111.0), None);
    assert_eq!(next(&filled(0, 1, 0.0), &heavy, 0.0), None);
    assert_eq!(next(&filled(0, 6, 1.0), &filled(100, 3, 40.0), 0.0), None);
    let mut pinned = light.clone();
    let mut draining = light.clone();
    let mut lacking = light;
    lacking.nodes[0].busy = true;
    assert_eq!(next(&lacking, &heavy, 0.0), None);
    pinned.replicas.iter_mut().for_each(|replica| replica.pinned = true);
    draining.nodes[0].draining = true;
    assert_eq!([next(&pinned, &heavy, 0.0), next(&draining, &heavy, 0.0)], [None, None]);
}
