//! Runs workloads against the real binary while faults overlap, then checks what clients saw.
//!
//! A seed fixes the commands that each client draws and the schedule of faults. It cannot fix how
//! real processes interleave, so a failure may take several runs of its seed to repeat.

mod amnesia;
mod checks;
pub mod client;
pub mod cluster;
pub mod damage;
mod faults;
mod invariants;
mod journal;
mod machine;
mod member;
pub mod network;
mod planted;
pub mod rare_states;
mod run;
mod scenario;
mod secrets;
pub mod simulation;
mod tenants;
mod upgrades;
mod workloads;

use std::time::{Duration, Instant};

pub use amnesia::Forgetting;
use anyhow::{Context, Result};
pub use faults::SNAPSHOT_STEPS;
pub use journal::Journal;
pub use machine::{Disk, Machine};
pub use planted::{PLANTED_BUGS, PlantedBug};
pub use run::{Run, Summary};
pub use scenario::Scenario;
pub use secrets::Secrets;

/// Generous, since it only bounds how long a failure takes to show.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Whether this process runs under the simulator.
pub fn is_simulated() -> bool {
    std::env::var_os("ROOST_SIM_SEED").is_some()
}

/// Repeats `attempt` until it succeeds.
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(25)),
            result => return result.with_context(|| format!("gave up waiting until {what}")),
        }
    }
}

pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    eventually(what, || condition()?.then_some(()).context("it is not so yet"))
}
