//! Reads a column of numbers as a whole, so that one decimal mark and one unit hold for all of it.

use anyhow::Result;

use super::number::{both_readings, is_missing, is_number, parse, split_unit};
use super::table::{Row, Table};
use super::{Decimal, error_at, quoted, units};

/// A value for each row. The `sibling` column may show the decimal mark where this one does not.
pub fn read(
    table: &Table,
    column: usize,
    sibling: Option<usize>,
    decimal: Option<Decimal>,
    notes: &mut Vec<String>,
) -> Result<Vec<Option<f64>>> {
    let about = |row: &Row, problem: &str| {
        error_at(row.line, format!("{} {problem}", quoted(row.cell(column))))
    };
    let decimal =
        decimal.map_or_else(|| find_decimal(table, column, sibling), Ok).map_err(|row| {
            let remedy = "give the decimal mark with --decimal point or --decimal comma";
            about(row, &format!("could have decimals or thousands; {remedy}"))
        })?;
    let mut first_unit = None;
    let mut note = None;
    let mut values = Vec::with_capacity(table.rows.len());
    for row in &table.rows {
        let cell = row.cell(column);
        if is_missing(cell) {
            values.push(None);
            continue;
        }
        let (digits, suffix) = split_unit(cell);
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
        // Zero is the same in every unit.
        if value == 0.0 {
            values.push(Some(0.0));
            continue;
        }
        let suffix = units::parse(suffix).map_err(|problem| about(row, problem))?;
        let (unit, first) = *first_unit.get_or_insert((suffix.unit, row));
        if suffix.unit != unit {
            let other = format!("line {}, {}", first.line, quoted(first.cell(column)));
            let remedy = "use one unit, or export the values without formatting";
            return Err(about(row, &format!("is not in the unit of {other}; {remedy}")));
        }
        let value = value * suffix.multiplier;
        if value.is_infinite() {
            return Err(about(row, "is too large; correct it, or leave the cell empty"));
        }
        if note.is_none() && (suffix.multiplier != 1.0 || !unit.is_empty()) {
            let in_unit =
                if unit.is_empty() { String::new() } else { format!(", in {}", quoted(unit)) };
            // Rounded, since 16.1 times 1,000 is not whole in binary.
            let shown = if suffix.multiplier == 1.0 { value } else { (value * 1e3).round() / 1e3 };
            note = Some(format!("line {}: read {} as {shown}{in_unit}", row.line, quoted(cell)));
        }
        values.push(Some(value));
    }
    notes.extend(note);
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

/// Fails with the first ambiguous row, if nothing shows which mark is the decimal one.
fn find_decimal(table: &Table, column: usize, sibling: Option<usize>) -> Result<Decimal, &Row> {
    if let Some(decimal) = evident_decimal(table, column) {
        return Ok(decimal);
    }
    let mut ambiguous = None;
    let mut largest_ambiguous = 0.0;
    let mut largest_bare = 0.0;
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
    // Every number with a mark looks like 1.234 or 1,234. If a plain 987 is far larger than they
    // would be as decimals, the mark separates thousands. That is not so beside 1.234 K.
    let suffix = split_unit(row.cell(column)).1;
    let mut numbers = table.rows.iter().map(|row| row.cell(column)).filter(|cell| is_number(cell));
    let are_thousands = largest_bare < 1000.0
        && largest_bare > 10.0 * largest_ambiguous
        && numbers.all(|cell| split_unit(cell).1 == suffix);
    match (row.cell(column).contains('.'), are_thousands) {
        (true, _) if table.separator == b',' => Ok(Decimal::Point),
        (true, true) => Ok(Decimal::Comma),
        (false, true) => Ok(Decimal::Point),
        (_, false) => Err(row),
    }
}
