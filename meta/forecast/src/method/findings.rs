//! What the forecaster saw in a history, for people who must trust its answer.

use super::{DAY, Model, WEEK};
use crate::format_hour;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Findings {
    /// Hours at which usage and quota spiked together, which were ignored.
    pub glitches: Vec<i64>,
    /// The highest hour of each peak that happened once, and was cut down.
    pub one_off_peaks: Vec<i64>,
    /// The last lasting shift in level.
    pub change_point: Option<ChangePoint>,
    /// In hours, shortest first.
    pub periods: Vec<usize>,
    /// They add up to 1.
    pub weights: Vec<(Model, f64)>,
    /// Whether last week's bursts were copied, because they recur at no fixed hour.
    pub replays_bursts: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ChangePoint {
    pub hour: i64,
    /// The level after, over the level before.
    pub factor: f64,
}

impl Findings {
    /// A short phrase for each finding.
    pub fn phrases(&self) -> Vec<String> {
        let periods: Vec<_> = self.periods.iter().map(|hours| format!("{hours} h")).collect();
        let mut phrases = vec![match periods.is_empty() {
            true => "no period".to_owned(),
            false => format!("repeats every {}", periods.join(" and ")),
        }];
        if let Some(ChangePoint { hour, factor }) = self.change_point {
            let change = match factor {
                10.0.. => "rose over tenfold".to_owned(),
                1.0.. => format!("rose {:.0}%", 100.0 * (factor - 1.0)),
                _ => format!("fell {:.0}%", 100.0 * (1.0 - factor)),
            };
            phrases.push(format!("level {change} at {}", format_hour(hour)));
        }
        for (hours, what) in
            [(&self.glitches, "faulty measurement"), (&self.one_off_peaks, "one-off peak")]
        {
            phrases.extend(hours.last().map(|&last| match hours.len() {
                1 => format!("ignored a {what} at {}", format_hour(last)),
                count => format!("ignored {count} {what}s, the last at {}", format_hour(last)),
            }));
        }
        if self.replays_bursts {
            phrases.push("bursts recur at no fixed hour, so last week's are repeated".to_owned());
        }
        let mut weights = self.weights.clone();
        weights.sort_by(|a, b| b.1.total_cmp(&a.1));
        let shares = weights.iter().filter(|(_, weight)| *weight >= 0.05);
        let shares: Vec<_> =
            shares.map(|(m, w)| format!("{} {:.0}%", name(*m), 100.0 * w)).collect();
        phrases.push(format!("weights: {}", shares.join(", ")));
        phrases
    }
}

fn name(model: Model) -> String {
    match model {
        Model::Trend => "trend".to_owned(),
        Model::Growth => "growth".to_owned(),
        Model::Waves => "waves".to_owned(),
        Model::Average { period: 1, .. } => "recent level".to_owned(),
        Model::Average { period: DAY, .. } => "usual day".to_owned(),
        Model::Average { period: WEEK, cycles: 1 } => "last week".to_owned(),
        Model::Average { period: WEEK, .. } => "usual week".to_owned(),
        Model::Average { period, .. } => format!("usual {period} h"),
    }
}
