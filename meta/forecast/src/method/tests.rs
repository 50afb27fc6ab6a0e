use std::f64::consts::TAU;

use proptest::prelude::*;

use super::*;

const MONTH: usize = 720;

/// `shape` with noise of up to 5%.
fn noisy(hours: usize, shape: impl Fn(usize) -> f64) -> History {
    let mut random = fastrand::Rng::with_seed(1);
    let usage = (0..hours).map(|hour| Some(shape(hour) * (0.95 + 0.1 * random.f64()))).collect();
    History { first_hour: 1000, usage, quota: Vec::new() }
}

fn wave(hour: usize, period: usize) -> f64 {
    100.0 + 50.0 * (TAU * hour as f64 / period as f64).sin()
}

fn daily(hour: usize) -> f64 {
    wave(hour, DAY)
}

fn office(hour: usize) -> f64 {
    daily(hour) * if hour % WEEK >= 5 * DAY { 0.4 } else { 1.0 }
}

/// Forecasts `history`, and checks the curve and its peak against `truth`.
#[track_caller]
fn follows(history: &History, truth: impl Fn(usize) -> f64, tolerance: f64) -> Findings {
    let forecast = forecast(history).unwrap();
    let truth: Vec<_> = (history.usage.len()..).take(HORIZON_HOURS).map(truth).collect();
    let missed: f64 = truth.iter().zip(&forecast.usage).map(|(a, b)| (a - b).abs()).sum();
    let error = missed / truth.iter().sum::<f64>();
    let peak_error = forecast.peak() / truth.iter().copied().fold(0.0, f64::max) - 1.0;
    let found = forecast.explanation();
    assert!(error < tolerance, "error {error}: {found}");
    assert!(peak_error.abs() < tolerance + 0.05, "peak error {peak_error}: {found}");
    forecast.findings
}

#[test]
fn finds_daily_and_weekly_periods() {
    assert_eq!(follows(&noisy(MONTH, daily), daily, 0.02).periods, [24]);
    let findings = follows(&noisy(MONTH, office), office, 0.03);
    assert_eq!((findings.periods, findings.change_point), (vec![24, 168], None));
}

#[test]
fn finds_periods_that_no_calendar_has() {
    for period in [7, 36, 60, 84, 100] {
        let waves = |hour| wave(hour, period);
        assert_eq!(follows(&noisy(MONTH, waves), waves, 0.03).periods, [period]);
        let expiries = |hour: usize| 100.0 + 100.0 * (hour % period) as f64 / period as f64;
        assert_eq!(follows(&noisy(MONTH, expiries), expiries, 0.03).periods, [period]);
        let jobs = |hour: usize| if hour % period == 3 { 400.0 } else { 100.0 };
        assert_eq!(follows(&noisy(MONTH, jobs), jobs, 0.04).periods, [period]);
    }
    let both = |hour| daily(hour) * wave(hour, 84);
    assert_eq!(follows(&noisy(MONTH, both), both, 0.03).periods, [24, 84]);
}

#[test]
fn finds_nothing_in_noise() {
    let findings = follows(&noisy(MONTH, |_| 100.0), |_| 100.0, 0.02);
    assert_eq!(Findings { weights: Vec::new(), ..findings }, Findings::default());
}

#[test]
fn carries_growth_on() {
    let storage = |hour: usize| 200.0 + hour as f64;
    let findings = follows(&noisy(MONTH, storage), storage, 0.03);
    assert_eq!(findings.change_point, None);
    let best = findings.weights.iter().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
    assert_eq!(best.0, Model::Trend);
    follows(&noisy(5 * DAY, storage), storage, 0.1);
    let growing = |hour| office(hour) * (1.0 + hour as f64 / 1000.0);
    follows(&noisy(MONTH, growing), growing, 0.06);
}

#[test]
fn follows_a_shift_in_level() {
    for (at, factor) in [(400, 2.0), (670, 2.0), (400, 0.5), (500, 0.1), (600, 20.0)] {
        let shifted = |hour| daily(hour) * if hour >= at { factor } else { 1.0 };
        let change = follows(&noisy(MONTH, shifted), shifted, 0.08).change_point.unwrap();
        assert!(change.hour.abs_diff(1000 + at as i64) <= 2, "{change:?}");
        assert!((change.factor / factor - 1.0).abs() < 0.3, "{change:?}");
    }
}

#[test]
fn a_tenant_that_wakes_up_is_forecast_from_then_on() {
    let launched = |hour| if hour >= 500 { daily(hour) } else { 0.0 };
    follows(&noisy(MONTH, launched), launched, 0.05);
}

#[test]
fn a_recent_outage_does_not_lower_the_peak() {
    let history = noisy(MONTH, |hour| if hour >= MONTH - 100 { 0.0 } else { daily(hour) });
    assert!(forecast(&history).unwrap().peak() > 140.0);
}

#[test]
fn ignores_a_peak_that_happened_once() {
    let history = noisy(MONTH, |hour| if (650..653).contains(&hour) { 900.0 } else { daily(hour) });
    let peaks = follows(&history, daily, 0.03).one_off_peaks;
    assert!(matches!(peaks[..], [1650..1653]), "{peaks:?}");
}

