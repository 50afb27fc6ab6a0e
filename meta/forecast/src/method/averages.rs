//! Historical averages: what usually happened at this hour of the period.

use std::ops::Range;

use super::statistics::median;
use super::{DAY, Series};

/// For each of `hours`, the median of the last `cycles` measurements at its hour of the period.
///
/// An hour of the period that was never measured takes the median at its hour of the day, or else
/// that of the last 24 measurements.
pub fn seasonal(past: &Series, period: usize, cycles: usize, hours: Range<usize>) -> Vec<f64> {
    let usual = |hour: usize, period: usize, cycles: usize| {
        let same_phase = past.get(hour % period..)?.iter().step_by(period);
        median(same_phase.rev().flatten().copied().take(cycles))
    };
    let level = usual(0, 1, DAY).unwrap_or(0.0);
    let cycle: Vec<f64> = (hours.clone().take(period))
        .map(|hour| usual(hour, period, cycles).or_else(|| usual(hour, DAY, 7)).unwrap_or(level))
        .collect();
    cycle.into_iter().cycle().take(hours.len()).collect()
}
