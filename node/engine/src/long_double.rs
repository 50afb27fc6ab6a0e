//! The 80-bit floats that Redis on x86-64 uses for INCRBYFLOAT and HINCRBYFLOAT.
//!
//! Their extra precision is what makes 0.1 + 0.2 print as 0.3. They are emulated, so that every
//! machine gives the same digits.

use std::num::IntErrorKind;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use crate::error::{Error, Result};

/// Redis reads no longer text as a number, and the largest number prints within it.
pub const MAX_TEXT_BYTES: usize = 5 * 1024 - 1;

const DECIMALS: usize = 17;

/// No significand within [`MAX_TEXT_BYTES`] can bring a larger exponent back into range.
const MAX_EXPONENT: i32 = 100_000;

/// Never NaN.
#[derive(Clone, Copy, Debug)]
pub struct LongDouble(X87DoubleExtended);

/// Reads what C's `strtold` reads, but not NaN, spaces, or a number that overflows or rounds to 0.
pub fn parse(text: &[u8]) -> Option<LongDouble> {
    if text.len() > MAX_TEXT_BYTES {
        return None;
    }
    let text = std::str::from_utf8(text).ok()?.to_ascii_lowercase();
    let magnitude = match text.strip_prefix(['+', '-']).unwrap_or(&text) {
        "inf" | "infinity" => X87DoubleExtended::INFINITY,
        digits => parse_finite(digits)?,
    };
    Some(LongDouble(if text.starts_with('-') { -magnitude } else { magnitude }))
}

fn parse_finite(text: &str) -> Option<X87DoubleExtended> {
    if !text.starts_with(|first: char| first.is_ascii_digit() || first == '.') {
        return None;
    }
    // The library and C disagree on missing exponents, so it always gets a well-formed one.
    let marker = if text.starts_with("0x") { 'p' } else { 'e' };
    let (significand, exponent) = text.split_once(marker).unwrap_or((text, "0"));
    let all_digits = exponent.bytes().skip(1).all(|byte| byte.is_ascii_digit());
    let exponent = match exponent.parse::<i32>().map_err(|error| *error.kind()) {
        Ok(exponent) => exponent.clamp(-MAX_EXPONENT, MAX_EXPONENT),
        Err(IntErrorKind::PosOverflow | IntErrorKind::NegOverflow) if all_digits => MAX_EXPONENT,
        Err(_) => return None,
    };
    let text = format!("{significand}{marker}{exponent}");
    let parsed = X87DoubleExtended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let vanished = parsed.value.is_zero() && parsed.status != Status::OK;
    (parsed.value.is_finite() && !vanished).then_some(parsed.value)
}

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// Fails with Redis's error unless the sum is finite.
    pub fn add(self, increment: Self) -> Result<Self> {
        let sum = Self((self.0 + increment.0).value);
        let not_finite = Error::new("ERR increment would produce NaN or Infinity");
        if sum.is_finite() { Ok(sum) } else { Err(not_finite) }
    }

    /// Saturates.
    pub fn thousandths_rounded_up(self) -> i64 {
        let thousandths = (self.0 * X87DoubleExtended::from_u128(1000).value).value;
        thousandths.to_i128_r(64, Round::TowardPositive, &mut false).value as i64
    }

    /// C's `%.17Lf` of a finite number, without trailing zeros or the sign of a zero.
    pub fn format(self) -> String {
        // The magnitude is `significand / 2^shift`.
        let shift = 63 - self.0.ilogb().max(X87DoubleExtended::MIN_EXP);
        let significand = self.0.to_bits() as u64;
        if shift <= 0 {
            // A whole number of up to 4,933 digits; the library prints them all if it has room.
            return format!("{:MAX_TEXT_BYTES$.MAX_TEXT_BYTES$}", self.0);
        }
        let one = 10u128.pow(DECIMALS as u32);
        let scaled = shift_right_to_even(u128::from(significand) * one, shift.min(127) as u32);
        let sign = if self.0.is_negative() && scaled > 0 { "-" } else { "" };
        let text = format!("{sign}{}.{:0DECIMALS$}", scaled / one, scaled % one);
        text.trim_end_matches('0').trim_end_matches('.').to_owned()
    }
}

/// Divides by `2^shift`, rounding a tie to the even result.
fn shift_right_to_even(number: u128, shift: u32) -> u128 {
    let is_odd = (number >> shift) & 1;
    (number + (1 << (shift - 1)) - 1 + is_odd) >> shift
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn sum(first: &str, second: &str) -> Result<String> {
        let number = |text: &str| parse(text.as_bytes()).ok_or(Error::NOT_A_FLOAT);
        Ok(number(first)?.add(number(second)?)?.format())
    }

    #[test]
    fn sums_print_as_in_redis() {
        for (first, second, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "0.1", "10.6"),
            ("5.0e3", "2.0E2", "5200"),
            ("1000", "0.1", "1000.09999999999999998"),
            ("-0", "-1e-30", "0"),
            ("0x10", "+0x.8p1", "17"),
            ("-.5", "1e-4940", "-0.5"),
            ("0x1p-18", "0e99999999999", "0.00000381469726562"),
            ("18446744073709551615", "0", "18446744073709551615"),
            ("-1e30", "1", "-1000000000000000000024696061952"),
            ("1e20", "0", "100000000000000000000"),
        ] {
            assert_eq!(sum(first, second).as_deref(), Ok(expected), "{first} + {second}");
        }
    }

    #[test]
    fn the_largest_number_prints_in_full_and_cannot_grow() {
        let largest = sum("1.1e4932", "0").unwrap();
        assert_eq!(largest.len(), 4933);
        assert!(sum(&largest, &largest).is_err());
        assert!(!parse(b"-Infinity").unwrap().is_finite());
    }

    #[test]
    fn refuses_what_redis_refuses() {
        let too_long = "0".repeat(MAX_TEXT_BYTES + 1);
        let malformed = ["", " 1", "1 ", "1\0", ".", "1e", "1e+", "--1", "0x", "0x1p", "nan"];
        let out_of_range = ["1e5000", "1e-5000", "0x1p99999999999", "0x1p-99999", &too_long];
        for text in malformed.into_iter().chain(out_of_range) {
            assert!(parse(text.as_bytes()).is_none(), "{text:?}");
        }
    }

    proptest! {
        #[test]
        fn doubles_print_as_the_standard_library_prints_them(
            significand in -(1i64 << 53)..1 << 53,
            exponent in -130..130,
        ) {
            let exact = format!("{:.200}", significand as f64 * 2f64.powi(exponent));
            let rounded = format!("{:.17}", exact.parse::<f64>().unwrap());
            let expected = rounded.trim_end_matches('0').trim_end_matches('.');
            prop_assert_eq!(sum(&exact, "0").unwrap(), if expected == "-0" { "0" } else { expected });
        }
    }
}
