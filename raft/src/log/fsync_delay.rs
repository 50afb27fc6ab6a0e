//! Decides whether the log delays its next fsync, for the writers that it has just answered.
//!
//! Clients that each wait for their reply tend to fall into two sets, one of which comes back during
//! the other's fsync. Each write then waits for two. Where an fsync takes longer than the clients do to
//! come back, a short wait joins the sets. Where it does not help, it is tried less and less often.

use std::time::Duration;

use roost_runtime::time::Instant;

/// The most fsyncs between two tries.
const MAX_SKIPS: u32 = 256;

/// One fsync that stalls says little about the next.
const LONGEST_FSYNC: Duration = Duration::from_millis(10);

/// A shorter wait cannot be timed.
const SHORTEST_WAIT: Duration = Duration::from_micros(200);

/// Wait until this many bytes are queued, but no longer than until the deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    pub bytes: usize,
    pub deadline: Instant,
}

#[derive(Clone, Copy, Default)]
pub struct Load {
    pub writes: usize,
    pub bytes: usize,
}

#[derive(Default)]
pub struct FsyncDelay {
    /// A moving average.
    fsync_time: Duration,
    /// How many fsyncs go undelayed after a wait that did not help, and how many of those are left.
    skips: u32,
    skips_left: u32,
}

impl FsyncDelay {
    /// `written` has just become durable, and `queued` came meanwhile.
    pub fn after_fsync(
        &mut self,
        time: Duration,
        written: Load,
        queued: Load,
        now: Instant,
    ) -> Option<Wait> {
        self.fsync_time = (self.fsync_time * 7 + time.min(LONGEST_FSYNC)) / 8;
        let longest = self.fsync_time / 2;
        let is_alone = written.writes + queued.writes < 2;
        if is_alone || longest < SHORTEST_WAIT {
            return None;
        }
        if self.skips_left > 0 {
            self.skips_left -= 1;
            return None;
        }
        Some(Wait { bytes: queued.bytes + written.bytes * 7 / 8, deadline: now + longest })
    }

    pub fn end_wait(&mut self, helped: bool) {
        self.skips = if helped { self.skips / 2 } else { (self.skips * 2 + 1).min(MAX_SKIPS) };
        self.skips_left = if helped { 0 } else { self.skips };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOW: Duration = Duration::from_millis(2);
    const GROUP: Load = Load { writes: 1, bytes: 800 };

    /// Of a thousand fsyncs, those that are followed by a wait.
    fn waits(fsync_time: Duration, queued: Load, helps: bool) -> Vec<Wait> {
        let mut delay = FsyncDelay { fsync_time, ..FsyncDelay::default() };
        let now = Instant::now();
        let step = |_| {
            let wait = delay.after_fsync(fsync_time, GROUP, queued, now)?;
            assert_eq!(wait.deadline, now + fsync_time / 2);
            delay.end_wait(helps);
            Some(wait)
        };
        (0..1000).filter_map(step).collect()
    }

    #[test]
    fn on_a_slow_disk_it_waits_for_most_of_those_that_it_has_answered() {
        let waits = waits(SLOW, GROUP, true);
        assert_eq!((waits.len(), waits[0].bytes), (1000, 1500));
    }

    #[test]
    fn a_lone_writer_and_a_fast_disk_never_wait() {
        assert!(waits(SLOW, Load::default(), true).is_empty());
        assert!(waits(Duration::from_micros(100), GROUP, true).is_empty());
    }

    #[test]
    fn writers_that_do_not_come_back_are_seldom_waited_for() {
        assert!((5..15).contains(&waits(SLOW, GROUP, false).len()));
    }
}
