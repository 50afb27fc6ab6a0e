//! Parses one written date and time. Its column decides the order of day and month.

use jiff::civil::{Date, Time};
use jiff::tz::Offset;

use super::DateOrder;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const FILLERS: [&str; 6] = ["t", "at", "st", "nd", "rd", "th"];
const LONGEST_BYTES: usize = 80;
/// The day number that spreadsheets give 1970-01-01.
const SERIAL_AT_EPOCH: f64 = 25_569.0;

#[derive(Clone, Copy)]
pub struct DateTime {
    year: i16,
    /// Month and day, unless `is_ordered` is false: then they are as written.
    pair: (i8, i8),
    is_ordered: bool,
    time: Time,
    pub has_clock: bool,
    pub offset: Option<Offset>,
}

impl DateTime {
    /// Since the Unix epoch, in UTC unless it has an offset. `None` if there is no such date.
    pub fn millisecond(&self, order: DateOrder) -> Option<i64> {
        let swaps = !self.is_ordered && order == DateOrder::DayFirst;
        let (month, day) = if swaps { (self.pair.1, self.pair.0) } else { self.pair };
        let moment = Date::new(self.year, month, day).ok()?.to_datetime(self.time);
        let offset = self.offset.unwrap_or(Offset::UTC);
        Some(offset.to_timestamp(moment).ok()?.as_millisecond())
    }
}

/// `None` for a plain number, since only its column can show whether it is a time.
pub fn parse(cell: &str) -> Option<DateTime> {
    if cell.len() > LONGEST_BYTES {
        return None;
    }
    let text = cell.to_ascii_lowercase();
    if let Some((date, clock)) = text.split_once('t')
        && date.len() == 8
        && let Some(datetime) = parse_compact(&format!("{date}{}", clock.trim_end_matches('z')))
    {
        return Some(DateTime { offset: clock.ends_with('z').then_some(Offset::UTC), ..datetime });
    }
    let Some(colon) = text.find(':') else { return parse_date(&text) };
    let date = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
    let (time, zone) = parse_clock(&text[date.len()..])?;
    let offset = if zone.is_empty() { None } else { Some(parse_offset(zone)?) };
    let date = parse_date(date).or_else(|| parse_compact(date.trim()))?;
    (!date.has_clock).then_some(DateTime { time, has_clock: true, offset, ..date })
}

/// YYYYMMDD, which may go on with HH, MM and SS.
pub fn parse_compact(digits: &str) -> Option<DateTime> {
    if ![8, 10, 12, 14].contains(&digits.len()) || !digits.bytes().all(|b| b.is_ascii_digit()) {
        return None;
    }
    let two = |at: usize| digits.get(at..at + 2).and_then(|two| two.parse().ok()).unwrap_or(0);
    let year = digits[..4].parse().ok().filter(|year| (1990..2100).contains(year))?;
    let pair = (two(4), two(6));
    let time = Time::new(two(8), two(10), two(12), 0).ok()?;
    Date::new(year, pair.0, pair.1).ok()?;
    Some(DateTime { year, pair, is_ordered: true, time, has_clock: digits.len() > 8, offset: None })
}

/// From seconds, or their thousandths, millionths or billionths, between 1973 and 2286.
pub fn unix_millisecond(number: f64) -> Option<i64> {
    let units = [1e3, 1.0, 1e-3, 1e-6].into_iter();
    units.map(|unit| number * unit).find(|ms| (1e11..1e13).contains(ms)).map(|ms| ms.round() as i64)
}

/// From a spreadsheet's day number, between 1982 and 2119, to the nearest second.
pub fn serial_millisecond(days: f64) -> Option<i64> {
    let seconds = ((days - SERIAL_AT_EPOCH) * 86_400.0).round();
    (30_000.0..80_000.0).contains(&days).then(|| seconds as i64 * 1000)
}

