//! A limit on time that counts only a command's own work.
//!
//! A command stays on one thread, so that thread's CPU time leaves out other tenants' work and
//! every wait. Reading it is a system call. It never runs ahead of the wall clock, so it is read
//! only once the wall clock says that the limit could have passed.

use std::time::Duration;

use roost_runtime::thread;
use roost_runtime::time::Instant;

#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    cpu_end: Duration,
    /// Unlike `cpu_end`, this counts the time spent waiting.
    pub(super) wall_end: Instant,
    /// Neither end can come before this.
    next_check: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overrun {
    Cpu,
    Wall,
}

/// One reading of both clocks.
#[derive(Clone, Copy)]
pub struct Moment {
    pub wall: Instant,
    pub cpu: Duration,
}

impl Moment {
    pub fn now() -> Self {
        Self { wall: Instant::now(), cpu: thread::cpu_time() }
    }

    pub fn cpu_elapsed(self) -> Duration {
        thread::cpu_time().saturating_sub(self.cpu)
    }
}

pub fn wall_time_of<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let start = Instant::now();
    (work(), start.elapsed())
}

impl Deadline {
    pub fn new(start: Moment, cpu_time: Duration, wall_end: Instant) -> Self {
        let next_check = wall_end.min(start.wall + cpu_time);
        Self { cpu_end: start.cpu + cpu_time, wall_end, next_check }
    }

    /// Must be called on the thread that made it.
    pub fn overrun(&mut self, now: Instant) -> Option<Overrun> {
        if now < self.next_check {
            return None;
        }
        let cpu_left = self.cpu_end.saturating_sub(thread::cpu_time());
        if cpu_left.is_zero() {
            return Some(Overrun::Cpu);
        }
        self.next_check = self.wall_end.min(now + cpu_left);
        (now >= self.wall_end).then_some(Overrun::Wall)
    }
}
