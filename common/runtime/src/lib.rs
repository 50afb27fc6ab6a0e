//! How a role reaches time, tasks, threads and randomness, and how a process stops.
//!
//! Roles get these from nowhere else. `clippy.toml` enforces that.

pub mod clock;
pub mod failpoint;
pub mod fatal;
pub mod random;
pub mod rate;
pub mod task;
pub mod thread;
pub mod time;
