//! Whole chaos runs: a fixed few must pass, and each planted bug must be caught.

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

/// A fault has to land in one of the bug's windows, so a few seeds are allowed. Only a broken
/// promise counts, or an alarm: Raft's own, or a node's that its log has lost what it had applied. A
/// cluster that is merely slow to heal does not.
#[track_caller]
fn expect_caught(bug: &str, scenario: Scenario) {
    let _alone = MACHINE.lock();
    let out = tempfile::tempdir().unwrap();
    let plant = |seed| Run {
        planted_bug: Some(bug.into()),
        out: out.path().into(),
        ..run(scenario, seed, 8)
    };
    let mut failures = (1..=12).filter_map(|seed| Some(plant(seed).execute().err()?.to_string()));
    let is_violation = |failure: &String| {
        println!("{failure}");
        let is_alarm = failure.contains("stopped by itself") && failure.contains("openraft")
            || failure.contains("raised an alarm") && failure.contains("files are missing");
        is_alarm || failure.contains("failed its check") && !failure.contains("gave up waiting")
    };
    let failure = failures.find(is_violation).expect("it was not caught");
    assert!(failure.contains("repeat with: make chaos"), "{failure}");
}

#[test]
fn acknowledging_before_fsync_is_caught() {
    expect_caught("acknowledge-before-fsync", Scenario::PowerLoss);
}

#[test]
fn reading_on_a_deposed_leader_is_caught() {
    expect_caught("read-on-deposed-leader", Scenario::ZoneCut);
}

#[test]
fn running_a_retry_twice_is_caught() {
    expect_caught("run-retry-twice", Scenario::LostReplies);
}

#[test]
fn forgetting_a_vote_on_restart_is_caught() {
    expect_caught("forget-vote", Scenario::StaleLeader);
}

#[test]
fn reading_on_a_stale_follower_is_caught() {
    expect_caught("read-on-stale-follower", Scenario::ZoneCut);
}

#[test]
fn trusting_a_damaged_log_is_caught() {
    expect_caught("trust-damaged-log", Scenario::LostLogEnd);
}

#[test]
fn letting_an_old_copy_vote_is_caught() {
    expect_caught("let-old-copy-vote", Scenario::OldCopy);
}
