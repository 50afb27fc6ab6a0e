//! The autoscaler and the rescheduler, as pure functions.
//!
//! Nothing here does I/O or reads a clock, and equal inputs give equal outputs. The meta leader,
//! the command line and the simulation all call the same functions.

pub mod autoscale;
pub mod reschedule;

pub const HOURS_PER_DAY: usize = 24;
pub const HOURS_PER_WEEK: usize = 7 * HOURS_PER_DAY;

fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}
