//! Reads usage from CSV files as people save them.
//!
//! Invariant: nothing is guessed. If a cell can be read in two ways, the rest of its column or a
//! flag decides. Otherwise it is an error that names the line and the flag.

mod columns;
mod datetime;
mod hourly;
mod lines;
mod names;
mod number;
mod number_column;
mod table;
#[cfg(test)]
mod tests;
mod time_column;
mod units;

use std::fmt::Display;

use anyhow::{Error, Result, anyhow};
use clap::{Args, ValueEnum};
use roost_forecast::History;

pub const MAX_FILE_BYTES: usize = 64 << 20;

/// What a file cannot always say for itself.
#[derive(Args, Default)]
pub struct ReadOptions {
    /// The column of times, by name or by number (the first is 1)
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
    /// The column to forecast
    #[arg(long, value_name = "COLUMN")]
    usage_column: Option<String>,
    /// The column of quotas. Hours in which both quota and usage spike are ignored as faulty
    #[arg(long, value_name = "COLUMN")]
    quota_column: Option<String>,
    /// Rows are counts: add them up by the hour instead of averaging them
    #[arg(long)]
    sum: bool,
    /// How to read a date like 01/02/2026, if the other dates do not show it
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// The decimal mark in a number like 1,234, if the other numbers do not show it
    #[arg(long, value_name = "MARK")]
    decimal: Option<Decimal>,
    /// How to merge rows that have the same time and different values
    #[arg(long, value_name = "RULE")]
    duplicates: Option<Duplicates>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum DateOrder {
    DayFirst,
    MonthFirst,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Decimal {
    Point,
    Comma,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Duplicates {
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

/// Lines count from 1.
fn error_at(line: usize, problem: impl Display) -> Error {
    anyhow!("line {line}: {problem}")
}

/// A cell as an error shows it: short, and with control characters escaped.
fn quoted(cell: &str) -> String {
    match cell.char_indices().nth(40) {
        Some((end, _)) => format!("{:?}...", &cell[..end]),
        None => format!("{cell:?}"),
    }
}

pub fn read(bytes: &[u8], options: &ReadOptions) -> Result<Reading> {
    let mut notes = Vec::new();
    let mut table = table::parse(&lines::normalize(bytes)?)?;
    let columns = columns::choose(&table, options)?;
    table.keep_data(columns.time, columns.usage, &mut notes)?;
    let times = time_column::read(&table.rows, &columns, options.date_order, &mut notes)?;
    let mut numbers =
        |column, sibling| number_column::read(&table, column, sibling, options.decimal, &mut notes);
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
