//! Parses one written number. Its column decides which mark is the decimal one.

use super::Decimal;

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

/// The cell's value if the decimal mark is a point, and its value if it is a comma.
pub fn both_readings(cell: &str) -> (Option<f64>, Option<f64>) {
    let (digits, _) = split_unit(cell);
    (parse(digits, Decimal::Point), parse(digits, Decimal::Comma))
}

/// The digits, and all that follows them.
pub fn split_unit(cell: &str) -> (&str, &str) {
    let cell = cell.trim_matches(CURRENCIES).trim();
    let digits = cell.trim_end_matches(|c: char| c.is_alphabetic() || "%/ ".contains(c));
    (digits, &cell[digits.len()..])
}

/// `None` if it is no number, or if a thousands separator is in the wrong place.
pub fn parse(text: &str, decimal: Decimal) -> Option<f64> {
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
