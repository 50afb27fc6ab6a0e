//! Finds lasting shifts in the level of a series, and brings what came before to today's level.

use super::statistics::{LogScale, mean, measured, median};
use super::{DAY, Series};

const SMALLEST_FACTOR: f64 = 1.2;
/// A larger shift means a different workload, so the hours before it are dropped.
const LARGEST_COMPARABLE_FACTOR: f64 = 4.0;
/// How many standard deviations of the daily level a shift must be.
const SIGNIFICANCE: f64 = 4.0;
/// How long a shift must have lasted. A drop must outlast a long weekend.
const SHORTEST_RISE_HOURS: usize = DAY;
const SHORTEST_DROP_HOURS: usize = 4 * DAY;
const SHORTEST_BASELINE_HOURS: usize = 3 * DAY;

pub struct Shift {
    /// The first hour at the new level.
    pub index: usize,
    pub factor: f64,
}

/// Binary segmentation of a series on `scale`, without its periods. Oldest first.
pub fn find(logs: &Series, scale: LogScale) -> Vec<Shift> {
    let Some(shift) = strongest(logs, scale) else { return Vec::new() };
    let at = shift.index;
    let later = find(&logs[at..], scale).into_iter().map(|s| Shift { index: at + s.index, ..s });
    find(&logs[..at], scale).into_iter().chain([shift]).chain(later).collect()
}

/// Fits a line with one step, so that steady growth is not taken for a shift.
fn strongest(logs: &Series, scale: LogScale) -> Option<Shift> {
    let points: Vec<(f64, f64)> = measured(logs).map(|(hour, log)| (hour as f64, log)).collect();
    if points.len() < SHORTEST_BASELINE_HOURS + SHORTEST_RISE_HOURS {
        return None;
    }
    let count = points.len() as f64;
    let mid_hour = points.iter().map(|point| point.0).sum::<f64>() / count;
    let mid_log = mean(logs)?;
    let spread: f64 = points.iter().map(|(hour, _)| (hour - mid_hour).powi(2)).sum();
    let slope = points.iter().map(|(hour, log)| (hour - mid_hour) * log).sum::<f64>() / spread;
    let residual = |(hour, log): (f64, f64)| log - mid_log - slope * (hour - mid_hour);

    // A step is regressed on the line's residuals, less its own projection on the line.
    let mut residuals_after = 0.0;
    let mut hours_after = 0.0;
    let mut best_gain = 0.0;
    let mut best = None;
    for at in (1..points.len()).rev() {
        residuals_after += residual(points[at]);
        hours_after += points[at].0 - mid_hour;
        let after = count - at as f64;
        let size = residuals_after / (after - after * after / count - hours_after.powi(2) / spread);
        if size * residuals_after > best_gain {
            best_gain = size * residuals_after;
            best = Some((at, size, size * hours_after / spread));
        }
    }
    // Where the step is, how high it is, and how much it lowers the slope of the line.
    let (split, step, tilt) = best?;
    let after = points.len() - split;
    let shortest = if step > 0.0 { SHORTEST_RISE_HOURS } else { SHORTEST_DROP_HOURS };
    if split < SHORTEST_BASELINE_HOURS || after < shortest || step.abs() < SMALLEST_FACTOR.ln() {
        return None;
    }

    let unexplained = |at: usize| {
        let stepped = f64::from(at >= split) - after as f64 / count;
        Some(residual(points[at]) - step * stepped + tilt * (points[at].0 - mid_hour))
    };
    let unexplained: Vec<_> = (0..points.len()).map(unexplained).collect();
    let days = unexplained.rchunks_exact(DAY).filter_map(mean);
    // The median absolute deviation, scaled to a standard one: other shifts must not hide this one.
    let deviation = 1.48 * median(days.map(f64::abs))?;
    // A step also fits a curve or a burst better than a line does. Only a shift jumps and stays.
    let level = |points: &[(f64, f64)]| median(points.iter().map(|point| point.1));
    let before = level(&points[split - DAY..split])?;
    let stays = |day| level(day).is_some_and(|level| (level - before) / step > 0.5);
    let is_shift = step.abs() > SIGNIFICANCE * deviation
        && stays(&points[split..split + DAY])
        && stays(&points[split + shortest - DAY..split + shortest]);
    let factor = scale.undo(before + step).max(0.0) / scale.undo(before).max(1e-12);
    is_shift.then(|| Shift { index: points[split].0 as usize, factor })
}

/// The series as if it had always been at its last level. It ends at the same hour.
pub fn level(usage: &Series, shifts: &[Shift]) -> Vec<Option<f64>> {
    let mut levelled = usage.to_vec();
    for shift in shifts.iter().rev() {
        if shift.factor.max(shift.factor.recip()) > LARGEST_COMPARABLE_FACTOR {
            return levelled.split_off(shift.index);
        }
        levelled[..shift.index].iter_mut().flatten().for_each(|value| *value *= shift.factor);
    }
    levelled
}
