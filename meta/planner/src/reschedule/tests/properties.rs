//! Checks plans for random pools against a model that shares no code with the search.

use std::collections::BTreeSet;

use fastrand::Rng;
use proptest::prelude::*;

use super::*;

/// Up to 12 nodes of mixed sizes, from nearly idle to overfull. `is_plain` leaves out what
/// restricts a plan, and keeps the pool light enough that every replica fits anywhere.
fn random_pool(seed: u64, is_plain: bool) -> Pool {
    let mut rng = Rng::with_seed(seed);
    let zones = rng.usize(1..=4);
    let count = rng.usize(4..=12);
    let mut pool = nodes(&"abcd"[..zones].chars().cycle().take(count).collect::<String>());
    let copies = rng.usize(1..=zones.min(3));
    for node in pool.nodes.iter_mut().filter(|_| !is_plain) {
        node.ru_capacity *= [0.5, 1.0, 2.0][rng.usize(..3)];
        node.storage_capacity *= [0.5, 1.0, 2.0][rng.usize(..3)];
        node.draining = rng.u8(..10) == 0;
        node.busy = rng.u8(..10) == 0;
    }
    let scale = if is_plain { 2.0 } else { [0.0, 1.0, 10.0, 40.0][rng.usize(..4)] };
    for tenant in 0..rng.u64(1..8) {
        let ru = scale * rng.f64();
        let storage = scale * rng.f64();
        let busiest = rng.usize(..24);
        for partition in 0..rng.u64(1..6) {
            let mut chosen: Vec<_> = (0..zones).collect();
            rng.shuffle(&mut chosen);
            for (copy, &zone) in chosen[..copies].iter().enumerate() {
                let hosts: Vec<_> = (zone as u64..count as u64).step_by(zones).collect();
                let host = hosts[rng.usize(..hosts.len()).min(rng.usize(..hosts.len()))];
                put(&mut pool, (tenant, partition), &[host], ru * rng.f64(), storage);
                let replica = pool.replicas.last_mut().unwrap();
                replica.ru[busiest] *= 2.0;
                replica.pinned = !is_plain && rng.u8(..10) == 0;
                replica.leader = copy == 0;
                let following = replica.ru.iter().map(|load| load * 0.6).collect();
                replica.leader_ru = (replica.leader && rng.bool()).then_some(following);
            }
        }
    }
    pool
}

fn node<'a>(pool: &'a Pool, id: &Id) -> &'a Node {
    pool.nodes.iter().find(|node| node.id == *id).unwrap()
}

fn uses(pool: &Pool, id: &Id) -> [f64; 2] {
    let held = || pool.replicas.iter().filter(|replica| replica.node == *id);
    let hourly = (0..24).map(|hour| held().map(|replica| replica.ru[hour]).sum());
    let storage: f64 = held().map(|replica| replica.storage).sum();
    [
        hourly.fold(0.0, f64::max) / node(pool, id).ru_capacity,
        storage / node(pool, id).storage_capacity,
    ]
}

fn check_step(pool: &mut Pool, step: &Step) {
    let is_sibling = |r: &&Replica| r.tenant == step.tenant && r.partition == step.partition;
    let on = |id: &Id| pool.replicas.iter().filter(is_sibling).find(|replica| replica.node == *id);
    let source = on(&step.from).unwrap();
    assert!(!source.pinned && source.leader == step.leader);
    match on(&step.to) {
        Some(follower) => assert!(step.cause == Cause::Leader && source.leader && !follower.pinned),
        None => assert_ne!(step.cause, Cause::Leader),
    }
    let (from, to) = (node(pool, &step.from), node(pool, &step.to));
    assert!(!from.busy && !to.busy && !to.draining);

    let before = uses(pool, &step.to);
    pool.apply(&RebalancePlan { moves: vec![step.clone()], ..RebalancePlan::default() });
    let after = uses(pool, &step.to);
    for (resource, told) in [step.to_use.ru, step.to_use.storage].into_iter().enumerate() {
        assert!(after[resource] <= before[resource].max(CEILING) + 1e-9, "{step:#?}");
        assert!(
            (told[0] - before[resource]).abs() < 1e-4 && (told[1] - after[resource]).abs() < 1e-4
        );
    }
    let siblings = || pool.replicas.iter().filter(is_sibling);
    let zones: BTreeSet<_> = siblings().map(|replica| &node(pool, &replica.node).zone).collect();
    assert_eq!(zones.len(), siblings().count());
    assert_eq!(siblings().filter(|replica| replica.leader).count(), 1);
}

