//! Reads the time column as a whole, so that all of its rows are read in one format.

use std::borrow::Cow;

use anyhow::Result;

use super::columns::Columns;
use super::datetime::{self, DateTime, serial_millisecond, unix_millisecond};
use super::table::Row;
use super::{DateOrder, error_at, quoted};

const DAY_MILLISECONDS: i64 = 86_400_000;

/// Milliseconds since the Unix epoch, for each row.
pub fn read(
    rows: &[Row],
    columns: &Columns,
    order: Option<DateOrder>,
    notes: &mut Vec<String>,
) -> Result<Vec<i64>> {
    let text = |row| written(row, columns);
    let about = |row: &Row, problem: &str| {
        error_at(row.line, format!("{} {problem}", quoted(&written(row, columns))))
    };
    let unreadable =
        |row| about(row, "is not a time; write it like 2026-01-31 14:00, and any zone like +01:00");
    // Some Unix times of the 2030s look like YYYYMMDDHH, but a whole column of them never does.
    let compact: Option<Vec<_>> =
        rows.iter().map(|row| datetime::parse_compact(&text(row))).collect();
    let number = |row| text(row).replace(',', ".").parse::<f64>().ok();
    let datetimes = match compact {
        Some(datetimes) => datetimes,
        None if rows.first().and_then(number).is_some() => {
            let time =
                |row| number(row).and_then(|n| unix_millisecond(n).or(serial_millisecond(n)));
            return rows.iter().map(|row| time(row).ok_or_else(|| unreadable(row))).collect();
        }
        None => {
            let parse = |row| datetime::parse(&text(row)).ok_or_else(|| unreadable(row));
            rows.iter().map(parse).collect::<Result<_, _>>()?
        }
    };
    if datetimes.iter().any(|datetime| datetime.offset.is_some_and(|offset| offset.seconds() != 0))
        && let Some(at) = datetimes.iter().position(|datetime| datetime.offset.is_none())
    {
        return Err(about(&rows[at], "has no offset from UTC, but other rows have; add its own"));
    }
    resolve_date_order(&datetimes, order, notes).map_err(|(at, problem)| about(&rows[at], problem))
}

fn written<'a>(row: &'a Row, columns: &Columns) -> Cow<'a, str> {
    match columns.clock {
        Some(clock) => format!("{} {}", row.cell(columns.time), row.cell(clock)).into(),
        None => row.cell(columns.time).into(),
    }
}

/// An error is the index of a row, and what is wrong with it.
fn resolve_date_order(
    datetimes: &[DateTime],
    order: Option<DateOrder>,
    notes: &mut Vec<String>,
) -> Result<Vec<i64>, (usize, &'static str)> {
    let read_as = |order| -> Result<Vec<i64>, usize> {
        datetimes
            .iter()
            .enumerate()
            .map(|(at, datetime)| datetime.millisecond(order).ok_or(at))
            .collect()
    };
    if let Some(order) = order {
        return read_as(order).map_err(|at| (at, "is not a date in the order of --date-order"));
    }
    let (days, months) = match (read_as(DateOrder::DayFirst), read_as(DateOrder::MonthFirst)) {
        (Ok(days), Ok(months)) => (days, months),
        (Ok(times), Err(_)) | (Err(_), Ok(times)) => return Ok(times),
        (Err(a), Err(b)) if a == b => return Err((a, "is not in the calendar; correct it")),
        (Err(a), Err(b)) => {
            return Err((a.max(b), "is not a date in the order of the rows above; correct it"));
        }
    };
    let Some(differs) = days.iter().zip(&months).position(|(a, b)| a != b) else { return Ok(days) };
    // In the wrong order, rows that cross midnight jump by a month.
    let is_consecutive = |times: &[i64]| {
        let mut times = times.to_vec();
        times.sort_unstable();
        times.windows(2).all(|pair| pair[1] - pair[0] < DAY_MILLISECONDS)
    };
    let (times, first) = match (is_consecutive(&days), is_consecutive(&months)) {
        (true, false) => (days, "day"),
        (false, true) => (months, "month"),
        _ => {
            let problem = "could have its day or its month first; say which with \
                           --date-order day-first or --date-order month-first";
            return Err((differs, problem));
        }
    };
    notes.push(format!("read dates with the {first} first, since only then do the days follow on"));
    Ok(times)
}
