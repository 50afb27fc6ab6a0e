//! Sizes, times and addresses, as people write and read them.

use std::time::{Duration, UNIX_EPOCH};

use bytesize::ByteSize;

/// A setting that `none` removes.
#[derive(Clone, Debug)]
pub struct OrNone<T>(pub Option<T>);

pub fn or_none<T>(
    parse: fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<OrNone<T>, String> + Clone {
    move |text| (text != "none").then(|| parse(text)).transpose().map(OrNone)
}

/// Needs a unit, since someone who writes `20` seldom means 20 bytes.
pub fn size(text: &str) -> Result<u64, String> {
    if text.parse::<f64>().is_ok_and(|number| number.is_normal() && number > 0.0) {
        return Err(format!("a size needs a unit, such as {text}GiB, {text}MiB or {text}B"));
    }
    text.parse()
        .map(|size: ByteSize| size.as_u64())
        .map_err(|_| "expected a size such as 256MiB".into())
}

pub fn show_time(since_1970_ms: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(since_1970_ms)).to_string()
}

pub fn address(text: &str) -> Result<String, String> {
    let is_valid = text.rsplit_once(':').is_some_and(|(host, port)| {
        !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok()
    });
    is_valid.then(|| text.into()).ok_or_else(|| "expected HOST:PORT".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text)
        .map_err(|_| "expected a duration such as 500ms, 30s or 5m".into())
}

pub fn milliseconds(text: &str) -> Result<u64, String> {
    duration(text)?.as_millis().try_into().map_err(|_| "that is too long".into())
}

pub fn number<T: std::str::FromStr>(text: &str) -> Result<T, String> {
    text.parse().map_err(|_| "expected a whole number".into())
}

pub fn show_size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

pub fn show_milliseconds(milliseconds: u64) -> String {
    humantime::format_duration(Duration::from_millis(milliseconds)).to_string()
}

/// To the second, and in at most two units.
pub fn show_age(milliseconds: u64) -> String {
    let exact = show_milliseconds(milliseconds / 1000 * 1000);
    exact.split(' ').take(2).collect::<Vec<_>>().join(" ")
}
