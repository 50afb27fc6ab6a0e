use proptest::prelude::*;

use super::*;

const NOW: i64 = 1000;
const ROOMY: PoolCapacity =
    PoolCapacity { capacity: 1e15, used: 0.0, largest_quota: 0.0, nodes: 30, zones: 3 };
const QUOTA: Quota = Quota {
    resource: Resource::Ru,
    mode: Mode::On,
    current: 10_000,
    min: 0,
    max: None,
    last_scaled_hour: None,
    is_sharded: true,
    partitions: 2,
};

fn expecting(peak: f64) -> UsageSummary {
    UsageSummary { forecast_peak: Some(peak), observed_hours: 720, ..UsageSummary::default() }
}

fn decide(quota: Quota, outlook: UsageSummary) -> Option<Decision> {
    scale(&Policy::default(), &quota, &outlook, &ROOMY, NOW)
}

fn outcome(quota: Quota, outlook: UsageSummary) -> Option<(u64, Option<Limit>)> {
    decide(quota, outlook).map(|decision| (decision.to, decision.limit))
}

#[test]
fn a_quota_changes_only_outside_the_two_thresholds() {
    assert_eq!([decide(QUOTA, expecting(8500.0)), decide(QUOTA, expecting(6500.0))], [None, None]);
    assert_eq!(outcome(QUOTA, expecting(3250.0)), Some((5000, None)));
    assert_eq!(
        decide(QUOTA, expecting(9100.0)).unwrap().reason,
        "the forecast peak of 9100 RU/s is 91% of the quota: the quota goes from 10000 RU/s to 14000 RU/s"
    );
    let surprise = decide(QUOTA, UsageSummary { latest: 9100.0, ..expecting(100.0) }).unwrap();
    assert_eq!(surprise.to, 14_000);
    assert!(surprise.reason.starts_with("the latest usage of 9100 RU/s"));
}

#[test]
fn a_cut_waits_for_seven_days_and_for_history_but_a_raise_does_not() {
    let scaled = |ago: i64| Quota { last_scaled_hour: Some(NOW - ago), ..QUOTA };
    assert_eq!(decide(scaled(167), expecting(650.0)), None);
    assert_eq!(outcome(scaled(168), expecting(650.0)), Some((1000, None)));
    assert_eq!(decide(QUOTA, UsageSummary::new(&[Some(1.0); 335], Some(1.0))), None);
    assert_eq!(decide(QUOTA, UsageSummary::new(&[Some(1.0); 720], None)), None);
    assert_eq!(
        outcome(scaled(0), UsageSummary::new(&[Some(13_000.0), None], None)),
        Some((20_000, None))
    );
    assert_eq!(
        outcome(QUOTA, UsageSummary { recent_peak: 5200.0, ..expecting(1.0) }),
        Some((8000, None))
    );
}

#[test]
fn a_quota_that_no_raise_would_give_back_is_not_cut() {
    let single = Quota { is_sharded: false, partitions: 1, ..QUOTA };
    let cut = |current| outcome(Quota { current, ..single }, expecting(650.0));
    assert_eq!([cut(50_000), cut(50_001)], [Some((1000, None)), None]);
    let cut_in = |capacity| {
        scale(
            &Policy::default(),
            &QUOTA,
            &expecting(650.0),
            &PoolCapacity { capacity, ..ROOMY },
            NOW,
        )
    };
    assert!(cut_in(100_000.0).is_some() && cut_in(99_999.0).is_none());
}

#[test]
fn a_sharded_tenant_splits_and_a_single_one_is_held() {
    let sharded = decide(QUOTA, expecting(195_000.0)).unwrap();
    assert_eq!((sharded.to, sharded.split_into), (300_000, Some(8)));
    let single = Quota { is_sharded: false, partitions: 1, ..QUOTA };
    let held = decide(single, expecting(195_000.0)).unwrap();
    assert_eq!(
        (held.to, held.split_into, held.limit),
        (50_000, None, Some(Limit::LargestPartition))
    );
    let oversized = decide(Quota { current: 150_000, ..QUOTA }, expecting(100_000.0)).unwrap();
    assert_eq!((oversized.to, oversized.split_into), (150_000, Some(4)));
    assert_eq!(outcome(QUOTA, expecting(0.0)), Some((200, Some(Limit::SmallestPartition))));
}

