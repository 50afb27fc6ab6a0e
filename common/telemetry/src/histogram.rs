//! Latencies, in buckets that every process shares so that they can be added up.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Each bucket's upper bound, inclusive. One more bucket has the rest.
pub const LATENCY_BOUNDS_US: [u64; 16] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000,
];

#[derive(Default)]
pub struct Histogram {
    counts: [AtomicU64; LATENCY_BOUNDS_US.len() + 1],
    sum_us: AtomicU64,
}

impl Histogram {
    /// For `count` things that each took `time`.
    pub fn record(&self, time: Duration, count: u64) {
        let time_us = super::micros(time);
        let bucket = LATENCY_BOUNDS_US.partition_point(|&bound| bound < time_us);
        self.counts[bucket].fetch_add(count, Relaxed);
        self.sum_us.fetch_add(time_us.wrapping_mul(count), Relaxed);
    }

    /// The count in each bucket. They are not cumulative.
    pub fn counts(&self) -> impl Iterator<Item = u64> {
        self.counts.iter().map(|count| count.load(Relaxed))
    }

    pub fn sum_us(&self) -> u64 {
        self.sum_us.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_bound() {
        let histogram = Histogram::default();
        for (time_us, count) in [(100, 2), (101, 3), (60_000_000, 1)] {
            histogram.record(Duration::from_micros(time_us), count);
        }
        let counts: Vec<_> = histogram.counts().collect();
        assert_eq!((counts[0], counts[1], counts[16]), (2, 3, 1));
        assert_eq!(histogram.sum_us(), 60_000_503);
    }
}
