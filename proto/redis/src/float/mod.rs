//! Doubles as Redis reads and prints them.
//!
//! Redis reads with C's `strtod`, but its commands differ in what they forgive. None takes NaN.

mod grisu;
mod strtod;

use strtod::Range;

/// An ordinary argument, such as a score. Refuses the empty text, surrounding spaces, and numbers
/// too large for a double or so small that they would become zero.
pub fn parse(text: &[u8]) -> Option<f64> {
    let (number, range) = strtod::read(text)?;
    (range != Range::Exceeded).then_some(number)
}

/// An end of a score range. It may be empty, which is zero, start with spaces, and end at a NUL.
/// Numbers out of range become infinity or zero.
pub fn parse_bound(text: &[u8]) -> Option<f64> {
    read_c_string(text).map(|(number, _)| number)
}

/// An element that SORT compares as a number: [`parse_bound`]'s forms, but only within range.
pub fn parse_sort_key(text: &[u8]) -> Option<f64> {
    let (number, range) = read_c_string(text)?;
    (range == Range::Within).then_some(number)
}

fn read_c_string(text: &[u8]) -> Option<(f64, Range)> {
    let text = crate::c_string::until_nul(text);
    if text.is_empty() {
        return Some((0.0, Range::Within));
    }
    let start = text.iter().position(|byte| !b" \t\n\x0b\x0c\r".contains(byte))?;
    strtod::read(&text[start..])
}

/// The integer that is printed in its place, if there is one.
#[inline]
pub fn as_integer(number: f64) -> Option<i64> {
    const MAX_PLAIN_INTEGER: u64 = 1 << 62;
    let integer = number as i64;
    let is_same = (integer as f64).to_bits() == number.to_bits();
    (is_same && integer.unsigned_abs() <= MAX_PLAIN_INTEGER).then_some(integer)
}

/// Text that reads back as the same number, with the digits and the notation that Redis picks.
pub fn format(number: f64) -> String {
    let sign = if number.is_sign_negative() { "-" } else { "" };
    let magnitude = number.abs();
    if number.is_nan() {
        "nan".into()
    } else if number.is_infinite() {
        [sign, "inf"].concat()
    } else if let Some(integer) = as_integer(magnitude) {
        [sign, itoa::Buffer::new().format(integer)].concat()
    } else {
        let (digits, exponent) = grisu::decimal(magnitude);
        lay_out(sign, itoa::Buffer::new().format(digits), exponent)
    }
}

/// Writes `digits` times ten to the `exponent`.
fn lay_out(sign: &str, digits: &str, exponent: i32) -> String {
    let zeros = |count: i32| "0".repeat(count.unsigned_abs() as usize);
    let before_point = digits.len() as i32 + exponent;
    let scientific_exponent = before_point - 1;
    if (0..8).contains(&exponent) {
        [sign, digits, &zeros(exponent)].concat()
    } else if exponent >= 0 || (exponent < -6 && scientific_exponent.abs() > 3) {
        let (first, rest) = digits.split_at(1);
        let point = if rest.is_empty() { "" } else { "." };
        format!("{sign}{first}{point}{rest}e{scientific_exponent:+}")
    } else if before_point > 0 {
        let (whole, fraction) = digits.split_at(before_point as usize);
        [sign, whole, ".", fraction].concat()
    } else {
        [sign, "0.", &zeros(before_point), digits].concat()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn prints_what_redis_prints() {
        for (number, text) in [
            (-0.0, "-0"),
            (f64::NEG_INFINITY, "-inf"),
            (1e18, "1000000000000000000"),
            (4_611_686_018_427_387_904.0, "4611686018427387904"),
            (4_611_686_018_427_388_928.0, "4611686018427389000"),
            (1e19, "1e+19"),
            (1e23, "99999999999999990000000"),
            (0.1 + 0.2, "0.30000000000000004"),
            (-0.00001, "-0.00001"),
            (1e-7, "1e-7"),
            (123_456_789.123_456_79, "1.2345678912345679e+8"),
            (5e-324, "5e-324"),
            (f64::MAX, "1.7976931348623157e+308"),
        ] {
            assert_eq!(format(number), text);
        }
    }

    #[test]
    fn each_use_forgives_what_redis_forgives() {
        let infinity = Some(f64::INFINITY);
        for (text, argument, bound, sort_key) in [
            ("+1.e1", Some(10.0), Some(10.0), Some(10.0)),
            ("InFiNiTy", infinity, infinity, infinity),
            ("-0X.8p2", Some(-2.0), Some(-2.0), Some(-2.0)),
            ("", None, Some(0.0), Some(0.0)),
            ("\x0b 1", None, Some(1.0), Some(1.0)),
            ("1\0x", None, Some(1.0), Some(1.0)),
            ("1e999", None, infinity, None),
            ("0x1p1024", None, infinity, None),
            ("1e-999", None, Some(0.0), None),
            ("0x1p-1075", None, Some(0.0), None),
            ("0e-999", Some(0.0), Some(0.0), Some(0.0)),
            ("4e-324", Some(5e-324), Some(5e-324), None),
            ("0x1p-1074", Some(5e-324), Some(5e-324), Some(5e-324)),
        ] {
            let bytes = text.as_bytes();
            let parsed = (parse(bytes), parse_bound(bytes), parse_sort_key(bytes));
            assert_eq!(parsed, (argument, bound, sort_key), "{text:?}");
        }
        for text in [" ", "1 ", "nan", "-nan(1)", "0x", "0x.", "0x1p", "0x1.2.3", "1e", "--1", "."]
        {
            assert_eq!(parse_bound(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn long_hexadecimal_numbers_round_to_even() {
        for (text, number) in [
            ("0x1.00000000000008", 1.0),
            ("0x1.000000000000080000000001", 1.0 + f64::EPSILON),
            ("0x1.00000000000018", 1.0 + 2.0 * f64::EPSILON),
            ("0x1ffffffffffffffffff", 2f64.powi(73)),
            ("0x0p99999999999999999999", 0.0),
        ] {
            assert_eq!(parse(text.as_bytes()), Some(number), "{text}");
        }
    }

    proptest! {
        #[test]
        fn every_number_reads_back_from_decimal_and_hexadecimal(bits in 0..f64::MAX.to_bits()) {
            let number = f64::from_bits(bits);
            prop_assert_eq!(parse(format(number).as_bytes()), Some(number));

            let exponent = (bits >> 52) as i32;
            let fraction = bits & ((1 << 52) - 1);
            let text = format!("0x{}.{fraction:013x}p{}", exponent.min(1), exponent.max(1) - 1023);
            prop_assert_eq!(parse(text.as_bytes()), Some(number));
        }
    }
}