#[test]
fn keeps_a_weekly_peak_even_if_only_one_has_been_seen() {
    let weekly = |hour| if hour % WEEK == 100 { 900.0 } else { daily(hour) };
    assert!(follows(&noisy(MONTH, weekly), weekly, 0.05).one_off_peaks.is_empty());
    assert!(forecast(&noisy(9 * DAY, weekly)).unwrap().peak() > 800.0);
}

#[test]
fn keeps_a_rise_that_has_not_ended() {
    let rise = |hours| noisy(MONTH, move |hour| if hour >= MONTH - hours { 900.0 } else { 100.0 });
    assert!(forecast(&rise(4)).unwrap().peak() > 800.0);
    assert!(forecast(&rise(1)).unwrap().peak() < 120.0);
}

#[test]
fn drops_spikes_only_if_the_quota_spikes_too() {
    let is_spike = |hour| hour % 50 == 10;
    let mut history = noisy(MONTH, |hour| daily(hour) * if is_spike(hour) { 4.0 } else { 1.0 });
    history.quota = vec![Some(1000.0); MONTH];
    assert!(forecast(&history).unwrap().peak() > 400.0);

    // A quota that is raised for good is no glitch.
    history.quota[610..].fill(Some(4000.0));
    assert!(forecast(&history).unwrap().findings.glitches.is_empty());

    history.quota = (0..MONTH).map(|hour| Some(if is_spike(hour) { 4e3 } else { 1e3 })).collect();
    assert_eq!(follows(&history, daily, 0.03).glitches.len(), 15);
}

#[test]
fn replays_bursts_that_come_daily_at_no_fixed_hour() {
    let mut random = fastrand::Rng::with_seed(2);
    let hours: Vec<_> = (0..30).map(|_| random.usize(..DAY)).collect();
    let history = noisy(MONTH, |hour| if hours[hour / DAY] == hour % DAY { 800.0 } else { 100.0 });
    let forecast = forecast(&history).unwrap();
    assert!(forecast.findings.replays_bursts && forecast.findings.one_off_peaks.is_empty());
    assert!((760.0..850.0).contains(&forecast.peak()));
    assert_eq!(forecast.usage.iter().filter(|value| **value > 700.0).count(), 7);
}

#[test]
fn copes_with_short_histories() {
    for hours in 1..30 {
        let history = History { usage: vec![Some(7.0); hours], ..History::default() };
        follows(&history, |_| 7.0, 1e-6);
    }
    follows(&noisy(DAY, daily), daily, 0.05);
    follows(&noisy(3 * DAY, daily), daily, 0.08);
    follows(&noisy(15 * DAY, office), office, 0.08);
}

#[test]
fn gaps_keep_the_phase() {
    let mut history = noisy(MONTH, office);
    history.usage.iter_mut().step_by(5).for_each(|value| *value = None);
    for gap in [0..30, 300..380, MONTH - 31..MONTH] {
        history.usage[gap].fill(None);
    }
    follows(&history, office, 0.05);
    assert_eq!(forecast(&history).unwrap().first_hour, 1000 + MONTH as i64);
}

#[test]
fn an_idle_tenant_stays_idle_and_no_data_is_no_forecast() {
    assert_eq!(forecast(&noisy(MONTH, |_| 0.0)).unwrap().peak(), 0.0);
    let usage = vec![None, Some(f64::NAN), Some(-1.0), Some(f64::INFINITY)];
    assert_eq!(forecast(&History { usage, ..History::default() }), None);
    assert_eq!(forecast(&History::default()), None);
}

/// Stretches of steady, noisy, missing and absurd values.
fn any_series() -> impl Strategy<Value = Vec<Option<f64>>> {
    use prop::collection::vec;
    let stretch = prop_oneof![
        (prop_oneof![Just(0.0), 0.0..1e4], 0..200_usize).prop_map(|(v, n)| vec![Some(v); n]),
        vec(prop::option::of(0.0..100.0), 0..200),
        (0..400_usize).prop_map(|hours| vec![None; hours]),
        vec(prop::option::of(prop::num::f64::ANY), 0..3),
    ];
    vec(stretch, 0..8).prop_map(|stretches| stretches.concat())
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn any_history_gives_a_sane_week(first_hour: i64, usage in any_series(), quota in any_series()) {
        let highest = usage.iter().flatten().copied().filter(|v| v.is_finite() && *v >= 0.0);
        let highest = highest.reduce(f64::max);
        let forecast = forecast(&History { first_hour, usage, quota });
        prop_assert_eq!(forecast.is_some(), highest.is_some());
        if let (Some(forecast), Some(highest)) = (forecast, highest) {
            prop_assert_eq!(forecast.usage.len(), HORIZON_HOURS);
            prop_assert!(forecast.usage.iter().all(|value| value.is_finite() && *value >= 0.0));
            prop_assert!(forecast.peak() <= 10.0 * highest, "{}", forecast.explanation());
            let weight: f64 = forecast.findings.weights.iter().map(|(_, weight)| weight).sum();
            prop_assert!((weight - 1.0).abs() < 1e-9);
        }
    }

    #[test]
    fn the_unit_makes_no_difference(hours in 1..300_usize, exponent in -40..40) {
        let unit = 2_f64.powi(exponent);
        let plain = forecast(&noisy(hours, office)).unwrap();
        let scaled = forecast(&noisy(hours, |hour| office(hour) * unit)).unwrap();
        prop_assert_eq!(scaled.usage, plain.usage.iter().map(|v| v * unit).collect::<Vec<_>>());
    }
}