proptest! {
    #[test]
    fn every_step_is_allowed_where_it_stands_and_the_pool_ends_at_rest(seed: u64) {
        let mut pool = random_pool(seed, false);
        let planned = plan(&pool, Options::default()).unwrap();
        prop_assert_eq!(&planned, &plan(&pool, Options::default()).unwrap());
        planned.steps().for_each(|step| check_step(&mut pool, step));
        let again = plan(&pool, Options::default()).unwrap();
        prop_assert!(again.is_empty(), "{again:#?}");
        prop_assert!((again.before.ru.stddev - planned.after.ru.stddev).abs() < 1e-9);
        let left = pool.replicas.iter().filter(|replica| node(&pool, &replica.node).draining);
        prop_assert_eq!(left.count(), planned.stranded.len());
    }

    #[test]
    fn a_limited_plan_is_the_start_of_the_whole_one(seed: u64, limit in 0..8_usize) {
        let pool = random_pool(seed, false);
        let whole = plan(&pool, Options::default()).unwrap();
        let short = plan(&pool, Options { max_moves: Some(limit), resume: false }).unwrap();
        prop_assert!(short.moves.len() <= limit && whole.moves.starts_with(&short.moves));
        prop_assert!(whole.transfers.starts_with(&short.transfers));
        prop_assert_eq!(short.cut_short, whole.moves.len() > limit);
    }

    #[test]
    fn tenants_end_evenly_spread_over_the_nodes_of_each_zone(seed: u64) {
        let mut pool = random_pool(seed, true);
        settle(&mut pool);
        for tenant in pool.replicas.iter().map(|replica| &replica.tenant).collect::<BTreeSet<_>>() {
            let count = |node: &Node| {
                pool.replicas.iter().filter(|r| r.tenant == *tenant && r.node == node.id).count()
            };
            for a in &pool.nodes {
                for b in pool.nodes.iter().filter(|b| a.zone == b.zone) {
                    prop_assert!(count(a) <= count(b) + 1);
                }
            }
        }
    }

    #[test]
    fn noise_does_not_wake_a_pool_that_has_come_to_rest(seed: u64) {
        let mut pool = random_pool(seed, false);
        let planned = settle(&mut pool);
        // Noise can always tip a replica that only just fits, or a pool that only just did not wake.
        if planned.is_empty() || planned.after.ru.max.max(planned.after.storage.max) > 0.55 {
            return Ok(());
        }
        let mut rng = Rng::with_seed(seed);
        for replica in &mut pool.replicas {
            let factor = 0.98 + 0.04 * rng.f64();
            let loads = replica.ru.iter_mut().chain(replica.leader_ru.iter_mut().flatten());
            loads.for_each(|load| *load *= factor);
            replica.storage *= 0.99 + 0.02 * rng.f64();
        }
        let again = plan(&pool, Options::default()).unwrap();
        prop_assert!(again.is_empty(), "{again:#?}");
    }

    #[test]
    fn extreme_numbers_give_a_finite_plan(seed: u64) {
        expect_a_finite_plan_of_extreme_numbers(seed);
    }
}

fn expect_a_finite_plan_of_extreme_numbers(seed: u64) {
    let mut pool = random_pool(seed, false);
    let mut rng = Rng::with_seed(seed);
    let mut extreme = |number: &mut f64| *number = [1e-6, *number, *number, 1e24][rng.usize(..4)];
    for node in &mut pool.nodes {
        [&mut node.ru_capacity, &mut node.storage_capacity].into_iter().for_each(&mut extreme);
    }
    for replica in pool.replicas.iter_mut().filter(|replica| !replica.leader) {
        [&mut replica.ru[0], &mut replica.storage].into_iter().for_each(&mut extreme);
    }
    let planned = plan(&pool, Options { max_moves: Some(5000), resume: false }).unwrap();
    assert!(!planned.cut_short && !serde_json::to_string(&planned).unwrap().contains("null"));
}

#[test]
fn rounding_does_not_keep_a_plan_going() {
    [3336, 4368, 5673, 5810, 5973].into_iter().for_each(expect_a_finite_plan_of_extreme_numbers);
}
