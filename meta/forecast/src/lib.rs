//! Forecasts hourly usage, reads it from CSV files, and draws it.
//!
//! Everything here is pure and deterministic. docs/forecast.md describes the method.

mod method;
pub mod plot;
mod read;
mod series;

pub use method::{ChangePoint, Findings, Model, forecast};
pub use read::{
    DateOrder, Decimal, Duplicates, MAX_FILE_BYTES, ReadError, ReadOptions, Reading, read_csv,
    read_csv_with,
};
pub use series::{Forecast, HISTORY_HOURS, HORIZON_HOURS, History, format_hour, format_usage};
