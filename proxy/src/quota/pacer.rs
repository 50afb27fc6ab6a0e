//! Slows down work that costs the proxy time but no request units.

use std::time::Duration;

use parking_lot::Mutex;
use roost_runtime::time::Instant;

const MAX_BACKLOG: Duration = Duration::from_secs(5);

/// A timetable that several connections share. Each pauses after its work, so one that does little
/// gets its reply at once even while others flood.
#[derive(Default)]
pub struct Pacer(Mutex<Option<Instant>>);

impl Pacer {
    /// Books `time`, and returns how long to pause. A backlog of up to `grace` needs no pause.
    pub fn book(&self, time: Duration, grace: Duration, now: Instant) -> Duration {
        let mut booked_until = self.0.lock();
        let backlog = booked_until.map_or(Duration::ZERO, |until| until - now);
        let backlog = backlog.saturating_add(time).min(MAX_BACKLOG + grace);
        *booked_until = Some(now + backlog);
        backlog.saturating_sub(grace)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_begin_after_the_grace_and_idling_saves_up_nothing() {
        let pacer = Pacer::default();
        let start = Instant::now();
        let second = Duration::from_secs(1);
        for now in [start, start + second * 60] {
            let pauses = [(); 4].map(|()| pacer.book(second, second * 2, now).as_secs());
            assert_eq!(pauses, [0, 0, 1, 2]);
        }
    }
}
