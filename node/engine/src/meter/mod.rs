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
use std::time::Duration;

use roost_redis::glob;
use roost_redis::limits::{
    MAX_COMMAND_SECONDS, MAX_COMMAND_WALL_SECONDS, MAX_ELEMENTS, MAX_READ_BYTES, MAX_SCRIPT_SECONDS,
};

pub use self::deadline::{Deadline, Moment, Overrun, wall_time_of};
pub use self::reply::ReplySize;
use crate::error::{Error, Result};
use crate::{ENTRY_COPIES, Effects, Memory, brief};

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

/// A command that visits fewer elements never reads the clock.
const ELEMENTS_PER_CLOCK_READ: u64 = 256;

/// A command may hold this much without asking, and asks for at least this much more at a time.
const FREE_BYTES: usize = 1 << 20;

const MAX_CPU_TIME: Duration = Duration::from_secs(MAX_COMMAND_SECONDS);
const MAX_WALL_TIME: Duration = Duration::from_secs(MAX_COMMAND_WALL_SECONDS);
const MAX_SCRIPT_TIME: Duration = Duration::from_secs(MAX_SCRIPT_SECONDS);

#[derive(Default)]
pub struct Meter {
    /// Bytes that were read or reserved, and may still be in memory. Only these have a limit.
    held_bytes: Cell<usize>,
    /// Bytes that were read and dropped at once.
    streamed_bytes: Cell<usize>,
    /// The replies of the nested commands that have ended, while they are still in memory.
    pub replies: ReplySize,
    /// Set aside for the script that is running.
    pub script_bytes: usize,
    /// The memory that the command has been allowed beyond what is free, and what it was refused.
    allowed_bytes: Cell<usize>,
    wanted_bytes: Cell<Option<usize>>,
    elements: Cell<u64>,
    /// Set when the clock is first read.
    deadline: Cell<Option<Deadline>>,
    overrun: Cell<Option<Overrun>>,
    pub script_time: Duration,
    earliest_deadline_ms: Cell<Option<u64>>,
    pub was_full: Cell<bool>,
}

impl Meter {
    #[inline]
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

    /// [`Meter::visit`] for finished work, so it never interrupts.
    pub fn count_done(&self, elements: usize) {
        self.elements.update(|before| before.saturating_add(elements as u64));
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

    #[inline]
    pub fn hold(&self, bytes: usize) {
        self.held_bytes.update(|held| held.saturating_add(bytes));
        if self.held_bytes.get() > brief::MAX_BYTES {
            brief::interrupt_if_brief();
        }
    }

    pub fn count_streamed(&self, bytes: usize) {
        self.streamed_bytes.update(|streamed| streamed.saturating_add(bytes));
        if self.streamed_bytes.get() > brief::MAX_BYTES {
            brief::interrupt_if_brief();
        }
    }

    /// Asks for the memory that the command holds, with `entry_bytes` of writes.
    #[inline]
    pub fn check_memory(&self, memory: &dyn Memory, entry_bytes: usize) -> Result<()> {
        let read_bytes = self.held_bytes.get() + self.replies.bytes();
        let bytes = read_bytes + self.script_bytes + ENTRY_COPIES * entry_bytes;
        if self.wanted_bytes.get().is_none() && bytes <= self.allowed_bytes.get().max(FREE_BYTES) {
            return Ok(());
        }
        self.ask_for(memory, bytes)
    }

    #[cold]
    fn ask_for(&self, memory: &dyn Memory, bytes: usize) -> Result<()> {
        brief::interrupt_if_brief();
        let rounded = bytes.next_multiple_of(FREE_BYTES);
        if self.wanted_bytes.get().is_none() && memory.allow(rounded) {
            self.allowed_bytes.set(rounded);
            return Ok(());
        }
        // Doubling keeps the time of all the command's runs to about twice that of the last.
        Err(self.want(2 * bytes))
    }

    /// Ends the command, to be run again with `bytes` of memory. Only the first request counts.
    pub fn want(&self, bytes: usize) -> Error {
        self.wanted_bytes.update(|wanted| wanted.or(Some(bytes)));
        Error::WANTS_MEMORY
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes.get()
    }

    /// What was read since [`Meter::held_bytes`] gave `held_bytes` has been dropped.
    pub fn release_to(&self, held_bytes: usize) {
        self.count_streamed(self.held_bytes.replace(held_bytes) - held_bytes);
    }

    /// Cancels what was reserved since [`Meter::held_bytes`] gave `held_bytes`.
    pub fn forget_down_to(&self, held_bytes: usize) {
        self.held_bytes.set(held_bytes);
    }

    pub fn note_deadline(&self, deadline_ms: Option<u64>) {
        self.earliest_deadline_ms.update(|earliest| earliest.into_iter().chain(deadline_ms).min());
    }

    /// For a script that begins at `start`, with the time that earlier ones have left it.
    pub fn script_deadline(&self, start: Moment) -> Deadline {
        let of_command = self.deadline.get().unwrap_or_else(|| command_deadline(start));
        self.deadline.set(Some(of_command));
        Deadline::new(start, MAX_SCRIPT_TIME.saturating_sub(self.script_time), of_command.wall_end)
    }

    pub fn report(&self, effects: &mut Effects) {
        // A reservation that was refused was never read.
        let held_bytes = self.held_bytes.get().min(MAX_READ_BYTES);
        effects.read_bytes = self.replies.text_bytes.max(held_bytes + self.streamed_bytes.get());
        effects.elements = self.elements.get().saturating_add(self.replies.items as u64);
        effects.script_time = self.script_time;
        effects.earliest_deadline_ms = self.earliest_deadline_ms.get();
        effects.was_full = self.was_full.get();
        effects.wanted_bytes = self.wanted_bytes.get();
    }

    #[cold]
    fn read_clock(&self, step_elements: usize) {
        if step_elements > brief::MAX_STEP_ELEMENTS {
            brief::interrupt_if_brief();
        }
        let now = brief::read_clock();
        if brief::is_brief() {
            return;
        }
        let mut deadline = self.deadline.get().unwrap_or_else(|| command_deadline(Moment::now()));
        self.overrun.set(deadline.overrun(now));
        self.deadline.set(Some(deadline));
    }
}

fn command_deadline(start: Moment) -> Deadline {
    Deadline::new(start, MAX_CPU_TIME, start.wall + MAX_WALL_TIME)
}
