//! The work of one command, with all the commands inside it, for its price and its limits.
//!
//! An element stands for about 150 ns of CPU. The layers that commands share count them: records,
//! trees, members and replies. A handler counts only what it computes by itself.
//!
//! Invariant: undoing a command undoes nothing here.

#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};
use roost_redis::limits::{MAX_COMMAND_SECONDS, MAX_ELEMENTS, MAX_READ_BYTES, MAX_SCRIPT_SECONDS};
use roost_redis::{Reply, glob};

use crate::Effects;
use crate::error::{Error, Result};

/// What each operation on the store counts for, in elements.
pub const LOOKUP: usize = 10;
pub const SEEK: usize = 20;
pub const NEXT_RECORD: usize = 2;
pub const WRITE: usize = 4;

/// How many of each make one element.
pub const COPIED_BYTES: usize = 512;
pub const HASHED_BYTES: usize = 128;
pub const COMPARISONS: usize = 8;
const GLOB_STEPS: u64 = 32;

/// A command with fewer never reads the clock.
const ELEMENTS_PER_CLOCK_READ: u64 = 256;

const MAX_TIME: Duration = Duration::from_secs(MAX_COMMAND_SECONDS);
const MAX_SCRIPT_TIME: Duration = Duration::from_secs(MAX_SCRIPT_SECONDS);

#[derive(Default)]
pub struct Meter {
    /// Read or reserved, and maybe still in memory. Only these have a limit.
    held_bytes: Cell<usize>,
    /// Read and dropped at once.
    passed_bytes: Cell<usize>,
    elements: Cell<u64>,
    started: Cell<Option<Instant>>,
    is_late: Cell<bool>,
    script_cpu_time: Duration,
    script_wall_time: Duration,
    earliest_deadline_ms: Cell<Option<u64>>,
    was_full: Cell<bool>,
}

impl Meter {
    pub fn check(&self) -> Result<()> {
        if self.elements.get() > MAX_ELEMENTS || self.is_late.get() {
            Err(Error::WORKS_TOO_MUCH)
        } else if self.script_wall_time >= MAX_SCRIPT_TIME {
            Err(Error::SCRIPT_TOO_SLOW)
        } else {
            Ok(())
        }
    }

    #[inline]
    pub fn visit(&self, elements: usize) {
        let before = self.elements.get();
        let after = before.saturating_add(elements as u64);
        self.elements.set(after);
        if before / ELEMENTS_PER_CLOCK_READ != after / ELEMENTS_PER_CLOCK_READ {
            self.read_clock();
        }
    }

    /// Comes before a sort, which cannot be stopped half way.
    pub fn allow_sort(&self, len: usize) -> Result<()> {
        self.visit(len * len.max(1).ilog2() as usize / COMPARISONS);
        self.check()
    }

    /// Matches a client's pattern. Running out of elements gives `false`, and fails the command.
    pub fn matches(&self, pattern: &[u8], text: &[u8]) -> bool {
        let steps = MAX_ELEMENTS.saturating_sub(self.elements.get()) * GLOB_STEPS;
        let mut steps_left = steps;
        let is_match = steps > 0
            && !self.is_late.get()
            && glob::matches_within(pattern, text, &mut steps_left) == Some(true);
        self.visit(1 + ((steps - steps_left) / GLOB_STEPS) as usize);
        is_match
    }

    pub fn hold(&self, bytes: usize) {
        self.held_bytes.update(|held| held.saturating_add(bytes));
    }

    pub fn pass(&self, bytes: usize) {
        self.passed_bytes.update(|passed| passed.saturating_add(bytes));
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes.get()
    }

    /// What was read since [`Meter::held_bytes`] gave `held_bytes` has been dropped.
    pub fn release_to(&self, held_bytes: usize) {
        self.pass(self.held_bytes.replace(held_bytes) - held_bytes);
    }

    pub fn see_deadline(&self, deadline_ms: Option<u64>) {
        self.earliest_deadline_ms.update(|earliest| earliest.into_iter().chain(deadline_ms).min());
    }

    pub fn note_full(&self) {
        self.was_full.set(true);
    }

    pub fn script_time_left(&self) -> Duration {
        MAX_SCRIPT_TIME.saturating_sub(self.script_wall_time)
    }

    pub fn add_script_time(&mut self, wall_time: Duration, cpu_time: Duration) {
        self.script_wall_time += wall_time;
        self.script_cpu_time += cpu_time;
    }

    pub fn report(&self, effects: &mut Effects) {
        // A reservation that was refused was never read.
        let held_bytes = self.held_bytes.get().min(MAX_READ_BYTES);
        effects.read_bytes = held_bytes + self.passed_bytes.get();
        effects.elements = self.elements.get();
        effects.script_time = self.script_cpu_time;
        effects.earliest_deadline_ms = self.earliest_deadline_ms.get();
        effects.was_full = self.was_full.get();
    }

    #[cold]
    fn read_clock(&self) {
        let now = Instant::now();
        crate::give_way(now);
        self.started.update(|started| started.or(Some(now)));
        self.is_late.set(self.started.get().is_some_and(|started| now - started > MAX_TIME));
    }
}

pub fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map_or(Duration::ZERO, Duration::from)
}

pub fn items_in(reply: &Reply) -> usize {
    sum_over(reply, |_| 1)
}

pub fn memory_bytes(reply: &Reply) -> usize {
    sum_over(reply, |item| match item {
        Reply::BuiltStatus(text)
        | Reply::Error(text)
        | Reply::BigNumber(text)
        | Reply::Bulk(text)
        | Reply::Verbatim(text)
        | Reply::Formatted(_, text) => size_of::<Reply>() + text.len(),
        _ => size_of::<Reply>(),
    })
}

fn sum_over(reply: &Reply, weigh: fn(&Reply) -> usize) -> usize {
    let sum = |item| sum_over(item, weigh);
    let inside = match reply {
        Reply::Array(items) | Reply::Set(items) => items.iter().map(sum).sum(),
        Reply::Map(pairs) | Reply::Pairs(pairs) => {
            pairs.iter().map(|(first, second)| sum(first) + sum(second)).sum()
        }
        _ => 0,
    };
    weigh(reply) + inside
}
