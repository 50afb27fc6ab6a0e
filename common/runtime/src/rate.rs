//! The rate limiter: a token bucket that can go into debt, alone or shared.

use std::time::Duration;

use parking_lot::Mutex;

use crate::time::Instant;

/// A wait ends with this many tokens in the bucket, so rounding cannot leave it empty.
const MARGIN: f64 = 0.001;

/// Work is admitted whenever the balance is above zero, whatever it costs. So one huge command puts
/// its tenant in debt instead of being refused for ever.
#[derive(Debug)]
pub struct TokenBucket {
    tokens_per_second: f64,
    /// How much of its rate it saves up while idle.
    depth: Duration,
    balance: f64,
    updated: Instant,
}

impl TokenBucket {
    /// Starts full. The rate is above zero.
    pub fn new(tokens_per_second: f64, depth: Duration, now: Instant) -> Self {
        let balance = tokens_per_second * depth.as_secs_f64();
        Self { tokens_per_second, depth, balance, updated: now }
    }

    pub fn set_rate(&mut self, tokens_per_second: f64, now: Instant) {
        self.refill(now);
        self.tokens_per_second = tokens_per_second;
    }

    /// How long until work is admitted, unless it is now.
    pub fn wait(&mut self, now: Instant) -> Option<Duration> {
        self.refill(now);
        (self.balance <= 0.0).then(|| self.time_to_earn(MARGIN - self.balance))
    }

    pub fn take(&mut self, cost: impl Into<f64>) {
        self.balance -= cost.into();
    }

    /// Replaces an estimate that was taken with the real cost.
    pub fn settle<T: Into<f64>>(&mut self, estimate: T, cost: T) {
        self.balance += estimate.into() - cost.into();
    }

    fn time_to_earn(&self, tokens: f64) -> Duration {
        Duration::from_secs_f64((tokens / self.tokens_per_second).clamp(0.0, u32::MAX.into()))
    }

    fn refill(&mut self, now: Instant) {
        let earned = (now - self.updated).as_secs_f64() * self.tokens_per_second;
        let most = self.tokens_per_second * self.depth.as_secs_f64();
        self.balance = (self.balance + earned).min(most);
        self.updated = self.updated.max(now);
    }
}

/// A bucket that several workers share. Each books its work, and pauses until that is paid for.
/// The default has no limit.
#[derive(Default)]
pub struct Pacer {
    bucket: Mutex<Option<TokenBucket>>,
    /// Debt beyond this is forgiven.
    max_pause: Option<Duration>,
}

impl Pacer {
    /// Its tokens are seconds of work. A backlog of up to `grace` needs no pause.
    pub fn for_time(grace: Duration, max_pause: Duration) -> Self {
        let bucket = TokenBucket::new(1.0, grace, Instant::now());
        Self { bucket: Mutex::new(Some(bucket)), max_pause: Some(max_pause) }
    }

    /// 0 lifts the limit.
    pub fn set_rate(&self, tokens_per_second: u64, depth: Duration) {
        let bucket = || TokenBucket::new(tokens_per_second as f64, depth, Instant::now());
        *self.bucket.lock() = (tokens_per_second > 0).then(bucket);
    }

    pub fn has_limit(&self) -> bool {
        self.bucket.lock().is_some()
    }

    /// Returns how long to pause.
    pub fn book(&self, tokens: f64, now: Instant) -> Duration {
        let Some(bucket) = &mut *self.bucket.lock() else { return Duration::ZERO };
        bucket.refill(now);
        bucket.take(tokens);
        if let Some(max_pause) = self.max_pause {
            let max_debt = max_pause.as_secs_f64() * bucket.tokens_per_second;
            bucket.balance = bucket.balance.max(-max_debt);
        }
        bucket.time_to_earn(-bucket.balance)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_huge_cost_is_admitted_and_then_paid_off() {
        let mut bucket = TokenBucket::new(100.0, SECOND, Instant::now());
        let later = Instant::now() + SECOND * 60;
        assert_eq!(bucket.wait(later), None);
        bucket.take(1);
        bucket.settle(1, 1100);
        let wait = bucket.wait(later).unwrap();
        assert_eq!(wait.as_secs(), 10, "idling saved up no more than the depth");
        assert_eq!(bucket.wait(later + wait), None);
    }

    #[test]
    fn pauses_begin_after_the_grace_and_end_at_their_limit() {
        let pacer = Pacer::for_time(SECOND * 2, SECOND * 3);
        for now in [Instant::now(), Instant::now() + SECOND * 60] {
            let pauses = [(); 7].map(|()| pacer.book(1.0, now).as_secs());
            assert_eq!(pauses, [0, 0, 1, 2, 3, 3, 3]);
        }
    }

    #[test]
    fn a_rate_of_zero_is_no_limit() {
        let pacer = Pacer::default();
        pacer.set_rate(1000, Duration::ZERO);
        assert_eq!(pacer.book(2000.0, Instant::now()), SECOND * 2);
        pacer.set_rate(0, Duration::ZERO);
        assert_eq!(pacer.book(2000.0, Instant::now()), Duration::ZERO);
    }
}
