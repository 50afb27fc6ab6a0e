//! What a tenant uses on this proxy, and what it would use if nothing held it back.
//!
//! A client that waits for its replies asks for no more than it gets, so counting requests says
//! little. The time for which it was held does: if that was half of the time, it wants double.

use std::collections::VecDeque;
use std::time::Duration;

use roost_proto::RequestUnits;
use roost_runtime::time::Instant;

const WINDOW: Duration = Duration::from_secs(1);
const SAMPLE_GAP: Duration = Duration::from_millis(100);

/// Held for this part of the time, a tenant is saturated even if nothing has run.
const SATURATED: f64 = 0.9;

/// In thousandths of an RU per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    pub used: u64,
    pub demand: u64,
}

#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    used: RequestUnits,
    refused: RequestUnits,
    held: Duration,
}

/// Its totals only rise, so any number of readers see the same rates.
#[derive(Default)]
pub struct Demand {
    refused: RequestUnits,
    /// The time for which any command was held, up to `held_until`.
    held: Duration,
    held_until: Option<Instant>,
    samples: VecDeque<Sample>,
}

impl Demand {
    pub fn note_held(&mut self, from: Instant, until: Instant) {
        let from = self.held_until.map_or(from, |counted| counted.max(from));
        self.held += until.saturating_duration_since(from);
        self.held_until = self.held_until.max(Some(until));
    }

    pub fn note_refused(&mut self, estimate: RequestUnits) {
        self.refused += estimate;
    }

    /// Forgets the quiet time before a burst, which would hide part of its rate.
    pub fn restart(&mut self, used: RequestUnits, now: Instant) {
        self.samples = [self.sample(used, now)].into();
    }

    fn sample(&self, used: RequestUnits, at: Instant) -> Sample {
        let ahead = self.held_until.map_or(Duration::ZERO, |until| until - at);
        Sample { at, used, refused: self.refused, held: self.held.saturating_sub(ahead) }
    }

    pub fn rates(
        &mut self,
        used: RequestUnits,
        quota: Option<RequestUnits>,
        now: Instant,
    ) -> Rates {
        let new = self.sample(used, now);
        if self.samples.back().is_none_or(|last| now - last.at >= SAMPLE_GAP) {
            self.samples.push_back(new);
        }
        while self.samples.get(1).is_some_and(|second| now - second.at >= WINDOW) {
            self.samples.pop_front();
        }
        let old = self.samples[0];
        let seconds = (now - old.at).max(SAMPLE_GAP).as_secs_f64();
        let rate =
            |new: RequestUnits, old: RequestUnits| new.0.saturating_sub(old.0) as f64 / seconds;
        let used = rate(new.used, old.used);
        let refused = rate(new.refused, old.refused);
        let held = new.held.saturating_sub(old.held).as_secs_f64() / seconds;
        let demand = quota.map_or(used, |quota| {
            let most = (quota.0 as f64 * roost_proto::SATURATED_DEMAND).max(used);
            if held >= SATURATED { most } else { (used / (1.0 - held) + refused).min(most) }
        });
        Rates { used: used as u64, demand: demand as u64 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn demand_follows_the_time_held_and_reading_it_changes_nothing() {
        let start = Instant::now();
        let quota = Some(RequestUnits(1000));
        for (held_ms, used, expected) in [(0, 100, 100), (500, 100, 200), (1000, 0, 2000)] {
            let mut demand = Demand::default();
            demand.restart(RequestUnits(0), start);
            for _connection in 0..3 {
                demand.note_held(start, start + Duration::from_millis(held_ms));
            }
            for _meta_member in 0..3 {
                let rates = demand.rates(RequestUnits(used), quota, start + WINDOW);
                assert_eq!(rates, Rates { used, demand: expected });
            }
            assert_eq!(demand.rates(RequestUnits(used), quota, start + WINDOW * 2).demand, 0);
        }
    }
}
