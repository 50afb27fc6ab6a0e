//! Reads the time column as a whole, so that one spelling holds for all of its rows.

use std::borrow::Cow;

use super::columns::Columns;
use super::stamp::{self, Stamp};
use super::table::Row;
use super::{DateOrder, ReadError, quoted};

const DAY_MILLISECONDS: i64 = 86_400_000;
/// The day number that spreadsheets give 1970-01-01.
const SERIAL_AT_EPOCH: f64 = 25_569.0;

/// Milliseconds since the Unix epoch, for each row.
pub fn read(
    rows: &[Row],
    columns: &Columns,
    order: Option<DateOrder>,
    notes: &mut Vec<String>,
) -> Result<Vec<i64>, ReadError> {
    let text = |row| written(row, columns);
    let about = |row: &Row, problem: &str| {
        ReadError::at(row.line, format!("{} {problem}", quoted(&written(row, columns))))
    };
    let unreadable =
        |row| about(row, "is not a time; write it like 2026-01-31 14:00, and any zone like +01:00");
    // Unix times of the 2030s look like compact dates now and then, but never all of them.
    let compact: Option<Vec<_>> = rows.iter().map(|row| stamp::parse_compact(&text(row))).collect();
    let number = |row| text(row).replace(',', ".").parse::<f64>().ok();
    let stamps = match compact {
        Some(stamps) => stamps,
        None if rows.first().and_then(number).is_some() => {
            let time =
                |row| number(row).and_then(|n| unix_millisecond(n).or(serial_millisecond(n)));
            return rows.iter().map(|row| time(row).ok_or_else(|| unreadable(row))).collect();
        }
        None => {
            let parse = |row| stamp::parse(&text(row)).ok_or_else(|| unreadable(row));
            rows.iter().map(parse).collect::<Result<_, _>>()?
        }
    };
    if stamps.iter().any(|stamp| stamp.offset.is_some_and(|offset| offset.seconds() != 0))
        && let Some(at) = stamps.iter().position(|stamp| stamp.offset.is_none())
    {
        return Err(about(&rows[at], "has no offset from UTC, but other rows have; add its own"));
    }
    settle_order(&stamps, order, notes).map_err(|(at, problem)| about(&rows[at], problem))
}

fn written<'a>(row: &'a Row, columns: &Columns) -> Cow<'a, str> {
    match columns.clock {
        Some(clock) => format!("{} {}", row.cell(columns.time), row.cell(clock)).into(),
        None => row.cell(columns.time).into(),
    }
}

/// From seconds, or their thousandths, millionths or billionths, between 1973 and 2286.
pub fn unix_millisecond(number: f64) -> Option<i64> {
    let units = [1e3, 1.0, 1e-3, 1e-6].into_iter();
    units.map(|unit| number * unit).find(|ms| (1e11..1e13).contains(ms)).map(|ms| ms.round() as i64)
}

/// From a spreadsheet's day number, between 1982 and 2119, to the nearest second.
fn serial_millisecond(days: f64) -> Option<i64> {
    let seconds = ((days - SERIAL_AT_EPOCH) * 86_400.0).round();
    (30_000.0..80_000.0).contains(&days).then(|| seconds as i64 * 1000)
}

/// An error is the index of a stamp, and what is wrong with it.
fn settle_order(
    stamps: &[Stamp],
    order: Option<DateOrder>,
    notes: &mut Vec<String>,
) -> Result<Vec<i64>, (usize, &'static str)> {
    let read_as = |order| -> Result<Vec<i64>, usize> {
        stamps.iter().enumerate().map(|(at, stamp)| stamp.millisecond(order).ok_or(at)).collect()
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
    // Hours that run on through midnight in one order jump by a month in the other.
    let runs_on = |times: &[i64]| {
        let mut times = times.to_vec();
        times.sort_unstable();
        times.windows(2).all(|pair| pair[1] - pair[0] < DAY_MILLISECONDS)
    };
    let (times, first) = match (runs_on(&days), runs_on(&months)) {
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
