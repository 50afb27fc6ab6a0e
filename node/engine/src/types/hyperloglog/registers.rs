//! Registers at a byte each, and the estimate that they give.
//!
//! The estimator is the improved one of Otmar Ertl, "New cardinality estimation algorithms for
//! HyperLogLog sketches". Its operations keep their order, so that it rounds as Redis does.

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;

pub const REGISTER_BITS: usize = 6;
pub const REGISTER_MASK: u8 = (1 << REGISTER_BITS) - 1;
pub const DENSE_BYTES: usize = REGISTERS * REGISTER_BITS / 8;

/// The bits of a hash that are left for its rank.
const RANK_BITS: usize = (u64::BITS - INDEX_BITS) as usize;

const HASH_SEED: u64 = 0xadc8_3b19;

/// Where each of four dense registers begins in their three bytes.
const SHIFTS: [u32; 4] = [0, 6, 12, 18];

/// Holds [`REGISTERS`] ranks, none above [`REGISTER_MASK`].
#[derive(Debug, PartialEq, Eq)]
pub struct Registers(pub(super) Vec<u8>);

/// An element's register, and the rank that it raises that register to.
pub fn place(element: &[u8]) -> (usize, u8) {
    let hash = murmur2::murmur64a(element, HASH_SEED);
    let zeros = (hash >> INDEX_BITS).trailing_zeros().min(RANK_BITS as u32);
    (hash as usize % REGISTERS, zeros as u8 + 1)
}

impl Registers {
    pub fn empty() -> Self {
        Self(vec![0; REGISTERS])
    }

    pub(super) fn from_dense(dense: &[u8; DENSE_BYTES]) -> Self {
        let mut registers = Self::empty();
        for (ranks, &[low, middle, high]) in
            registers.0.as_chunks_mut().0.iter_mut().zip(dense.as_chunks().0)
        {
            let packed = u32::from_le_bytes([low, middle, high, 0]);
            *ranks = SHIFTS.map(|shift| (packed >> shift) as u8 & REGISTER_MASK);
        }
        registers
    }

    pub(super) fn to_dense(&self) -> Vec<u8> {
        let mut dense = Vec::with_capacity(DENSE_BYTES);
        for ranks in self.0.chunks_exact(SHIFTS.len()) {
            let shifted = ranks.iter().zip(SHIFTS).map(|(&rank, shift)| u32::from(rank) << shift);
            dense.extend_from_slice(&shifted.sum::<u32>().to_le_bytes()[..3]);
        }
        dense
    }

    pub(super) fn nonzero(&self) -> impl Iterator<Item = (usize, u8)> {
        self.0.iter().copied().enumerate().filter(|&(_, rank)| rank > 0)
    }

    pub fn unite(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(rank, &other)| *rank = other.max(*rank));
    }

    /// An estimate that is too large to tell comes out as `i64::MIN`, as in Redis on x86-64.
    pub fn estimate(&self) -> i64 {
        let mut histogram = [0u32; 1 << REGISTER_BITS];
        self.0.iter().for_each(|&rank| histogram[usize::from(rank)] += 1);
        let histogram = histogram.map(f64::from);

        let total = REGISTERS as f64;
        let saturated = total * tau((total - histogram[RANK_BITS + 1]) / total);
        let sum = histogram[1..=RANK_BITS].iter().rfold(saturated, |sum, n| (sum + n) * 0.5);
        let sum = sum + total * sigma(histogram[0] / total);
        let estimate = (0.5 / std::f64::consts::LN_2 * total * total / sum).round();
        if estimate < i64::MAX as f64 { estimate as i64 } else { i64::MIN }
    }
}

/// Corrects for the share `x` of registers that are still zero.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let mut power = x;
    let mut weight = 0.5;
    sum_series(x, || {
        power *= power;
        weight *= 2.0;
        power * weight
    })
}

/// Corrects for registers at the highest rank; `x` is the share of the others.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let mut root = x;
    let mut weight = 1.0;
    let sum = sum_series(1.0 - x, || {
        root = root.sqrt();
        weight *= 0.5;
        -(1.0 - root) * (1.0 - root) * weight
    });
    sum / 3.0
}

/// Adds terms until one makes no difference.
fn sum_series(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
