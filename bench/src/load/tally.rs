//! What became of a load's commands over some period.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use hdrhistogram::Histogram;

use super::skimmer::Outcome;

const LONGEST_LATENCY_US: u64 = 600_000_000;

pub struct Tally {
    pub succeeded: u64,
    /// Of those that succeeded.
    nulls: u64,
    pub throttled: u64,
    /// With any other error, or with their connection.
    pub failed: u64,
    /// The first failure, or else the first throttling.
    pub first_error: Option<String>,
    /// Of those that succeeded.
    latencies_us: Histogram<u64>,
    started: Instant,
    pub period: Duration,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            succeeded: 0,
            nulls: 0,
            throttled: 0,
            failed: 0,
            first_error: None,
            latencies_us: Histogram::new_with_max(LONGEST_LATENCY_US, 3).expect("valid bounds"),
            started: Instant::now(),
            period: Duration::ZERO,
        }
    }
}

impl Tally {
    pub(super) fn count(&mut self, outcome: Outcome, latency: Duration) {
        match outcome {
            Outcome::Error(text) if text.starts_with(b"THROTTLED") => {
                self.throttled += 1;
                self.first_error.get_or_insert_with(|| String::from_utf8_lossy(text).into());
            }
            Outcome::Error(text) => self.fail(1, text),
            Outcome::Value | Outcome::Null => {
                self.succeeded += 1;
                self.nulls += u64::from(matches!(outcome, Outcome::Null));
                self.latencies_us.saturating_record(latency.as_micros() as u64);
            }
        }
    }

    pub(super) fn fail(&mut self, commands: u64, reason: &[u8]) {
        if self.failed == 0 {
            self.first_error = Some(String::from_utf8_lossy(reason).into());
        }
        self.failed += commands;
    }

    /// Ends the period, and begins the next.
    pub(super) fn take(&mut self) -> Self {
        let ended = std::mem::take(self);
        Self { period: self.started - ended.started, ..ended }
    }

    /// As if `later` had been part of this period.
    pub fn add(&mut self, later: &Self) {
        if self.failed == 0 && (later.failed > 0 || self.first_error.is_none()) {
            self.first_error.clone_from(&later.first_error);
        }
        self.succeeded += later.succeeded;
        self.nulls += later.nulls;
        self.throttled += later.throttled;
        self.failed += later.failed;
        self.latencies_us += &later.latencies_us;
        self.period += later.period;
    }

    /// Null replies count too, since every load reads only keys that it has written.
    pub fn errors(&self) -> u64 {
        self.throttled + self.failed + self.nulls
    }

    /// For a measurement that any error would spoil.
    pub fn flawless(self) -> Result<Self> {
        let tally = self.without_error_replies()?;
        ensure!(tally.nulls == 0, "{} reads did not find their keys", tally.nulls);
        Ok(tally)
    }

    /// [`Tally::flawless`] for a load whose replies may be null.
    pub fn without_error_replies(self) -> Result<Self> {
        if let Some(error) = &self.first_error {
            bail!("{} errors, such as: {error}", self.errors());
        }
        ensure!(self.succeeded > 0, "nothing was answered in {:.1?}", self.period);
        Ok(self)
    }

    pub fn per_second(&self, count: u64) -> f64 {
        count as f64 / self.period.as_secs_f64()
    }

    /// Successes per second.
    pub fn rate(&self) -> f64 {
        self.per_second(self.succeeded)
    }

    pub fn latency_ms(&self, quantile: f64) -> f64 {
        self.latencies_us.value_at_quantile(quantile) as f64 / 1000.0
    }

    pub fn p99_ms(&self) -> f64 {
        self.latency_ms(0.99)
    }
}
