//! Forecasts hourly usage.
//!
//! Everything here is pure and deterministic. docs/forecast.md describes the method.

mod method;
mod series;

pub use method::{ChangePoint, Findings, Forecast, Model, forecast};
pub use series::{HISTORY_HOURS, HORIZON_HOURS, History, format_hour, format_usage, timestamp};
