//! Reads a column of numbers as a whole, so that one decimal mark and one unit hold for all of it.

use super::table::{Row, Table};
use super::{Decimal, ReadError, quoted};

const MISSING: [&str; 10] = ["", "-", "--", "?", "na", "n/a", "nan", "null", "none", "\\n"];
const CURRENCIES: [char; 4] = ['$', '€', '£', '¥'];

/// Spreadsheets' errors, such as `#DIV/0!`, are missing values too.
pub fn is_missing(cell: &str) -> bool {
    MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word))
        || cell.starts_with('#') && !cell.ends_with(|c: char| c.is_ascii_digit())
}

pub fn is_number(cell: &str) -> bool {
    both_readings(cell) != (None, None)
}

/// With a decimal point, and with a decimal comma.
fn both_readings(cell: &str) -> (Option<f64>, Option<f64>) {
    let (digits, _) = split_unit(cell);
    (parse(digits, Decimal::Point), parse(digits, Decimal::Comma))
}

fn split_unit(cell: &str) -> (&str, &str) {
    let cell = cell.trim_matches(CURRENCIES).trim();
    let digits = cell.trim_end_matches(|c: char| c.is_alphabetic() || "%/ ".contains(c));
    (digits, cell[digits.len()..].trim())
}

/// `None` unless any marks between thousands are in the right places.
fn parse(text: &str, decimal: Decimal) -> Option<f64> {
    let (mark, other) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
    let groups: Vec<_> =
        whole.trim_start_matches(['+', '-']).split([other, ' ', '\'', '_']).collect();
    if let [first, middle @ .., last] = &groups[..] {
        // India groups by two, except at the end.
        let is_grouped = (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && middle.iter().all(|group| (2..=3).contains(&group.len()))
            && last.len() == 3
            && groups.iter().all(|group| group.bytes().all(|byte| byte.is_ascii_digit()));
        if !is_grouped {
            return None;
        }
    }
    let whole = whole.replace([other, ' ', '\'', '_'], "");
    let plain = if fraction.is_empty() { whole } else { format!("{whole}.{fraction}") };
    plain.parse().ok().filter(|number: &f64| number.is_finite())
}

/// A value for each row. The `sibling` column may show the decimal mark where this one does not.
pub fn read(
    table: &Table,
    column: usize,
    sibling: Option<usize>,
    decimal: Option<Decimal>,
) -> Result<Vec<Option<f64>>, ReadError> {
    let about = |row: &Row, problem: &str| {
        ReadError::at(row.line, format!("{} {problem}", quoted(row.cell(column))))
    };
    let decimal =
        decimal.map_or_else(|| find_decimal(table, column, sibling), Ok).map_err(|row| {
            let remedy = "give the decimal mark with --decimal point or --decimal comma";
            about(row, &format!("could have decimals or thousands; {remedy}"))
        })?;
    let mut first_unit = None;
    let mut values = Vec::with_capacity(table.rows.len());
    for row in &table.rows {
        let cell = row.cell(column);
        if is_missing(cell) {
            values.push(None);
            continue;
        }
        let (digits, unit) = split_unit(cell);
        let Some(value) = parse(digits, decimal) else {
            let problem = match (is_number(cell), decimal) {
                (false, _) => "is not a number; correct it, or leave the cell empty",
                (true, Decimal::Point) => "does not fit the column's decimal point; correct it",
                (true, Decimal::Comma) => "does not fit the column's decimal comma; correct it",
            };
            return Err(about(row, problem));
        };
        if value < 0.0 {
            return Err(about(row, "is negative; correct it, or leave the cell empty"));
        }
        let (expected, line) = *first_unit.get_or_insert((unit, row.line));
        if unit != expected {
            return Err(about(row, &format!("is not in the unit of line {line}; use one unit")));
        }
        values.push(Some(value.abs()));
    }
    Ok(values)
}

/// The mark in the first cell that can be read in only one way.
fn evident_decimal(table: &Table, column: usize) -> Option<Decimal> {
    table.rows.iter().find_map(|row| match both_readings(row.cell(column)) {
        (Some(_), None) => Some(Decimal::Point),
        (None, Some(_)) => Some(Decimal::Comma),
        _ => None,
    })
}

/// An error is the first row whose value depends on a mark that nothing settles.
fn find_decimal(table: &Table, column: usize, sibling: Option<usize>) -> Result<Decimal, &Row> {
    if let Some(decimal) = evident_decimal(table, column) {
        return Ok(decimal);
    }
    let (mut ambiguous, mut largest_ambiguous, mut largest_bare) = (None, 0.0, 0.0);
    for row in &table.rows {
        match both_readings(row.cell(column)) {
            (Some(a), Some(b)) if a != b => {
                ambiguous = ambiguous.or(Some(row));
                largest_ambiguous = a.min(b).max(largest_ambiguous);
            }
            (value, _) => largest_bare = value.unwrap_or(0.0).max(largest_bare),
        }
    }
    let Some(row) = ambiguous else { return Ok(Decimal::Point) };
    if let Some(decimal) = sibling.and_then(|sibling| evident_decimal(table, sibling)) {
        return Ok(decimal);
    }
    // Left are only the likes of 1.234 and 1,234. If a bare 987 dwarfs them all, they are thousands.
    let are_thousands = largest_bare < 1000.0 && largest_bare > 10.0 * largest_ambiguous;
    match (row.cell(column).contains('.'), are_thousands) {
        (true, _) if table.separator == b',' => Ok(Decimal::Point),
        (true, true) => Ok(Decimal::Comma),
        (false, true) => Ok(Decimal::Point),
        (_, false) => Err(row),
    }
}
