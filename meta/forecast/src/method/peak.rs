//! Gives the curve the week's expected maximum.
//!
//! The ensemble predicts a typical value for each hour, but some hour of a week is always well
//! above typical, and quotas are set by that hour.

use super::denoise::SUSTAINED_HOURS;
use super::statistics::{last, max, mean, median};
use super::{DAY, Series, WEEK};

/// How far above the curve's highest hour a burst is.
const BURST_FACTOR: f64 = 1.5;
/// Bursts are regular if this many of the last seven days had one.
const BURST_DAYS: usize = 5;
/// The weight of a week's maximum, relative to that of the week after it.
const WEEK_DECAY: f64 = 0.6;

/// Bursts that come most days at no fixed hour average out of every model. If there are such, this
/// copies last week's onto the curve, which starts `gap` hours after `usage`.
pub fn replay_bursts(curve: &mut [f64], usage: &Series, gap: usize) -> bool {
    let week = last(usage, WEEK);
    let typical = median(week.iter().flatten().copied()).unwrap_or(0.0);
    let threshold = BURST_FACTOR * curve.iter().copied().fold(typical, f64::max);
    let burst_days = week.rchunks(DAY).filter_map(max).filter(|peak| *peak > threshold).count();
    if burst_days < BURST_DAYS {
        return false;
    }
    for (ahead, value) in curve.iter_mut().enumerate() {
        let weeks_before = (usage.len() + (gap + ahead) % WEEK).checked_sub(WEEK);
        let burst = weeks_before.and_then(|hour| usage[hour]).filter(|past| *past > threshold);
        *value = burst.unwrap_or(*value);
    }
    true
}

/// Raises the curve's highest hour to the expected maximum of the week. The other hours keep
/// their typical values.
pub fn place(curve: &mut [f64], usage: &Series, levelled: &Series) {
    let level = curve.iter().sum::<f64>() / curve.len() as f64;
    let peak = from_past_weeks(levelled, level).max(floor(usage));
    if let Some(highest) = curve.iter_mut().rev().max_by(|a, b| a.total_cmp(b)) {
        *highest = highest.max(peak);
    }
}

/// An average of the weekly maxima, each moved to the forecast's `level`.
fn from_past_weeks(usage: &Series, level: f64) -> f64 {
    // A part of a week has a lower maximum, so it counts only if there is nothing else.
    let weeks = usage.rchunks(WEEK).enumerate().filter(|(age, w)| *age == 0 || w.len() > 5 * DAY);
    let peaks: Vec<(f64, f64)> = weeks
        .filter_map(|(age, week)| {
            let peak = (max(week)? + level - mean(week)?).max(0.0);
            let coverage = week.iter().flatten().count() as f64;
            Some((peak, coverage * WEEK_DECAY.powi(age as i32)))
        })
        .collect();
    let total: f64 = peaks.iter().map(|(_, weight)| weight).sum();
    peaks.iter().map(|(peak, weight)| peak * weight / total).sum()
}

/// What the tenant needed on two of the last seven days, or has needed for the last few hours.
/// A drop in load thus lowers the peak only once it has lasted about a week.
fn floor(usage: &Series) -> f64 {
    let mut days: Vec<f64> = last(usage, WEEK).rchunks(DAY).filter_map(max).collect();
    days.sort_unstable_by(|a, b| b.total_cmp(a));
    let current = usage.iter().rev().flatten().take(SUSTAINED_HOURS).copied().reduce(f64::min);
    max(&[days.get(1).copied(), current]).unwrap_or(0.0)
}
