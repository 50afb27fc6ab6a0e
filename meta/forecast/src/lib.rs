//! Forecasts hourly usage, and reads it from CSV files.

pub const HORIZON_HOURS: usize = 168;

/// Hourly usage, oldest first. `None` is an hour that was not measured.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct History {
    /// Hours since the Unix epoch.
    pub first_hour: i64,
    pub usage: Vec<Option<f64>>,
    /// For the same hours as `usage`. May be empty.
    pub quota: Vec<Option<f64>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Forecast {
    /// The hour after the history's last.
    pub first_hour: i64,
    /// [`HORIZON_HOURS`] values, finite and not negative.
    pub usage: Vec<f64>,
}

impl Forecast {
    pub fn peak(&self) -> f64 {
        self.usage.iter().copied().fold(0.0, f64::max)
    }

    pub fn explanation(&self) -> String {
        "the last week again".to_owned()
    }
}

/// `None` only if no hour was measured.
pub fn forecast(history: &History) -> Option<Forecast> {
    let known = |value: &Option<f64>| value.filter(|value| value.is_finite() && *value >= 0.0);
    let last = history.usage.iter().rev().find_map(known)?;
    let week = &history.usage[history.usage.len().saturating_sub(HORIZON_HOURS)..];
    let usage = week.iter().cycle().take(HORIZON_HOURS).map(|value| known(value).unwrap_or(last));
    let first_hour = history.first_hour.saturating_add(history.usage.len() as i64);
    Some(Forecast { first_hour, usage: usage.collect() })
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("line {line}: expected the next hour and a number, as in 2026-01-31T14:00:00Z,1200")]
pub struct ReadError {
    line: usize,
}

/// Reads `time,usage` rows, one for each hour.
pub fn read_csv(bytes: &[u8]) -> Result<History, ReadError> {
    let mut history = History::default();
    for (index, row) in String::from_utf8_lossy(bytes).lines().enumerate().skip(1) {
        let parsed = row.split_once(',').and_then(|(time, usage)| {
            let hour = time.parse::<jiff::Timestamp>().ok()?.as_second().div_euclid(3600);
            Some((hour, usage.parse().ok()?))
        });
        let (hour, usage) = parsed.ok_or(ReadError { line: index + 1 })?;
        if history.usage.is_empty() {
            history.first_hour = hour;
        }
        if hour != history.first_hour + history.usage.len() as i64 {
            return Err(ReadError { line: index + 1 });
        }
        history.usage.push(Some(usage));
    }
    Ok(history)
}
