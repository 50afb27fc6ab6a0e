//! Doubles as Redis reads and prints them.

/// Refuses NaN, surrounding spaces, and numbers too large for a double.
pub fn parse(text: &[u8]) -> Option<f64> {
    let text = std::str::from_utf8(text).ok()?;
    let number: f64 = text.parse().ok()?;
    let overflowed = number.is_infinite() && text.bytes().any(|byte| byte.is_ascii_digit());
    (!number.is_nan() && !overflowed).then_some(number)
}

pub fn format(number: f64) -> String {
    number.to_string()
}
