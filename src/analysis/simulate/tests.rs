use roost_forecast::History;

use super::workload::Workload;
use super::*;

const SMALL: Settings = Settings {
    days: 10,
    nodes: 6,
    tenants: 3,
    seed: 1,
    monthly_growth: [0.0; 2],
    forecast_hours: 168,
};

fn trace(hours: usize, load: fn(usize) -> Option<f64>) -> Result<Trace> {
    Trace::new(&History { usage: (0..hours).map(load).collect(), ..History::default() })
}

fn daily() -> Trace {
    trace(400, |hour| (hour % 50 != 0).then_some(10.0 + (hour % 24) as f64)).unwrap()
}

#[test]
fn short_and_idle_traces_are_refused() {
    assert!(trace(167, |_| Some(1.0)).unwrap_err().to_string().contains("usage for 167 hours"));
    assert!(trace(400, |_| Some(0.0)).unwrap_err().to_string().contains("usage is zero"));
}

#[test]
fn a_workload_follows_its_seed_and_its_growth_and_never_repeats() {
    let draw = |seed| Workload::draw(&daily(), 1440, 1.0, &mut Rng::with_seed(seed)).ru;
    let usage = draw(1);
    assert!(usage == draw(1) && usage != draw(2));
    let [first, second] = [&usage[..720], &usage[720..]].map(|month| month.iter().sum::<f64>());
    assert!((1.7..2.3).contains(&(second / first)));
    let mut steady = Workload::draw(&daily(), 1440, 0.0, &mut Rng::with_seed(1)).ru;
    steady.sort_by(f64::total_cmp);
    assert!(steady.windows(2).all(|pair| pair[0] != pair[1]));
}

#[test]
fn steady_tenants_are_never_throttled_and_a_seed_repeats() {
    let report = simulate(&[daily()], SMALL);
    assert!(report.quotas.iter().all(|quotas| quotas.throttled_hours == 0));
    assert_eq!(report.incidents_avoided, None);
    assert_eq!(report, simulate(&[daily()], SMALL));
    // Three tenants cannot each be under a tenth of the pool.
    assert!(report.nodes_to_add > 0);
}

#[test]
fn steady_growth_throttles_fixed_and_reactive_quotas_but_not_forecast_ones() {
    let settings = Settings { days: 28, monthly_growth: [1.0; 2], ..SMALL };
    let mut scenario = Scenario::new(&[daily()], &settings, &mut Rng::with_seed(1));
    scenario.node_sizes = scenario.node_sizes.repeat(100);
    let [fixed, reactive, forecasting] =
        [Strategy::Fixed, Strategy::Reactive, Strategy::Forecasting].map(|strategy| {
            let mut run = StrategyRun::new(&scenario, strategy);
            (HISTORY_HOURS..scenario.hours).for_each(|hour| run.run_hour(hour));
            run.report
        });
    assert!(fixed.throttled_hours > fixed.incidents && fixed.incidents > reactive.incidents);
    assert!(reactive.incidents > 0 && reactive.raises == reactive.incidents);
    assert_eq!((fixed.raises, forecasting.incidents), (0, 0));
    assert!(forecasting.capacity_bought > fixed.capacity_bought);
}