/// A date, which may be followed by a bare hour.
fn parse_date(text: &str) -> Option<DateTime> {
    let abbreviates = |name: &&str, word: &str| word.len() >= 3 && name.starts_with(word);
    let mut month_name = None;
    for word in text.split(|c: char| !c.is_ascii_alphabetic()).filter(|word| !word.is_empty()) {
        if let Some(index) = MONTHS.iter().position(|name| abbreviates(name, word)) {
            month_name = Some(index as i8 + 1);
        } else if !FILLERS.contains(&word) && !WEEKDAYS.iter().any(|name| abbreviates(name, word)) {
            return None;
        }
    }
    // Other separators mean that the row was split in the wrong places.
    if text.contains([';', '|', '\t'])
        || text.contains(',') && month_name.is_none() && !text.ends_with(", ")
    {
        return None;
    }
    let numbers: Vec<_> =
        text.split(|c: char| !c.is_ascii_digit()).filter(|n| !n.is_empty()).collect();
    let small = |number: &str| number.parse::<i8>().ok().filter(|_| number.len() <= 2);
    let (year, pair, is_ordered, rest) = match (month_name, &numbers[..]) {
        (Some(month), [year, day, rest @ ..]) if year.len() == 4 => {
            (year, (month, small(day)?), true, rest)
        }
        (Some(month), [day, year, rest @ ..]) => (year, (month, small(day)?), true, rest),
        (None, [year, month, day, rest @ ..]) if year.len() == 4 => {
            (year, (small(month)?, small(day)?), true, rest)
        }
        // 24-01-05 is refused, since it could also start with its year.
        (None, [a, b, year, rest @ ..]) if year.len() == 4 || text.contains(['/', '.']) => {
            (year, (small(a)?, small(b)?), false, rest)
        }
        _ => return None,
    };
    let year = match year.len() {
        2 => 2000 + year.parse::<i16>().ok()?,
        4 => year.parse().ok()?,
        _ => return None,
    };
    let time = match rest {
        [] => Time::MIN,
        [hour] => Time::new(small(hour)?, 0, 0, 0).ok()?,
        _ => return None,
    };
    Some(DateTime { year, pair, is_ordered, time, has_clock: !rest.is_empty(), offset: None })
}

/// The time of day, and the text after it.
fn parse_clock(text: &str) -> Option<(Time, &str)> {
    let end = text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len());
    let clock = &text[..end];
    let rest = text[end..].trim_start();
    let padding = if clock.find(':') == Some(1) { "0" } else { "" };
    let time: Time = format!("{padding}{clock}").parse().ok()?;
    for (suffix, hours) in [("am", 0), ("a.m.", 0), ("pm", 12), ("p.m.", 12)] {
        if let Some(rest) = rest.strip_prefix(suffix) {
            let hour = (1..=12).contains(&time.hour()).then(|| time.hour() % 12 + hours)?;
            return Some((time.with().hour(hour).build().ok()?, rest.trim_start()));
        }
    }
    Some((time, rest))
}

/// A zone's name after its offset is ignored. A name alone is refused: IST is three zones.
fn parse_offset(text: &str) -> Option<Offset> {
    let text = ["z", "utc", "gmt"].iter().find_map(|utc| text.strip_prefix(utc)).unwrap_or(text);
    let text = text.trim_start().split([' ', '[']).next()?;
    if text.is_empty() {
        return Some(Offset::UTC);
    }
    let (sign, digits) = match text.split_at_checked(1)? {
        ("+", digits) => (1, digits),
        ("-", digits) => (-1, digits),
        _ => return None,
    };
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() == 4 => digits.split_at_checked(2)?,
        None => (digits, "0"),
    };
    let minutes = minutes.parse::<u8>().ok().filter(|minutes| *minutes < 60)?;
    let seconds = 3600 * i32::from(hours.parse::<u8>().ok()?) + 60 * i32::from(minutes);
    Offset::from_seconds(sign * seconds).ok()
}
