//! From rows at any times, in any order, to one value an hour.

use anyhow::{Result, ensure};
use roost_forecast::{History, format_hour};

use super::{Duplicates, ReadOptions, error_at};

const HOUR: i64 = 3_600_000;
const DAY: i64 = 24 * HOUR;
/// A job that runs on the hour may date its row a little early.
const JITTER: i64 = 60_000;
const LONGEST_STEP: i64 = 31 * DAY;
const LONGEST_GAP: i64 = 366 * DAY;
/// This bounds the memory that a history takes, whatever its dates.
const LONGEST_SPAN_YEARS: i64 = 30;
/// From 1970 to 2999.
const PLAUSIBLE: std::ops::Range<i64> = 0..376_000 * DAY;
/// This many rows or fewer, a month after all the others, are taken for a typing error.
const STRAY_ROWS: usize = 2;

#[derive(Clone, Copy)]
pub struct Sample {
    pub line: usize,
    pub millisecond: i64,
    pub usage: Option<f64>,
    pub quota: Option<f64>,
}

#[derive(Clone, Copy, Default)]
struct Mean {
    value: f64,
    count: f64,
}

impl Mean {
    fn add(&mut self, value: Option<f64>) {
        if let Some(value) = value {
            self.count += 1.0;
            self.value += (value - self.value) / self.count;
        }
    }

    fn mean(&self) -> Option<f64> {
        (self.count > 0.0).then_some(self.value)
    }

    fn sum(&self) -> Option<f64> {
        self.mean().map(|mean| (mean * self.count).min(f64::MAX))
    }
}

pub fn resample(
    mut samples: Vec<Sample>,
    options: &ReadOptions,
    notes: &mut Vec<String>,
) -> Result<History> {
    let has_usage = samples.iter().any(|sample| sample.usage.is_some());
    ensure!(has_usage, "the usage column has no values; see --usage-column");
    samples.sort_by_key(|sample| sample.millisecond);
    let same_times = samples.chunk_by(|a, b| a.millisecond == b.millisecond);
    let samples: Vec<_> =
        same_times.map(|rows| merge(rows, options.duplicates)).collect::<Result<_, _>>()?;
    check_span(&samples)?;
    let step = usual_step(&samples)?;

    let is_finer = step < HOUR - 2 * JITTER;
    let hour_of = |sample: &Sample| (sample.millisecond + if is_finer { 0 } else { JITTER }) / HOUR;
    let hours_per_row = ((step + HOUR / 2) / HOUR).max(1);
    let first = &samples[0];
    let last = &samples[samples.len() - 1];
    let first_hour = hour_of(first);
    let length = (hour_of(last) + hours_per_row - first_hour) as usize;
    let (mut usage, mut quota) = (vec![Mean::default(); length], vec![Mean::default(); length]);
    for (index, sample) in samples.iter().enumerate() {
        // A coarse row holds until the next, but does not bridge a gap.
        let until_next = samples.get(index + 1).map(|next| hour_of(next) - hour_of(sample));
        let hours = until_next.unwrap_or(hours_per_row).clamp(1, hours_per_row) as usize;
        let shares = if options.sum { hours as f64 } else { 1.0 };
        let start = (hour_of(sample) - first_hour) as usize;
        for (usage, quota) in usage[start..].iter_mut().zip(&mut quota[start..]).take(hours) {
            usage.add(sample.usage.map(|value| value / shares));
            quota.add(sample.quota);
        }
    }
    let mut usage: Vec<_> =
        usage.iter().map(if options.sum { Mean::sum } else { Mean::mean }).collect();
    let mut quota: Vec<_> = quota.iter().map(Mean::mean).collect();
    if quota.iter().all(Option::is_none) {
        quota.clear();
    }

    if hours_per_row > 1 {
        notes.push(format!(
            "rows are {hours_per_row} hours apart, so peaks between them are unseen"
        ));
    } else if is_finer && !options.sum {
        notes.push("averaged the rows of each hour; if they are counts, use --sum".to_owned());
    } else if is_finer && length > 2 && usage[1..length - 1].iter().any(Option::is_some) {
        // The sum of part of an hour would look like a drop.
        let starts_late = first.millisecond % HOUR >= step;
        let ends_early = last.millisecond % HOUR + step < HOUR;
        for (index, _) in [(0, starts_late), (length - 1, ends_early)].iter().filter(|end| end.1) {
            usage[*index] = None;
            let hour = format_hour(first_hour + *index as i64);
            notes.push(format!("left out the hour from {hour}, which the rows cover only in part"));
        }
    }
    Ok(History { first_hour, usage, quota })
}