#[test]
fn the_tenants_own_bounds_and_mode_hold() {
    let bounded = |min, max| Quota { min, max: Some(max), ..QUOTA };
    assert_eq!(
        outcome(bounded(4000, 12_000), expecting(1e4)),
        Some((12_000, Some(Limit::Maximum)))
    );
    assert_eq!(outcome(bounded(4000, 12_000), expecting(1.0)), Some((4000, Some(Limit::Minimum))));
    assert_eq!(outcome(bounded(11_000, 12_000), expecting(1.0)), Some((11_000, None)));
    assert_eq!(outcome(bounded(0, 9000), expecting(1e4)), Some((9000, None)));
    assert!(!decide(bounded(0, 10_000), expecting(1e4)).unwrap().takes_effect());
    assert_eq!(decide(Quota { mode: Mode::Off, ..QUOTA }, expecting(1e4)), None);
    let advice = decide(Quota { mode: Mode::Advise, ..QUOTA }, expecting(13_000.0)).unwrap();
    assert!(advice.to == 20_000 && !advice.takes_effect());
}

#[test]
fn storage_is_never_cut_below_what_is_stored() {
    let quota =
        Quota { resource: Resource::Storage, current: 10 << 30, max: Some(1 << 30), ..QUOTA };
    let outlook = UsageSummary { latest: (3_u64 << 30) as f64, ..expecting(0.0) };
    assert_eq!(outcome(quota, outlook), Some((3 << 30, Some(Limit::Stored))));
}

#[test]
fn a_full_pool_limits_growth_and_says_how_many_nodes_it_needs() {
    let policy = Policy::default();
    let mut supply = PoolCapacity { capacity: 300_000.0, used: 236_000.0, ..ROOMY };
    assert_eq!(policy.headroom.shortage(Resource::Ru, &supply), None);
    let first = scale(&policy, &QUOTA, &expecting(26_000.0), &supply, NOW).unwrap();
    assert_eq!((first.to, first.wanted, first.limit), (14_000, 40_000, Some(Limit::Pool)));
    // Ten times 40,000 is a third more than 30 nodes have, rounded up to whole rows of zones.
    assert!(first.reason.ends_with("add 12 nodes)"), "{}", first.reason);
    supply.grant(first.from, first.to);
    assert!(!scale(&policy, &QUOTA, &expecting(26_000.0), &supply, NOW).unwrap().takes_effect());
}

#[test]
fn another_tenants_oversized_quota_does_not_stop_growth() {
    let supply = PoolCapacity { capacity: 1e6, largest_quota: 2e6, ..ROOMY };
    let decision = scale(&Policy::default(), &QUOTA, &expecting(13_000.0), &supply, NOW);
    assert_eq!(decision.unwrap().to, 20_000);
}

#[test]
fn only_sustained_throttling_at_the_quota_raises_it() {
    let second = |demand, throttled| TrafficSample { demand, throttled, quota: QUOTA.current };
    let (calm, starved) = (second(5000.0, 0.0), second(13_000.0, 3000.0));
    let raised = |runs: &[(TrafficSample, usize)]| {
        let recent: Vec<_> = runs.iter().flat_map(|&(second, count)| vec![second; count]).collect();
        raise_if_throttled(&Policy::default(), &QUOTA, &recent, &ROOMY).map(|decision| decision.to)
    };
    assert_eq!(raised(&[(calm, 60), (starved, 24)]), Some(20_000));
    assert_eq!(raised(&[(starved, 29), (second(1e9, 1e9), 1)]), Some(20_000));
    assert_eq!(raised(&[(second(1e9, 1e9), 30)]), Some(40_000));
    assert_eq!(raised(&[(calm, 60), (second(1e9, 1e9), 23)]), None);
    assert_eq!(raised(&[(starved, 60), (calm, 3)]), None);
    assert_eq!(raised(&[(starved, 29)]), None);
    assert_eq!(raised(&[(second(5000.0, 2000.0), 60)]), None);
    assert_eq!(raised(&[(TrafficSample { quota: 5000, ..starved }, 60)]), None);
}

