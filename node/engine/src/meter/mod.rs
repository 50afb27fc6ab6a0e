//! The work of one command, with all the commands inside it, for its price and its limits.
//!
//! An element stands for about 150 ns of CPU. The layers that commands share count them: records,
//! trees, members and replies. A handler counts only what it computes by itself.
//!
//! Invariant: undoing a command undoes nothing here.

mod deadline;
mod reply;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::time::{Duration, Instant};

use roost_redis::glob;
use roost_redis::limits::{
    MAX_COMMAND_SECONDS, MAX_COMMAND_WALL_SECONDS, MAX_ELEMENTS, MAX_READ_BYTES, MAX_SCRIPT_SECONDS,
};

pub use self::deadline::{Deadline, Moment, Overrun, thread_cpu_time};
pub use self::reply::ReplySize;
use crate::error::{Error, Result};
use crate::{Effects, brief};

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

const MAX_CPU_TIME: Duration = Duration::from_secs(MAX_COMMAND_SECONDS);
const MAX_WALL_TIME: Duration = Duration::from_secs(MAX_COMMAND_WALL_SECONDS);
const MAX_SCRIPT_TIME: Duration = Duration::from_secs(MAX_SCRIPT_SECONDS);

#[derive(Default)]
pub struct Meter {
    /// Read or reserved, and maybe still in memory. Only these have a limit.
    held_bytes: Cell<usize>,
    /// Read and dropped at once.
    passed_bytes: Cell<usize>,
    /// Those of the commands that have ended, as far as they are still in memory.
    pub replies: ReplySize,
    elements: Cell<u64>,
    /// Set when the clock is first read.
    deadline: Cell<Option<Deadline>>,
    overrun: Cell<Option<Overrun>>,
    script_time: Duration,
    earliest_deadline_ms: Cell<Option<u64>>,
    was_full: Cell<bool>,
}

impl Meter {
    pub fn check(&self) -> Result<()> {
        match self.overrun.get() {
            Some(Overrun::Cpu) => Err(Error::WORKS_TOO_MUCH),
            Some(Overrun::Wall) => Err(Error::WAITS_TOO_LONG),
            None if self.elements.get() > MAX_ELEMENTS => Err(Error::WORKS_TOO_MUCH),
            None if self.script_time >= MAX_SCRIPT_TIME => Err(Error::SCRIPT_TOO_SLOW),
            None => Ok(()),
        }
    }

    #[inline]
    pub fn visit(&self, elements: usize) {
        let before = self.elements.get();
        let after = before.saturating_add(elements as u64);
        self.elements.set(after);
        if before / ELEMENTS_PER_CLOCK_READ != after / ELEMENTS_PER_CLOCK_READ {
            self.read_clock(elements);
        }
    }

    /// Comes before a sort, which cannot be stopped half way.
    pub fn allow_sort(&self, len: usize) -> Result<()> {
        self.visit(len * len.max(1).ilog2() as usize / COMPARISONS);
        self.check()
    }

    /// Matches a client's pattern. Running out of elements gives `false`, and fails the command.
    pub fn matches(&self, pattern: &[u8], text: &[u8]) -> bool {
        if pattern.len().saturating_mul(text.len()) > brief::MAX_BYTES {
            brief::interrupt_if_brief();
        }
        let steps = MAX_ELEMENTS.saturating_sub(self.elements.get()) * GLOB_STEPS;
        let mut steps_left = steps;
        let is_match = steps > 0
            && self.overrun.get().is_none()
            && glob::matches_within(pattern, text, &mut steps_left) == Some(true);
        self.visit(1 + ((steps - steps_left) / GLOB_STEPS) as usize);
        is_match
    }

    pub fn hold(&self, bytes: usize) {
        self.held_bytes.update(|held| held.saturating_add(bytes));
        if self.held_bytes.get() > brief::MAX_BYTES {
            brief::interrupt_if_brief();
        }
    }

    pub fn pass(&self, bytes: usize) {
        self.passed_bytes.update(|passed| passed.saturating_add(bytes));
        if self.passed_bytes.get() > brief::MAX_BYTES {
            brief::interrupt_if_brief();
        }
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

    /// For a script that begins at `start`, with the time that earlier ones have left it.
    pub fn script_deadline(&self, start: Moment) -> Deadline {
        let of_command = self.deadline.get().unwrap_or_else(|| command_deadline(start));
        self.deadline.set(Some(of_command));
        Deadline::new(start, MAX_SCRIPT_TIME.saturating_sub(self.script_time), of_command.wall_end)
    }

    pub fn add_script_time(&mut self, cpu_time: Duration) {
        self.script_time += cpu_time;
    }

    pub fn report(&self, effects: &mut Effects) {
        // A reservation that was refused was never read.
        let held_bytes = self.held_bytes.get().min(MAX_READ_BYTES);
        effects.read_bytes = self.replies.text_bytes.max(held_bytes + self.passed_bytes.get());
        effects.elements = self.elements.get().saturating_add(self.replies.items as u64);
        effects.script_time = self.script_time;
        effects.earliest_deadline_ms = self.earliest_deadline_ms.get();
        effects.was_full = self.was_full.get();
    }

    #[cold]
    fn read_clock(&self, step_elements: usize) {
        if step_elements > brief::MAX_STEP_ELEMENTS {
            brief::interrupt_if_brief();
        }
        let now = Instant::now();
        crate::give_way(now);
        let mut deadline = self.deadline.get().unwrap_or_else(|| command_deadline(Moment::now()));
        self.overrun.set(deadline.overrun(now));
        self.deadline.set(Some(deadline));
    }
}

fn command_deadline(start: Moment) -> Deadline {
    Deadline::new(start, MAX_CPU_TIME, start.wall + MAX_WALL_TIME)
}
