//! A model in the style of Prophet: a piecewise linear trend plus Fourier terms, fitted by ridge
//! regression with more weight on recent hours.
//!
//! It keeps the normal equations and learns hour by hour, so a backtest at several origins costs
//! one pass over the history. The same equations fit the usage and its logarithm.

use std::f64::consts::{LN_2, TAU};
use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::statistics::LogScale;
use super::{DAY, Series, WEEK};

/// The trend may bend this often, but not in its last stretch, which would be fitted to noise.
const KNOT_HOURS: usize = 3 * DAY;
const HALF_LIFE_HOURS: f64 = 10.0 * DAY as f64;
/// The trend levels off this long after the last measurement.
const LONGEST_TREND_HOURS: usize = 2 * WEEK;
const SLOPE_PENALTY: f64 = 0.1;
const BEND_PENALTY: f64 = 10.0;
const WAVE_PENALTY: f64 = 4.0;

pub struct Regression {
    knots: Vec<usize>,
    /// Each wave's harmonic, and the sine and cosine for each hour of its period.
    waves: Vec<(usize, Vec<(f64, f64)>)>,
    scale: LogScale,
    learned_hours: usize,
    /// Only the lower triangle is kept.
    gram: DMatrix<f64>,
    usage_moments: DVector<f64>,
    log_moments: DVector<f64>,
}

#[derive(Default)]
pub struct Predictions {
    /// The periods add to a trend that goes on.
    pub additive: Vec<f64>,
    /// The periods multiply the level that the trend has reached.
    pub multiplicative: Vec<f64>,
    /// The periods multiply a trend that goes on.
    pub compounding: Vec<f64>,
}

impl Regression {
    pub fn new(usage: &Series, periods: &[usize]) -> Self {
        let knots: Vec<_> = (1..usage.len() / KNOT_HOURS)
            .map(|stretches| usage.len() - stretches * KNOT_HOURS)
            .collect();
        let mut waves: Vec<(usize, Vec<_>)> = Vec::new();
        for &period in periods {
            let angle = |hour: usize| (TAU * hour as f64 / period as f64).sin_cos();
            let table: Vec<_> = (0..period).map(angle).collect();
            // A week needs enough harmonics to give each day its own height.
            let harmonics = if period >= WEEK { 16 } else { (period / 2).min(8) };
            for harmonic in 1..=harmonics {
                if !waves.iter().any(|(other, table)| other * period == harmonic * table.len()) {
                    waves.push((harmonic, table.clone()));
                }
            }
        }
        let terms = 2 + knots.len() + 2 * waves.len();
        Self {
            knots,
            waves,
            scale: LogScale::of(usage),
            learned_hours: 0,
            gram: DMatrix::zeros(terms, terms),
            usage_moments: DVector::zeros(terms),
            log_moments: DVector::zeros(terms),
        }
    }

    /// The intercept, the slope, the bends, then the waves.
    fn terms(&self, trend_hour: usize, hour: usize, terms: &mut Vec<f64>) {
        let weeks_since = |start: usize| trend_hour.saturating_sub(start) as f64 / WEEK as f64;
        terms.clear();
        terms.extend([1.0, weeks_since(0)]);
        terms.extend(self.knots.iter().map(|&knot| weeks_since(knot)));
        for (harmonic, table) in &self.waves {
            let (sine, cosine) = table[harmonic * hour % table.len()];
            terms.extend([sine, cosine]);
        }
    }

    /// `past` must extend what was learned before.
    pub fn learn(&mut self, past: &Series) {
        assert!(past.len() >= self.learned_hours);
        let mut terms = Vec::new();
        for (hour, value) in past.iter().enumerate().skip(self.learned_hours) {
            let Some(value) = *value else { continue };
            self.terms(hour, hour, &mut terms);
            let log = self.scale.apply(value);
            let weight = weight(hour);
            let columns = self.gram.as_mut_slice().chunks_exact_mut(terms.len());
            for (index, column) in columns.enumerate() {
                let weighted = weight * terms[index];
                for (cell, term) in column[index..].iter_mut().zip(&terms[index..]) {
                    *cell += weighted * term;
                }
                self.usage_moments[index] += weighted * value;
                self.log_moments[index] += weighted * log;
            }
        }
        self.learned_hours = past.len();
    }

    /// `None` if nothing has been learned.
    pub fn predict(&self, hours: Range<usize>) -> Option<Predictions> {
        let now = self.learned_hours;
        let bend = |&knot: &usize| if knot + KNOT_HOURS <= now { BEND_PENALTY } else { 1e9 };
        let penalties = [0.0, SLOPE_PENALTY].into_iter().chain(self.knots.iter().map(bend));
        let penalties = penalties.chain(std::iter::repeat(WAVE_PENALTY));
        let mut gram = self.gram.clone();
        for (index, penalty) in penalties.take(gram.nrows()).enumerate() {
            gram[(index, index)] += penalty * weight(now);
        }
        let factors = gram.cholesky()?;
        let additive = factors.solve(&self.usage_moments);
        let multiplicative = factors.solve(&self.log_moments);

        let mut terms = Vec::new();
        let mut evaluate = |fit: &DVector<f64>, trend_hour, hour| -> f64 {
            self.terms(trend_hour, hour, &mut terms);
            terms.iter().zip(fit.as_slice()).map(|(term, factor)| term * factor).sum()
        };
        let mut predictions = Predictions::default();
        for hour in hours {
            let trend_hour = hour.min(now + LONGEST_TREND_HOURS);
            predictions.additive.push(evaluate(&additive, trend_hour, hour).max(0.0));
            let at_level = evaluate(&multiplicative, now, hour);
            predictions.multiplicative.push(self.scale.undo(at_level).max(0.0));
            // At most a doubling: the steep start of a new tenant does not go on.
            let grown = evaluate(&multiplicative, trend_hour, hour).min(at_level + LN_2);
            predictions.compounding.push(self.scale.undo(grown).max(0.0));
        }
        Some(predictions)
    }
}

fn weight(hour: usize) -> f64 {
    (hour as f64 / HALF_LIFE_HOURS).exp2()
}
