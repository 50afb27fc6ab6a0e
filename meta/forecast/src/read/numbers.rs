//! Reads a column of numbers as a whole, so that one decimal mark and one unit hold for all of it.

use super::table::{Row, Table};
use super::{Decimal, ReadError, quoted, units};

const MISSING: [&str; 12] =
    ["", "-", "--", "?", "na", "n/a", "nan", "null", "none", "\\n", "undefined", "no data"];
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

/// The digits, and all that follows them.
fn split_unit(cell: &str) -> (&str, &str) {
    let cell = cell.trim_matches(CURRENCIES).trim();
    let digits = cell.trim_end_matches(|c: char| c.is_alphabetic() || "%/ ".contains(c));
    (digits, &cell[digits.len()..])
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
    notes: &mut Vec<String>,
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

/// An error is the first row whose value depends on a mark that nothing settles.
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
    // Left are only the likes of 1.234 and 1,234. If a bare 987 dwarfs them all, they are thousands.
    // That does not hold for 987 beside 1.234 K.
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
