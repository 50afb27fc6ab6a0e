//! Reads usage from CSV files as people save them.
//!
//! Invariant: nothing is guessed. A spelling that can be read in two ways is settled by the rest of
//! its column or by an option, or else it is an error that names the line and the option.

mod columns;
mod hourly;
mod numbers;
mod stamp;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod times;
mod units;

use std::fmt;

use crate::History;

pub const MAX_FILE_BYTES: usize = 64 << 20;

/// What a file cannot always say for itself. Columns go by name, or by number from 1.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    pub time_column: Option<String>,
    pub usage_column: Option<String>,
    pub quota_column: Option<String>,
    pub date_order: Option<DateOrder>,
    pub decimal: Option<Decimal>,
    pub duplicates: Option<Duplicates>,
    /// Rows are counts, to be added up by the hour, rather than rates, to be averaged.
    pub sum: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    Point,
    Comma,
}

/// How to merge rows that have the same time and different values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duplicates {
    Mean,
    Sum,
    Max,
    Last,
}

#[derive(Debug)]
pub struct Reading {
    /// At least one hour has a value.
    pub history: History,
    /// What was skipped, converted or resampled, for the user to check.
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ReadError {
    /// From 1. `None` if the fault is the whole file's.
    pub line: Option<usize>,
    pub problem: String,
}

impl ReadError {
    fn at(line: usize, problem: impl Into<String>) -> Self {
        Self { line: Some(line), problem: problem.into() }
    }

    fn of_file(problem: impl Into<String>) -> Self {
        Self { line: None, problem: problem.into() }
    }
}

impl fmt::Display for ReadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.problem),
            None => f.write_str(&self.problem),
        }
    }
}

/// A cell as an error shows it: short, and with control characters escaped.
fn quoted(cell: &str) -> String {
    match cell.char_indices().nth(40) {
        Some((end, _)) => format!("{:?}...", &cell[..end]),
        None => format!("{cell:?}"),
    }
}

pub fn read_csv(bytes: &[u8]) -> Result<History, ReadError> {
    Ok(read_csv_with(bytes, &ReadOptions::default())?.history)
}

pub fn read_csv_with(bytes: &[u8], options: &ReadOptions) -> Result<Reading, ReadError> {
    let mut notes = Vec::new();
    let mut table = table::parse(&text::decode(bytes)?)?;
    let columns = columns::choose(&table, options)?;
    table.keep_data(columns.time, columns.usage, &mut notes)?;
    let times = times::read(&table.rows, &columns, options.date_order, &mut notes)?;
    let mut numbers =
        |column, sibling| numbers::read(&table, column, sibling, options.decimal, &mut notes);
    let usage = numbers(columns.usage, columns.quota)?;
    let quota = columns.quota.map(|quota| numbers(quota, Some(columns.usage))).transpose()?;
    let sample = |(index, row): (usize, &table::Row)| hourly::Sample {
        line: row.line,
        millisecond: times[index],
        usage: usage[index],
        quota: quota.as_ref().and_then(|quota| quota[index]),
    };
    let samples = table.rows.iter().enumerate().map(sample).collect();
    let history = hourly::resample(samples, options, &mut notes)?;
    Ok(Reading { history, notes })
}
