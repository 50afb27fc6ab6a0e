//! Summaries that skip gaps. Each is `None` if there is nothing to summarise.

use super::Series;

pub fn max(series: &Series) -> Option<f64> {
    series.iter().flatten().copied().reduce(f64::max)
}

pub fn mean(series: &Series) -> Option<f64> {
    let (sum, count) =
        series.iter().flatten().fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_unstable_by(f64::total_cmp);
    let count = values.len();
    (count > 0).then(|| f64::midpoint(values[(count - 1) / 2], values[count / 2]))
}

/// The last `hours` of `series`, or all of it.
pub fn last(series: &Series, hours: usize) -> &Series {
    &series[series.len().saturating_sub(hours)..]
}

/// Each measured value with its index.
pub fn measured(series: &Series) -> impl Iterator<Item = (usize, f64)> {
    series.iter().enumerate().filter_map(|(hour, value)| Some((hour, (*value)?)))
}

/// Logarithms turn patterns that scale with the load into sums, and tame bursts. The offset keeps
/// idle hours from dominating.
#[derive(Clone, Copy)]
pub struct LogScale {
    offset: f64,
}

impl LogScale {
    pub fn of(series: &Series) -> Self {
        Self { offset: (0.1 * mean(series).unwrap_or(0.0)).max(1e-12) }
    }

    pub fn apply(self, value: f64) -> f64 {
        (value + self.offset).ln()
    }

    pub fn undo(self, log: f64) -> f64 {
        log.exp() - self.offset
    }
}
