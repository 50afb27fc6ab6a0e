//! A token bucket that can go into debt.

use std::time::{Duration, Instant};

use crate::RequestUnits;

/// Work is admitted whenever the balance is above zero, whatever it costs. So one huge command puts
/// its tenant in debt instead of being refused for ever.
#[derive(Debug)]
pub struct Bucket {
    units_per_second: f64,
    /// How much of its rate it saves up while idle.
    depth: Duration,
    balance: f64,
    updated: Instant,
}

impl Bucket {
    /// Starts full. The rate is above zero.
    pub fn new(units_per_second: f64, depth: Duration, now: Instant) -> Self {
        Self {
            units_per_second,
            depth,
            balance: units_per_second * depth.as_secs_f64(),
            updated: now,
        }
    }

    pub fn set_rate(&mut self, units_per_second: f64, now: Instant) {
        self.refill(now);
        self.units_per_second = units_per_second;
    }

    /// How long until work is admitted, unless it is now.
    pub fn wait(&mut self, now: Instant) -> Option<Duration> {
        self.refill(now);
        let seconds = (RequestUnits(1).as_f64() - self.balance) / self.units_per_second;
        (self.balance <= 0.0).then(|| Duration::from_secs_f64(seconds.min(u32::MAX.into())))
    }

    pub fn take(&mut self, cost: RequestUnits) {
        self.balance -= cost.as_f64();
    }

    /// Replaces an estimate that was taken with the real cost.
    pub fn settle(&mut self, estimate: RequestUnits, cost: RequestUnits) {
        self.balance += estimate.as_f64() - cost.as_f64();
    }

    fn refill(&mut self, now: Instant) {
        let earned =
            now.saturating_duration_since(self.updated).as_secs_f64() * self.units_per_second;
        self.balance =
            (self.balance + earned).min(self.units_per_second * self.depth.as_secs_f64());
        self.updated = self.updated.max(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_huge_command_is_admitted_and_then_paid_off() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let mut bucket = Bucket::new(100.0, second, start);
        assert_eq!(bucket.wait(start + second * 60), None);
        bucket.take(RequestUnits::ONE);
        bucket.settle(RequestUnits::ONE, RequestUnits::whole(1100));
        let wait = bucket.wait(start + second * 60).unwrap();
        assert_eq!(wait.as_secs(), 10, "idling saved up no more than the depth");
        assert_eq!(bucket.wait(start + second * 60 + wait), None);
    }
}
