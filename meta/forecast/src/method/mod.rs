//! The forecaster: clean the history, find its periods and shifts, predict each hour, then place
//! the week's maximum.
//!
//! Every step works on a window whose first and last hours were measured and whose values are
//! between 0 and 1, so no sum overflows and no threshold depends on the unit.

mod averages;
mod change_points;
mod denoise;
mod ensemble;
mod findings;
mod peak;
mod periods;
mod regression;
mod statistics;
#[cfg(test)]
mod tests;

pub use ensemble::Model;
pub use findings::{ChangePoint, Findings};

use crate::{HISTORY_HOURS, HORIZON_HOURS, History};

const DAY: usize = 24;
const WEEK: usize = 7 * DAY;

/// Hourly values, with `None` for a gap.
type Series = [Option<f64>];

#[derive(Clone, Debug, PartialEq)]
pub struct Forecast {
    /// The hour after the history's last.
    pub first_hour: i64,
    /// [`HORIZON_HOURS`] values, finite and not negative.
    pub usage: Vec<f64>,
    pub findings: Findings,
}

impl Forecast {
    /// The expected maximum of the week, with no margin for safety.
    pub fn peak(&self) -> f64 {
        self.usage.iter().copied().fold(0.0, f64::max)
    }

    /// What the forecaster found, on one line.
    pub fn explanation(&self) -> String {
        self.findings.phrases().join("; ")
    }
}

/// Predicts the week after `history`. `None` only if no hour was measured.
///
/// Negative, infinite and NaN values count as gaps.
pub fn forecast(history: &History) -> Option<Forecast> {
    let measured = |value: &Option<f64>| value.filter(|value| value.is_finite() && *value >= 0.0);
    let end = history.usage.iter().rposition(|value| measured(value).is_some())? + 1;
    let start = (end.saturating_sub(HISTORY_HOURS)..end)
        .find(|&hour| measured(&history.usage[hour]).is_some())?;
    let hour_of = |index: usize| history.first_hour.saturating_add((start + index) as i64);

    let mut usage: Vec<_> = history.usage[start..end].iter().map(measured).collect();
    let quota: Vec<_> = (start..end).map(|at| history.quota.get(at).and_then(measured)).collect();
    let glitches = denoise::drop_glitches(&mut usage, &quota);
    let unit = statistics::max(&usage).unwrap_or(0.0).max(f64::MIN_POSITIVE);
    usage.iter_mut().flatten().for_each(|value| *value /= unit);
    debug_assert!(usage[0].is_some() && usage[usage.len() - 1].is_some());
    let one_off_peaks = denoise::clip_one_off_peaks(&mut usage);

    let cycles = periods::find(&usage);
    let shifts = change_points::find(&cycles.remainder, statistics::LogScale::of(&usage));
    let levelled = change_points::level(&usage, &shifts);
    let periods = if shifts.is_empty() { cycles.periods } else { periods::find(&levelled).periods };

    // The history may end in a gap, which the forecast must skip.
    let gap = history.usage.len() - end;
    let (mut curve, weights) = ensemble::predict(&levelled, &periods, gap);
    let replays_bursts = peak::replay_bursts(&mut curve, &usage, gap);
    peak::place(&mut curve, &usage, &levelled);

    let change_point =
        shifts.last().map(|shift| ChangePoint { hour: hour_of(shift.index), factor: shift.factor });
    debug_assert!(curve.len() == HORIZON_HOURS && curve.iter().all(|value| *value >= 0.0));
    Some(Forecast {
        first_hour: history.end_hour(),
        usage: curve.iter().map(|value| (value * unit).min(f64::MAX)).collect(),
        findings: Findings {
            glitches: glitches.into_iter().map(hour_of).collect(),
            one_off_peaks: one_off_peaks.into_iter().map(hour_of).collect(),
            change_point,
            periods,
            weights,
            replays_bursts,
        },
    })
}
