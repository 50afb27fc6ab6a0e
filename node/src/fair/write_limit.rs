//! The ceiling on write RU. It slows writers, fairly, before RocksDB would stall them all at once.

use std::time::Duration;

use roost_proto::RequestUnits;
use roost_runtime::rate::TokenBucket;
use roost_runtime::time::Instant;

/// Below this pressure, RocksDB is keeping up. From here to 1, the ceiling falls to its floor.
const EASY_PRESSURE: f64 = 0.25;
const MIN_UNITS_PER_SECOND: f64 = 500.0;
const DEPTH: Duration = Duration::from_millis(20);

/// How far one reading moves the remembered rate.
const SMOOTHING: f64 = 0.3;

pub struct WriteLimit {
    ceiling: Option<TokenBucket>,
    /// RU per second before the pressure rose.
    easy_rate: f64,
    written: RequestUnits,
    since: Instant,
}

impl WriteLimit {
    pub fn new(now: Instant) -> Self {
        Self { ceiling: None, easy_rate: 0.0, written: RequestUnits::default(), since: now }
    }

    pub fn has_room(&mut self, now: Instant) -> bool {
        self.ceiling.as_mut().is_none_or(|ceiling| ceiling.wait(now).is_none())
    }

    pub fn charge(&mut self, cost: RequestUnits) {
        self.written += cost;
        self.ceiling.iter_mut().for_each(|ceiling| ceiling.take(cost));
    }

    /// `pressure` is 1 where RocksDB would stall writes. Returns whether anything is being written or
    /// held back.
    pub fn adjust(&mut self, pressure: f64, now: Instant) -> bool {
        let elapsed = now.saturating_duration_since(std::mem::replace(&mut self.since, now));
        let rate = std::mem::take(&mut self.written).as_f64() / elapsed.as_secs_f64().max(0.001);
        if self.ceiling.is_none() {
            self.easy_rate += (rate - self.easy_rate) * SMOOTHING;
        }
        if pressure <= EASY_PRESSURE {
            self.ceiling = None;
            return rate > 0.0;
        }
        let room = (1.0 - pressure) / (1.0 - EASY_PRESSURE);
        let ceiling = (self.easy_rate * room).max(MIN_UNITS_PER_SECOND);
        self.ceiling
            .get_or_insert_with(|| TokenBucket::new(ceiling, DEPTH, now))
            .set_rate(ceiling, now);
        true
    }
}
