//! How far the tenant is behind, from the offsets that the source was seen to have.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Status;

const CAUGHT_UP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Lag {
    /// The offsets that have not been applied, oldest first, each with when it was first seen.
    ahead: VecDeque<(u64, Instant)>,
    /// Until an offset has been applied, the age of the oldest one may understate the lag.
    has_reached_one: bool,
}

impl Lag {
    pub fn see(&mut self, offset: u64, now: Instant) {
        if self.ahead.back().is_none_or(|latest| latest.0 < offset) {
            self.ahead.push_back((offset, now));
        }
    }

    pub fn status(&mut self, applied: u64, now: Instant) -> Status {
        while self.ahead.pop_front_if(|oldest| oldest.0 <= applied).is_some() {
            self.has_reached_one = true;
        }
        let lag_bytes = self.ahead.back().map_or(0, |latest| latest.0 - applied);
        let lag = self.ahead.front().map_or(Duration::ZERO, |oldest| now - oldest.1);
        let lag_ms = lag.as_millis() as u64;
        match self.has_reached_one && lag < CAUGHT_UP {
            true => Status::CaughtUp { lag_bytes, lag_ms },
            false => Status::Behind { lag_bytes, lag_ms },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lag_is_the_age_of_the_oldest_write_that_is_not_applied() {
        let mut lag = Lag::default();
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        lag.see(100, at(0));
        assert_eq!(lag.status(0, at(0)), Status::Behind { lag_bytes: 100, lag_ms: 0 });
        lag.see(200, at(1000));
        lag.see(300, at(2500));
        assert_eq!(lag.status(150, at(3000)), Status::Behind { lag_bytes: 150, lag_ms: 2000 });
        assert_eq!(lag.status(200, at(3000)), Status::CaughtUp { lag_bytes: 100, lag_ms: 500 });
    }
}
