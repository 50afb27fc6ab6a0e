//! Grisu2, from Florian Loitsch's "Printing Floating-Point Numbers Quickly and Accurately with
//! Integers".
//!
//! Its digits always read back exactly, but now and then they are not the shortest or the nearest.
//! Redis prints them, so the better algorithms in the standard library would disagree with it.

use std::f64::consts::LOG10_2;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

const LEAST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;

/// A scaled number has between 32 and 60 bits after the point.
const SCALED_EXPONENTS: RangeInclusive<i32> = -60..=-32;

static POWERS: LazyLock<Vec<Binary>> = LazyLock::new(|| {
    (LEAST_POWER..-LEAST_POWER).step_by(POWER_STEP as usize).map(power_of_ten).collect()
});

/// `mantissa` times two to the `exponent`.
#[derive(Clone, Copy)]
struct Binary {
    mantissa: u64,
    exponent: i32,
}

/// A positive, finite number as digits and the power of ten to multiply them by.
pub fn decimal(number: f64) -> (u64, i32) {
    let biased = (number.to_bits() >> 52) as i32;
    let fraction = number.to_bits() & ((1 << 52) - 1);
    let mantissa = if biased == 0 { fraction } else { fraction | 1 << 52 };

    // In quarters of the last bit: halfway to each neighbour. Below a power of two they are closer.
    let middle = mantissa << 2;
    let low = middle - if fraction == 0 { 1 } else { 2 };
    let high = middle + 2;
    let shift = high.leading_zeros();
    let exponent = biased.max(1) - 1077 - shift as i32;

    let (power, scale) = scale_for(exponent);
    let scaled =
        |mantissa: u64| round_to_64(u128::from(mantissa << shift) * u128::from(scale.mantissa));
    let point = (exponent + scale.exponent + 64).unsigned_abs();
    // Scaling may be off by one, so the interval shrinks by as much.
    let (digits, last_place) = shortest(scaled(low) + 1, scaled(middle), scaled(high) - 1, point);
    (digits, last_place - power)
}

/// Where two powers would do, the choice shows in the digits, so this starts where Redis does.
fn scale_for(exponent: i32) -> (i32, Binary) {
    let estimate = (f64::from(-exponent - 87) * LOG10_2) as i32;
    let mut index = (estimate - LEAST_POWER) / POWER_STEP;
    loop {
        let scale = POWERS[index as usize];
        let scaled = exponent + scale.exponent + 64;
        if SCALED_EXPONENTS.contains(&scaled) {
            return (LEAST_POWER + index * POWER_STEP, scale);
        }
        index += if scaled < *SCALED_EXPONENTS.start() { 1 } else { -1 };
    }
}

/// The fewest digits between `low` and `high`, and the power of ten of the last one. All three
/// numbers have `point` bits after the point.
fn shortest(low: u64, middle: u64, high: u64, point: u32) -> (u64, i32) {
    let (mut width, mut above_middle) = (u128::from(high - low), u128::from(high - middle));
    let mut rest = u128::from(high);
    let mut place = (high >> point).ilog10() as i32;
    let mut unit = 10u128.pow(place as u32) << point;
    let mut digits = 0;
    loop {
        digits = digits * 10 + (rest / unit) as u64;
        rest %= unit;
        if rest < width || (rest == width && place >= 0) {
            break;
        }
        if place > 0 {
            unit /= 10;
        } else {
            rest *= 10;
            width *= 10;
            above_middle *= 10;
        }
        place -= 1;
    }
    // The digits are `high`'s, cut short. Step down while that comes nearer to the number itself.
    while rest + unit <= width && (rest + unit).abs_diff(above_middle) < rest.abs_diff(above_middle)
    {
        digits -= 1;
        rest += unit;
    }
    (digits, place)
}

/// Works in 124 bits, so the errors of the steps stay far below the 64 that are kept.
fn power_of_ten(power: i32) -> Binary {
    let mut mantissa = 1u128 << 123;
    let mut exponent = -123;
    for _ in 0..power.abs() {
        mantissa = if power > 0 { mantissa * 10 } else { mantissa / 10 };
        let spare_bits = mantissa.leading_zeros();
        mantissa = mantissa << spare_bits >> 4;
        exponent += 4 - spare_bits as i32;
    }
    Binary { mantissa: round_to_64(mantissa << 4), exponent: exponent + 60 }
}

fn round_to_64(wide: u128) -> u64 {
    ((wide + (1 << 63)) >> 64) as u64
}
