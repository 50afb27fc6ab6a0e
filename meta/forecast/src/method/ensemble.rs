//! Weighs the models by how well each predicted this history's own last two weeks.

use std::ops::Range;

use super::averages::seasonal;
use super::regression::Regression;
use super::statistics::median;
use super::{DAY, Series, WEEK};
use crate::HORIZON_HOURS;

const BACKTESTS: usize = 4;
/// The weight of a backtest, relative to the one after it.
const BACKTEST_DECAY: f64 = 0.7;
/// A model's weight falls with this power of its error: 15% more error halves it.
const SELECTIVITY: i32 = 5;
/// The bias is the last day's real usage over the predicted. This much of it corrects the next
/// hour, and the correction then fades.
const BIAS_SHARE: f64 = 0.6;
const BIAS_HALF_LIFE_HOURS: f64 = 36.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    /// A trend that goes on, plus Fourier terms.
    Trend,
    /// The current level, times Fourier terms.
    Waves,
    /// A trend that compounds, times Fourier terms.
    Growth,
    /// The median of the last `cycles` at the same hour of the period.
    Average { period: usize, cycles: usize },
}

fn models(periods: &[usize]) -> Vec<Model> {
    let unusual = periods.iter().filter(|&&period| period != DAY && period != WEEK);
    let averages = [(1, DAY), (DAY, 14), (WEEK, 1), (WEEK, 4)]
        .into_iter()
        .chain(unusual.map(|&period| (period, 7)))
        .map(|(period, cycles)| Model::Average { period, cycles });
    [Model::Trend, Model::Waves, Model::Growth].into_iter().chain(averages).collect()
}

/// The week that starts `gap` hours after `usage`, and the weight of each model in it.
pub fn predict(usage: &Series, periods: &[usize], gap: usize) -> (Vec<f64>, Vec<(Model, f64)>) {
    let now = usage.len();
    let week = now + gap..now + gap + HORIZON_HOURS;
    if now < 2 * DAY {
        // No backtest can yet tell a trend from the slope of a daily cycle.
        let usual_day = Model::Average { period: DAY, cycles: 2 };
        return (seasonal(usage, DAY, 2, week), vec![(usual_day, 1.0)]);
    }
    let models = models(periods);
    let mut regression = Regression::new(usage, periods);
    // Origins must not decrease, since the regression only adds hours.
    let mut predict_from = |origin: usize, hours: Range<usize>| -> Vec<Vec<f64>> {
        let past = &usage[..origin];
        regression.learn(past);
        let fitted = regression.predict(hours.clone());
        let predict = |model: &Model| match (*model, &fitted) {
            (Model::Average { period, cycles }, _) => seasonal(past, period, cycles, hours.clone()),
            (Model::Trend, Some(fitted)) => fitted.additive.clone(),
            (Model::Waves, Some(fitted)) => fitted.multiplicative.clone(),
            (Model::Growth, Some(fitted)) => fitted.compounding.clone(),
            (_, None) => seasonal(past, 1, DAY, hours.clone()),
        };
        models.iter().map(predict).collect()
    };

    let stride = (now / (BACKTESTS + 2)).min(WEEK / 2);
    let mut errors = vec![0.0; models.len()];
    for origin in (1..=BACKTESTS).rev().map(|strides| now - strides * stride) {
        let hours = origin..now.min(origin + HORIZON_HOURS);
        for (error, curve) in errors.iter_mut().zip(predict_from(origin, hours.clone())) {
            let misses = curve.iter().zip(&usage[hours.clone()]);
            let missed: f64 =
                misses.filter_map(|(guess, real)| Some((guess - (*real)?).abs())).sum();
            *error = *error * BACKTEST_DECAY + missed;
        }
    }
    let weights = weigh(&errors);

    let yesterday = now - stride.min(DAY);
    let expected = blend(&predict_from(yesterday, yesterday..now), &weights);
    let ratios = expected.iter().zip(&usage[yesterday..]).filter(|(guess, _)| **guess > 0.0);
    let bias = median(ratios.filter_map(|(guess, real)| Some((*real)? / guess)));
    let bias = bias.unwrap_or(1.0).clamp(0.5, 2.0);

    let mut curve = blend(&predict_from(now, week), &weights);
    for (ahead, value) in curve.iter_mut().enumerate() {
        let half_lives = (gap + ahead) as f64 / BIAS_HALF_LIFE_HOURS;
        *value *= bias.powf(BIAS_SHARE * (-half_lives).exp2());
    }
    (curve, models.into_iter().zip(weights).collect())
}

fn weigh(errors: &[f64]) -> Vec<f64> {
    // The small addend avoids a division by zero, so that perfect models share the weight.
    let errors = errors.iter().map(|error| error + 1e-9);
    let least = errors.clone().fold(f64::INFINITY, f64::min);
    let merits = errors.map(|error| (least / error).powi(SELECTIVITY));
    let total: f64 = merits.clone().sum();
    merits.map(|merit| merit / total).collect()
}

fn blend(curves: &[Vec<f64>], weights: &[f64]) -> Vec<f64> {
    let at = |hour: usize| curves.iter().zip(weights).map(|(curve, w)| curve[hour] * w).sum();
    (0..curves[0].len()).map(at).collect()
}
