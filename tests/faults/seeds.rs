//! Whole chaos runs: a fixed few must pass, and each planted bug must be caught.

use std::time::Duration;

use anyhow::Result;
use roost_chaos::{Run, Scenario};

use crate::support::BINARY;

fn run(scenario: Scenario, seed: u64, seconds: u64) -> Run {
    let (out, duration) = (env!("CARGO_TARGET_TMPDIR").into(), Duration::from_secs(seconds));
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
    (1..=3).try_for_each(|seed| run(Scenario::Mixed, seed, 20).execute().map(drop))
}

/// A fault has to land in a window of the bug's, so a few seeds are allowed.
#[track_caller]
fn expect_caught(bug: &str, scenario: Scenario, symptoms: &[&str]) {
    let out = tempfile::tempdir().unwrap();
    let plant = |seed| Run {
        planted_bug: Some(bug.into()),
        out: out.path().into(),
        ..run(scenario, seed, 8)
    };
    let failure = (1..=6)
        .find_map(|seed| plant(seed).execute().err())
        .expect("it was not caught")
        .to_string();
    assert!(symptoms.iter().any(|symptom| failure.contains(symptom)), "{failure}");
    assert!(failure.contains("repeat with: make chaos"), "{failure}");
}

#[test]
fn acknowledging_before_fsync_is_caught() {
    expect_caught(
        "acknowledge-before-fsync",
        Scenario::PowerLoss,
        &["not linearizable", "stopped by itself", "gone long before", "NOGROUP"],
    );
}

#[test]
fn reading_on_a_deposed_leader_is_caught() {
    expect_caught(
        "read-on-deposed-leader",
        Scenario::ZoneCut,
        &["not linearizable", "gone long before", "came back"],
    );
}

#[test]
fn running_a_retry_twice_is_caught() {
    expect_caught(
        "run-retry-twice",
        Scenario::LostReplies,
        &["not linearizable", "twice", "there already", "not pending", "are lost", "lost the lock"],
    );
}

#[test]
fn forgetting_a_vote_on_restart_is_caught() {
    expect_caught(
        "forget-vote",
        Scenario::StaleLeader,
        &["not linearizable", "stopped by itself", "gone long before", "came back"],
    );
}
