//! The forms that C's `strtod` reads: decimal, hexadecimal and infinity.

const FRACTION_BITS: i64 = 52;

/// The power of two of the least double above zero.
const MIN_EXPONENT: i64 = -1074;

/// `strtod` reports all but the first as out of range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Range {
    Within,
    /// Rounded to a subnormal number.
    Imprecise,
    /// Became infinity or zero.
    Exceeded,
}

/// All of `text` must be the number.
pub fn read(text: &[u8]) -> Option<(f64, Range)> {
    let text = std::str::from_utf8(text).ok()?;
    let (negative, unsigned) = split_sign(text);
    let (number, exact) = match unsigned.as_bytes() {
        [b'0', b'x' | b'X', ..] => {
            let (magnitude, exact) = hexadecimal(&unsigned[2..])?;
            (if negative { -magnitude } else { magnitude }, exact)
        }
        bytes => {
            // Exactness matters only at the extremes, and there just zero and infinity are exact.
            let mut mantissa = bytes.iter().take_while(|byte| !b"eE".contains(byte));
            let exact = !mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
            (text.parse().ok().filter(|number: &f64| !number.is_nan())?, exact)
        }
    };
    let range = if exact || number.is_normal() {
        Range::Within
    } else if number.is_subnormal() {
        Range::Imprecise
    } else {
        Range::Exceeded
    };
    Some((number, range))
}

fn split_sign(text: &str) -> (bool, &str) {
    (text.starts_with('-'), text.strip_prefix(['-', '+']).unwrap_or(text))
}

/// Reads what follows `0x`, and says whether the double is exactly that.
fn hexadecimal(text: &str) -> Option<(f64, bool)> {
    let (digits, exponent) = text.split_once(['p', 'P']).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let mut exponent = binary_exponent(exponent)? - 4 * fraction.len() as i64;
    let mut mantissa = 0u64;
    for digit in whole.chars().chain(fraction.chars()) {
        let digit = u64::from(digit.to_digit(16)?);
        if mantissa >> 60 == 0 {
            mantissa = mantissa << 4 | digit;
        } else {
            // Digits this far down only break ties, so one bit can stand for them all.
            mantissa |= u64::from(digit != 0);
            exponent += 4;
        }
    }
    Some(if mantissa == 0 { (0.0, true) } else { nearest(mantissa, exponent) })
}

/// Saturates beyond what any number of digits could make up for.
fn binary_exponent(text: &str) -> Option<i64> {
    let (negative, digits) = split_sign(text);
    let magnitude = digits.chars().try_fold(0i64, |sum, digit| {
        Some((sum * 10 + i64::from(digit.to_digit(10)?)).min(1 << 48))
    })?;
    (!digits.is_empty()).then_some(if negative { -magnitude } else { magnitude })
}

/// Rounds `mantissa` times two to the `exponent`, ties to even.
fn nearest(mantissa: u64, exponent: i64) -> (f64, bool) {
    let top_bit = exponent + i64::from(mantissa.ilog2());
    if top_bit >= f64::MAX_EXP.into() {
        return (f64::INFINITY, false);
    }
    if top_bit < MIN_EXPONENT - 1 {
        return (0.0, false);
    }
    let last_bit = (top_bit - FRACTION_BITS).max(MIN_EXPONENT);
    let fixed_point = u128::from(mantissa) << (64 + exponent - last_bit);
    let kept = (fixed_point >> 64) as u64;
    let dropped = fixed_point as u64;
    let round_up = dropped > 1 << 63 || (dropped == 1 << 63 && kept % 2 == 1);
    // The mantissa's leading bit, and any carry from rounding, add to the exponent's field.
    let bits = (((last_bit - MIN_EXPONENT) as u64) << FRACTION_BITS) + kept + u64::from(round_up);
    let number = f64::from_bits(bits);
    (number, dropped == 0 && number.is_finite())
}