/// One sample from rows with the same time, which are in the file's order.
fn merge(rows: &[Sample], rule: Option<Duplicates>) -> Result<Sample> {
    let mut measured = rows.iter().filter(|row| row.usage.is_some());
    let first = *measured.next().unwrap_or(&rows[0]);
    let values = rows.iter().filter_map(|row| row.usage);
    let mut mean = Mean::default();
    rows.iter().for_each(|row| mean.add(row.usage));
    let usage = match rule {
        Some(Duplicates::Mean) => mean.mean(),
        Some(Duplicates::Sum) => mean.sum(),
        Some(Duplicates::Max) => values.reduce(f64::max),
        Some(Duplicates::Last) => rows.iter().rev().find_map(|row| row.usage),
        None => match measured.find(|row| row.usage != first.usage) {
            None => first.usage,
            Some(other) => {
                let remedy = "merge such rows with --duplicates mean, sum, max or last";
                let problem = format!("line {} has the same time and another value", first.line);
                return Err(error_at(other.line, format!("{problem}; {remedy}")));
            }
        },
    };
    Ok(Sample { usage, quota: rows.iter().rev().find_map(|row| row.quota), ..first })
}

fn check_span(samples: &[Sample]) -> Result<()> {
    let refuse = |sample: &Sample, problem: &str| {
        let time = format_hour(sample.millisecond.div_euclid(HOUR));
        Err(error_at(sample.line, format!("{time} is {problem}; correct or remove the row")))
    };
    if let Some(sample) = samples.iter().find(|sample| !PLAUSIBLE.contains(&sample.millisecond)) {
        return refuse(sample, "not a plausible time");
    }
    for (index, pair) in samples.windows(2).enumerate() {
        let gap = pair[1].millisecond - pair[0].millisecond;
        let before = index + 1;
        let after = samples.len() - index - 1;
        let is_stray = after <= STRAY_ROWS && before > 10 * after && gap > LONGEST_STEP + DAY;
        if gap > LONGEST_GAP || is_stray {
            let (stray, other) = if after <= before { (1, 0) } else { (0, 1) };
            let distance = format!("{} days from line {}", gap / DAY, pair[other].line);
            return refuse(&pair[stray], &distance);
        }
    }
    let first = &samples[0];
    let last = &samples[samples.len() - 1];
    if last.millisecond - first.millisecond > LONGEST_SPAN_YEARS * 366 * DAY {
        return refuse(
            first,
            &format!("over {LONGEST_SPAN_YEARS} years before line {}", last.line),
        );
    }
    Ok(())
}

/// The median time between rows.
fn usual_step(samples: &[Sample]) -> Result<i64> {
    let step = |pair: &[Sample]| (pair[1].millisecond - pair[0].millisecond, pair[1].line);
    let mut steps: Vec<_> = samples.windows(2).map(step).collect();
    steps.sort_unstable();
    match steps.get(steps.len().saturating_sub(1) / 2) {
        None => Ok(HOUR),
        Some(&(step, _)) if step <= LONGEST_STEP + HOUR => Ok(step),
        Some(&(step, line)) => {
            let problem = format!("rows are {} days apart; export hours or days", step / DAY);
            Err(error_at(line, problem))
        }
    }
}