prop_compose! {
    fn amount()(exponent in 0.0..13.0_f64) -> f64 { 10_f64.powf(exponent) }
}

prop_compose! {
    fn any_quota()(
        is_ru: bool, is_sharded: bool, partitions in 1..1024_u32, current in amount(),
        min in amount(), span in prop::option::of(amount()),
    ) -> Quota {
        Quota {
            resource: if is_ru { Resource::Ru } else { Resource::Storage },
            current: current as u64,
            min: (min / 1000.0) as u64,
            max: span.map(|span| (min / 1000.0 + span) as u64),
            is_sharded,
            partitions: if is_sharded { partitions } else { 1 },
            ..QUOTA
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]
    #[test]
    fn a_decision_keeps_every_bound_and_is_not_undone(
        quota in any_quota(), peak in amount(), latest in amount(), capacity in amount(), full in 0.0..1.0,
    ) {
        let policy = Policy::default();
        let outlook = UsageSummary { latest, recent_peak: latest, ..expecting(peak) };
        let mut supply = PoolCapacity { capacity, used: capacity * full, ..ROOMY };
        let Some(decision) = scale(&policy, &quota, &outlook, &supply, NOW) else { return Ok(()) };
        let to = decision.to;
        let partitions = decision.split_into.unwrap_or(quota.partitions);
        prop_assert!(!decision.reason.contains('\n'));
        prop_assert!(partitions >= quota.partitions && partitions <= policy.max_partitions);
        prop_assert!(quota.is_sharded || partitions == 1);
        supply.grant(decision.from, to);
        if to > quota.current {
            prop_assert!(to <= quota.max.unwrap_or(u64::MAX));
            prop_assert!(to <= policy.partition(quota.resource).largest * u64::from(partitions));
            let rounded = PoolCapacity { capacity: capacity * (1.0 + 1e-12), ..supply };
            prop_assert!(policy.headroom.is_kept(&rounded));
        } else if to < quota.current {
            prop_assert!(to >= quota.min && (quota.resource == Resource::Ru || to as f64 >= latest));
        }
        let quota = Quota { current: to, partitions, last_scaled_hour: Some(NOW), ..quota };
        let next = scale(&policy, &quota, &outlook, &supply, NOW + 1);
        prop_assert!(next.is_none_or(|next| next.to == to));
    }
}

#[test]
fn a_tenant_whose_weeks_differ_gets_more_room_than_a_steady_one() {
    let weeks = |peaks: &[f64]| -> Vec<_> {
        peaks.iter().flat_map(|&peak| [Some(peak); HOURS_PER_WEEK]).collect()
    };
    let quota_for = |peaks| outcome(QUOTA, UsageSummary::new(&weeks(peaks), Some(8000.0)));
    assert_eq!(quota_for(&[8000.0; 4]), None);
    // The logarithms of these have a standard deviation of 0.2, and 8,000 x 1.22 / 0.65 is 15,060.
    let raised = quota_for(&[8000.0, 5639.0, 8000.0, 5639.0]).unwrap().0;
    assert!((15_000..15_100).contains(&raised), "{raised}");
    assert_eq!(margin(&weeks(&[1.0, 1000.0])), MAX_MARGIN);
    assert_eq!(margin(&weeks(&[0.0, 1000.0])), 0.0);
}
