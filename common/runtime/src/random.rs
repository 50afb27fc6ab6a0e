//! Random numbers. All but [`secret`] come from one generator for each thread, which can be seeded.

use std::ops::RangeBounds;

pub fn u16(range: impl RangeBounds<u16>) -> u16 {
    fastrand::u16(range)
}

pub fn u64(range: impl RangeBounds<u64>) -> u64 {
    fastrand::u64(range)
}

pub fn usize(range: impl RangeBounds<usize>) -> usize {
    fastrand::usize(range)
}

/// From 0 up to 1.
pub fn fraction() -> f64 {
    fastrand::f64()
}

pub fn choice<I: IntoIterator<IntoIter: ExactSizeIterator>>(items: I) -> Option<I::Item> {
    fastrand::choice(items)
}

pub fn shuffle<T>(items: &mut [T]) {
    fastrand::shuffle(items);
}

/// Bytes that nobody can guess.
pub fn secret<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}
