//! Whole chaos runs. A fixed few must pass.

use std::time::Duration;

use anyhow::Result;
use roost_chaos::{Run, Scenario};

use crate::support::{BINARY, MACHINE};

fn run(scenario: Scenario, seed: u64, seconds: u64) -> Run {
    let out = env!("CARGO_TARGET_TMPDIR").into();
    let duration = Duration::from_secs(seconds);
    Run {
        binary: BINARY.into(),
        out,
        scenario,
        seed,
        duration,
        in_namespaces: false,
        planted_bug: None,
    }
}

#[test]
fn mixed_faults_break_no_promise() -> Result<()> {
    let _alone = MACHINE.lock();
    (1..=3).try_for_each(|seed| run(Scenario::Mixed, seed, 20).execute().map(drop))
}

#[test]
fn operations_resume_after_crashes_at_their_steps() -> Result<()> {
    let _alone = MACHINE.lock();
    run(Scenario::Steps, 1, 0).execute().map(drop)
}
