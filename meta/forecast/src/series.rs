//! Hourly usage, and how its hours and values are written.

use jiff::Timestamp;

/// How far ahead the forecaster predicts.
pub const HORIZON_HOURS: usize = 168;
/// The forecaster looks no further back than this from the last measured hour.
pub const HISTORY_HOURS: usize = 720;
const SECONDS_PER_HOUR: i64 = 3600;

/// Hourly usage, oldest first. `None` is an hour that was not measured.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct History {
    /// Hours since the Unix epoch.
    pub first_hour: i64,
    pub usage: Vec<Option<f64>>,
    /// For the same hours as `usage`. May be empty.
    pub quota: Vec<Option<f64>>,
}

impl History {
    /// The hour after the last.
    pub fn end_hour(&self) -> i64 {
        self.first_hour.saturating_add(self.usage.len() as i64)
    }
}

/// The start of an hour since the Unix epoch. `None` if it is beyond the calendar.
pub fn timestamp(hour: i64) -> Option<Timestamp> {
    Timestamp::from_second(hour.checked_mul(SECONDS_PER_HOUR)?).ok()
}

/// An hour since the Unix epoch, in RFC 3339.
pub fn format_hour(hour: i64) -> String {
    timestamp(hour).map_or_else(|| format!("hour {hour}"), |time| time.to_string())
}

/// Rounded to significant `digits`, with no exponent.
pub fn format_usage(value: f64, digits: usize) -> String {
    let rounded = format!("{value:.*e}", digits.saturating_sub(1)).parse().ok();
    rounded.filter(|rounded: &f64| rounded.is_finite()).unwrap_or(value).to_string()
}
