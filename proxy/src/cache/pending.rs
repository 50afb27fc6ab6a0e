//! The fetches that are under way, so that concurrent misses make one request.
//!
//! A flight carries no reply: those who waited look in the cache again, by the usual rules. It lands
//! before its own batch waits for any other, so two pipelines never wait for each other.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use roost_runtime::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

/// A fetch may share its batch with something slow.
const MAX_WAIT: Duration = Duration::from_secs(1);

/// The misses of one batch.
pub struct Flight {
    started: Instant,
    /// Nobody waits for it after this.
    deadline: Instant,
    landed: CancellationToken,
}

impl Flight {
    pub fn new(started: Instant, ttl: Duration) -> Arc<Self> {
        let deadline = started + ttl.min(MAX_WAIT);
        Arc::new(Self { started, deadline, landed: CancellationToken::new() })
    }

    pub async fn wait(&self) {
        let _ = timeout_at(self.deadline, self.landed.cancelled()).await;
    }
}

/// By the hash of a cache key. A collision costs only a wait.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<u64, Arc<Flight>>>);

impl Flights {
    /// Returns a flight that began after `written` and is still of use, or else puts `own` there.
    pub fn join_or_lead(
        &self,
        hash: u64,
        written: Option<Instant>,
        own: &Arc<Flight>,
    ) -> Option<Arc<Flight>> {
        let mut flights = self.0.lock();
        let is_useful =
            |other: &&Arc<Flight>| Some(other.started) > written && own.started < other.deadline;
        let other = flights.get(&hash).filter(is_useful).cloned();
        if other.is_none() {
            flights.insert(hash, own.clone());
        }
        other
    }

    pub fn land(&self, own: &Arc<Flight>, hashes: &[u64]) {
        let mut flights = self.0.lock();
        for hash in hashes {
            if flights.get(hash).is_some_and(|flight| Arc::ptr_eq(flight, own)) {
                flights.remove(hash);
            }
        }
        if flights.is_empty() {
            flights.shrink_to(64);
        }
        drop(flights);
        own.landed.cancel();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fetch_is_joined_unless_it_is_too_old_for_the_joiner() {
        let start = Instant::now();
        let tick = Duration::from_millis(10);
        for (later, written, joins) in [(1, None, true), (2, Some(1), false), (5, None, false)] {
            let flights = Flights::default();
            let first = Flight::new(start, tick * 5);
            assert!(flights.join_or_lead(7, None, &first).is_none());
            let second = Flight::new(start + tick * later, tick * 5);
            let written = written.map(|ticks| start + tick * ticks);
            assert_eq!(flights.join_or_lead(7, written, &second).is_some(), joins);
            flights.land(&first, &[7]);
            assert_eq!(flights.0.lock().is_empty(), joins);
        }
    }
}
