//! Finds the periods of a series, in whole hours.
//!
//! The power spectrum proposes periods. One is accepted if its other cycles predict each cycle,
//! which noise and harmonics do badly. Its pattern is then taken out, and the search repeats.

use rustfft::FftPlanner;
use rustfft::num_complex::Complex;

use super::statistics::{LogScale, mean, measured};
use super::{DAY, Series, WEEK};

const MOST_PERIODS: usize = 3;
const PROPOSALS: usize = 4;
/// The share of the variation within a cycle that the other cycles must predict.
const LEAST_EXPLAINED: f64 = 0.15;
/// Always tried, and accepted on two cycles where others need four.
const COMMON_PERIODS: [usize; 3] = [DAY, WEEK / 2, WEEK];

pub struct Cycles {
    /// Shortest first.
    pub periods: Vec<usize>,
    /// The logarithm of the series, less the periods' patterns.
    pub remainder: Vec<Option<f64>>,
}

struct Pattern {
    /// A value for each hour of the period.
    profile: Vec<f64>,
    /// The squared error that it saves on cycles that it has not seen.
    gain: f64,
}

pub fn find(usage: &Series) -> Cycles {
    let scale = LogScale::of(usage);
    let mut remainder: Vec<_> = usage.iter().map(|value| value.map(|v| scale.apply(v))).collect();
    let mut planner = FftPlanner::new();
    let mut periods = Vec::new();
    while periods.len() < MOST_PERIODS {
        let totals = PrefixSums::of(&remainder);
        let patterns: Vec<_> = propose(&remainder, &totals, &mut planner)
            .into_iter()
            .filter(|period| !periods.iter().any(|found: &usize| found.is_multiple_of(*period)))
            .filter_map(|period| fold(&remainder, &totals, period))
            .collect();
        let Some(best) = patterns.iter().max_by(|a, b| a.gain.total_cmp(&b.gain)) else { break };
        // A multiple of a period explains all that the period does, so the shorter one goes first.
        let divides = |other: &&Pattern| best.profile.len().is_multiple_of(other.profile.len());
        let share = |other: &Pattern| if other.profile.len() == DAY { 0.2 } else { 0.8 };
        let shorter = patterns.iter().filter(divides).find(|p| p.gain >= share(p) * best.gain);
        let profile = &shorter.unwrap_or(best).profile;
        for (value, usual) in remainder.iter_mut().zip(profile.iter().cycle()) {
            *value = value.map(|value| value - usual);
        }
        periods.push(profile.len());
    }
    periods.sort_unstable();
    Cycles { periods, remainder }
}

/// Peaks of the power spectrum, and of its transform, the autocorrelation: a short pulse spreads
/// its power over many harmonics, but has one sharp lag.
fn propose(series: &Series, totals: &PrefixSums, planner: &mut FftPlanner<f64>) -> Vec<usize> {
    // Padding keeps the autocorrelation from wrapping around.
    let size = (2 * series.len()).next_power_of_two();
    let fft = planner.plan_fft_forward(size);
    let mut buffer = vec![Complex::ZERO; size];
    for (hour, value) in measured(series) {
        buffer[hour].re = value - totals.moving_average(hour, WEEK);
    }
    fft.process(&mut buffer);
    buffer.iter_mut().for_each(|bin| *bin = bin.norm_sqr().into());
    let frequencies = highest_peaks(&buffer[..size / 2]);
    fft.process(&mut buffer);
    let lags = highest_peaks(&buffer[..series.len() / 3]);

    let from_spectrum = frequencies.into_iter().flat_map(|bin| [size / bin, size.div_ceil(bin)]);
    let mut periods: Vec<usize> = from_spectrum
        .chain(lags)
        .filter(|&period| period >= 2 && 4 * period <= series.len())
        // The spectrum of a month cannot tell 166 hours from a week.
        .filter(|&period| COMMON_PERIODS.iter().all(|&near| near.abs_diff(period) > near / 40))
        .chain(COMMON_PERIODS.into_iter().filter(|period| 2 * period <= series.len()))
        .collect();
    periods.sort_unstable();
    periods.dedup();
    periods
}

fn highest_peaks(values: &[Complex<f64>]) -> Vec<usize> {
    let mut peaks: Vec<usize> = (1..values.len().saturating_sub(1))
        .filter(|&at| values[at].re > values[at - 1].re && values[at].re >= values[at + 1].re)
        .collect();
    peaks.sort_by(|&a, &b| values[b].re.total_cmp(&values[a].re));
    peaks.truncate(PROPOSALS);
    peaks
}

/// Averages the cycles of `period`, if that predicts them well enough.
fn fold(series: &Series, totals: &PrefixSums, period: usize) -> Option<Pattern> {
    // Per hour of the period: the count, sum and sum of squares of the values less their trend.
    let mut phases = vec![(0.0, 0.0, 0.0); period];
    for ((hour, value), phase) in series.iter().enumerate().zip((0..period).cycle()) {
        if let Some(value) = value {
            let deviation = value - totals.moving_average(hour, period);
            let (count, sum, squares) = phases[phase];
            phases[phase] = (count + 1.0, sum + deviation, squares + deviation * deviation);
        }
    }
    let mut variation = 0.0;
    let mut error = 0.0;
    for &(count, sum, squares) in phases.iter().filter(|(count, ..)| *count > 1.0) {
        variation += squares;
        // The error of predicting each value by the mean of the others.
        error += (squares - sum * sum / count) * (count / (count - 1.0)).powi(2);
    }
    let gain = variation - error;
    // Less than a percent of the load is no pattern, however regular.
    let is_visible = gain > 1e-4 * series.len() as f64;
    if !is_visible || gain < LEAST_EXPLAINED * variation {
        return None;
    }
    let profile: Vec<_> = phases.iter().map(|(n, sum, _)| (*n > 0.0).then(|| sum / n)).collect();
    let centre = mean(&profile)?;
    Some(Pattern { profile: profile.iter().map(|v| v.unwrap_or(centre) - centre).collect(), gain })
}

/// The sum and count of the values before each hour, and then of all values.
struct PrefixSums(Vec<(f64, f64)>);

impl PrefixSums {
    fn of(series: &Series) -> Self {
        let mut sums = vec![(0.0, 0.0)];
        for value in series {
            let (sum, count) = sums[sums.len() - 1];
            sums.push(value.map_or((sum, count), |value| (sum + value, count + 1.0)));
        }
        Self(sums)
    }

    /// Around a measured `hour`. The window keeps its width at the ends, to cover a whole cycle.
    fn moving_average(&self, hour: usize, width: usize) -> f64 {
        let end = (hour.saturating_sub(width / 2) + width).min(self.0.len() - 1);
        let (sum_before, count_before) = self.0[end.saturating_sub(width)];
        let (sum, count) = self.0[end];
        (sum - sum_before) / (count - count_before)
    }
}
