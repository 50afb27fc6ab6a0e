//! Makes months of demand for many tenants out of a few weeks of recorded usage.

use anyhow::{Result, ensure};
use fastrand::Rng;
use roost_forecast::History;
use roost_planner::{HOURS_PER_DAY, HOURS_PER_WEEK};

const HOURS_PER_MONTH: f64 = 30.0 * HOURS_PER_DAY as f64;
/// Standard deviations of the logarithms of a tenant's size, a week's level and an hour's.
const SIZE_SPREAD: f64 = 0.6;
const WEEK_SPREAD: f64 = 0.05;
const HOUR_SPREAD: f64 = 0.03;

/// At least a week of hourly usage without gaps, scaled so that a typical week peaks at 1.
#[derive(Debug)]
pub struct Trace(Vec<f64>);

impl Trace {
    /// A gap takes the last value before it.
    pub fn new(history: &History) -> Result<Self> {
        let hours = history.usage.iter().flatten().count();
        ensure!(
            hours >= HOURS_PER_WEEK,
            "it has usage for {hours} hours, and a simulation needs at least {HOURS_PER_WEEK}"
        );
        let mut last = None;
        let filled = history.usage.iter().filter_map(|load| {
            last = load.or(last);
            last
        });
        let usage: Vec<f64> = filled.collect();
        let mut peaks: Vec<_> = usage.chunks_exact(HOURS_PER_WEEK).map(highest).collect();
        peaks.sort_by(f64::total_cmp);
        let typical = peaks[peaks.len() / 2];
        ensure!(typical > 0.0, "its usage is zero throughout most weeks");
        Ok(Self(usage.iter().map(|load| load / typical).collect()))
    }
}

pub fn highest(loads: &[f64]) -> f64 {
    loads.iter().copied().fold(0.0, f64::max)
}

/// One tenant's usage in every hour, in units of no particular size.
pub struct Workload {
    pub ru: Vec<f64>,
    pub storage: Vec<f64>,
}

impl Workload {
    /// Plays the trace's weeks forward, then backward, and so on. Each week then follows one of
    /// its real neighbours, so the changes from week to week are as large as the real ones.
    pub fn draw(trace: &Trace, hours: usize, monthly_growth: f64, rng: &mut Rng) -> Self {
        let size = log_normal(rng, SIZE_SPREAD);
        let size_at =
            |hour: usize| size * (1.0 + monthly_growth).powf(hour as f64 / HOURS_PER_MONTH);
        // From tenants that are nearly all traffic to those that are nearly all data.
        let ru_share = 0.05 + 0.9 * rng.f64();
        let start = rng.usize(0..=trace.0.len() % HOURS_PER_WEEK);
        let weeks: Vec<_> = trace.0[start..].chunks_exact(HOURS_PER_WEEK).collect();
        let back = weeks.iter().skip(1).rev().skip(1);
        let cycle: Vec<_> = weeks.iter().chain(back).collect();
        let first_week = rng.usize(..cycle.len());
        let phase = rng.usize(..HOURS_PER_WEEK);
        let mut shape = Vec::new();
        for week in cycle.iter().cycle().skip(first_week).take(hours / HOURS_PER_WEEK + 2) {
            let level = log_normal(rng, WEEK_SPREAD);
            shape.extend(week.iter().map(|load| load * level * log_normal(rng, HOUR_SPREAD)));
        }
        Self {
            ru: (0..hours).map(|hour| ru_share * size_at(hour) * shape[phase + hour]).collect(),
            storage: (0..hours).map(|hour| (1.0 - ru_share) * size_at(hour)).collect(),
        }
    }
}

pub fn log_normal(rng: &mut Rng, spread: f64) -> f64 {
    let radius = (-2.0 * (1.0 - rng.f64()).ln()).sqrt();
    let angle = std::f64::consts::TAU * rng.f64();
    (spread * radius * angle.cos()).exp()
}
