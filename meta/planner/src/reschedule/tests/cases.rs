use super::*;

fn causes(plan: &RebalancePlan) -> Vec<Cause> {
    plan.steps().map(|step| step.cause).collect()
}

#[test]
fn a_node_in_each_zone_leaves_nothing_to_move() {
    let mut pool = nodes("abc");
    assert!(settle(&mut pool).is_empty());
    put(&mut pool, (1, 0), &[0, 1, 2], 120.0, 10.0);
    let planned = settle(&mut pool);
    assert!(planned.is_empty());
    assert_eq!(planned.after.overloaded_nodes, 3);
}

#[test]
fn a_new_node_gets_its_share_of_idle_replicas() {
    for (tenants, partitions) in [(1, 12), (12, 1)] {
        let mut pool = nodes("abca");
        for index in 0..12 {
            put(&mut pool, (index % tenants, index % partitions), &[0, 1, 2], 0.0, 0.0);
        }
        settle(&mut pool);
        let counts = counts(&pool);
        assert!(matches!(counts[..], [6, 12, 12, 6] | [7, 12, 12, 5]), "{counts:?}");
    }
}

#[test]
fn a_lone_large_replica_stays_where_it_is() {
    let mut pool = nodes("aa");
    put(&mut pool, (1, 0), &[0], 70.0, 70.0);
    assert!(settle(&mut pool).is_empty());
}

#[test]
fn a_larger_node_takes_more_of_the_load_and_of_a_tenant() {
    for (tenants, partitions) in [(1, 16), (16, 1)] {
        let mut pool = nodes("aa");
        pool.nodes[1].ru_capacity = 300.0;
        pool.nodes[1].storage_capacity = 300.0;
        (0..16).for_each(|i| put(&mut pool, (i % tenants, i % partitions), &[0], 10.0, 10.0));
        settle(&mut pool);
        assert_eq!(counts(&pool), [4, 12]);
    }
}

#[test]
fn loads_that_peak_at_different_hours_come_to_share_a_node() {
    let mut pool = nodes("aa");
    for tenant in 0..4 {
        put(&mut pool, (tenant, 0), &[tenant / 2], 0.0, 1.0);
        pool.replicas[tenant as usize].ru[tenant as usize / 2 * 12] = 40.0;
    }
    let planned = settle(&mut pool);
    assert_eq!((planned.before.ru.max, planned.after.ru.max), (0.8, 0.4));
}

#[test]
fn hot_partitions_of_an_evenly_spread_tenant_are_swapped() {
    let mut pool = nodes("aa");
    for (partition, (node, ru)) in (0..).zip([(0, 40.0), (0, 40.0), (1, 5.0), (1, 5.0)]) {
        put(&mut pool, (1, partition), &[node], ru, 5.0);
    }
    let halved = plan(&pool, Options { max_moves: Some(1), ..Options::default() }).unwrap();
    assert!(halved.is_empty() && halved.cut_short);
    let planned = settle(&mut pool);
    assert_eq!(causes(&planned), [Cause::Swap; 2]);
    assert!((planned.after.ru.max - 0.45).abs() < 1e-9 && counts(&pool) == [2, 2]);
}

#[test]
fn leaders_change_instead_of_replicas_where_that_is_enough() {
    let mut pool = nodes("abcabc");
    for tenant in 0..6 {
        let on = if tenant < 3 { [0, 1, 2] } else { [3, 4, 5] };
        put(&mut pool, (tenant, 0), &on, 2.0, 10.0);
        let leader = &mut pool.replicas[tenant as usize * 3];
        leader.leader = true;
        leader.ru = vec![22.0; 24];
        leader.leader_ru = Some(vec![20.0; 24]);
    }
    let planned = settle(&mut pool);
    assert_eq!(causes(&planned), [Cause::Leader; 4]);
    assert_eq!(planned.bytes_moved, 0.0);
    assert!((planned.after.ru.max - 0.26).abs() < 1e-9);
}

#[test]
fn a_drain_keeps_zones_apart_and_says_what_it_leaves() {
    let mut pool = nodes("abca");
    (0..4).for_each(|tenant| put(&mut pool, (tenant, 0), &[0, 1, 2], 1.0, 40.0));
    pool.nodes[0].draining = true;
    pool.nodes[1].draining = true;
    pool.replicas[0].pinned = true;
    let planned = settle(&mut pool);
    assert_eq!(counts(&pool), [2, 4, 4, 2]);
    let left = |why| planned.stranded.iter().filter(|left| left.reason.contains(why)).count();
    assert_eq!([left("pinned"), left("has room"), left("separate zones")], [1, 1, 4]);
}

#[test]
fn replicas_that_share_a_zone_are_separated() {
    let mut pool = nodes("aabc");
    put(&mut pool, (1, 0), &[0, 1, 2], 1.0, 1.0);
    assert_eq!(causes(&settle(&mut pool)), [Cause::Zone]);
    assert_eq!(counts(&pool)[2..], [1, 1]);
}

#[test]
fn only_an_overfull_node_breaks_a_tenants_spread() {
    for (fixed_load, expected) in [(70.0, [2, 1]), (90.0, [1, 2])] {
        let mut pool = nodes("aa");
        put(&mut pool, (1, 0), &[0], fixed_load, 1.0);
        pool.replicas[0].pinned = true;
        (0..2).for_each(|partition| put(&mut pool, (2, partition), &[partition], 20.0, 1.0));
        settle(&mut pool);
        assert_eq!(counts(&pool), expected);
    }
}

#[test]
fn a_plan_of_one_move_relieves_the_fullest_node_and_says_why() {
    let mut pool = nodes("aaa");
    (0..14).for_each(|tenant| put(&mut pool, (tenant, 0), &[u64::from(tenant >= 5)], 10.0, 5.0));
    let planned = plan(&pool, Options { max_moves: Some(1), ..Options::default() }).unwrap();
    assert!(planned.cut_short);
    assert_eq!(
        planned.moves[0].reason,
        "the move evens out the load (node 1: RU 90% to 80%, storage 45% to 40%; \
         node 2: RU 0% to 10%, storage 0% to 5%)"
    );
}

#[test]
fn short_plans_that_resume_go_as_far_as_a_whole_one() {
    let mut pool = nodes("aa");
    (0..80).for_each(|tenant| put(&mut pool, (tenant, 0), &[0], 1.0, 1.0));
    let mut whole = pool.clone();
    settle(&mut whole);
    let mut options = Options { max_moves: Some(1), resume: true };
    while options.resume {
        let planned = plan(&pool, options).unwrap();
        pool.apply(&planned);
        options.resume = planned.cut_short;
    }
    assert_eq!(counts(&pool), counts(&whole));
}

#[test]
fn a_daily_load_is_the_highest_of_each_hour_in_the_last_week() {
    let mut usage = vec![Some(1.0); 200];
    usage[0] = Some(99.0);
    usage[50] = Some(7.0);
    usage[51] = None;
    usage[74] = Some(5.0);
    let mut expected = vec![1.0; 24];
    expected[5] = 7.0;
    assert_eq!(daily_load(27, &usage), expected);
}
