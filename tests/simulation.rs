//! The simulator repeats a seed exactly, and catches each planted bug.

use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use roost_chaos::{PLANTED_BUGS, PlantedBug, Run, Scenario};

/// Each test keeps two cores busy, and a run is slow on a core that it shares.
static MACHINE: Mutex<()> = Mutex::new(());

fn run(scenario: Scenario, seed: u64, planted_bug: Option<PlantedBug>) -> Run {
    Run {
        binary: env!("CARGO_BIN_EXE_roost").into(),
        out: env!("CARGO_TARGET_TMPDIR").into(),
        scenario,
        seed,
        duration: Duration::from_secs(8),
        in_namespaces: false,
        planted_bug,
    }
}

#[test]
fn a_simulated_seed_passes_and_gives_the_same_trace_twice() -> Result<()> {
    let _alone = MACHINE.lock();
    let simulate = |job| run(Scenario::Mixed, 1, None).simulate(job);
    let (first, second) = std::thread::scope(|scope| {
        let second = scope.spawn(|| simulate(1));
        anyhow::Ok((simulate(0)?, second.join().unwrap()?))
    })?;
    first.verdict?;
    let difference = first.trace.lines().zip(second.trace.lines()).find(|(a, b)| a != b);
    assert_eq!(difference, None);
    assert!(first.trace == second.trace && first.trace.contains("healed"));
    Ok(())
}

/// Only a broken promise counts, or an alarm: Raft's own, or a node's that its log has lost what it had
/// applied. A cluster that is merely slow to heal does not.
fn is_violation(failure: &str) -> bool {
    let is_alarm = failure.contains("stopped by itself") && failure.contains("openraft")
        || failure.contains("raised an alarm") && failure.contains("files are missing");
    let signs = ["failed its check", "an invariant is broken", "replicas differ"];
    is_alarm || signs.iter().any(|it| failure.contains(it)) && !failure.contains("gave up waiting")
}

/// Any change to the code changes each seed's schedule, and a few schedules miss a bug's window. So each
/// bug has spare seeds.
fn expect_caught(bug: PlantedBug, job: usize) {
    let is_caught = |seed| {
        let run = run(bug.scenario, seed, Some(bug));
        let failure = run.simulate(job).unwrap().verdict.err().map(|it| it.to_string());
        println!("{} with seed {seed}: {failure:?}", bug.name);
        failure.is_some_and(|it| is_violation(&it) && it.contains("repeat with: make simulate"))
    };
    assert!((1..=16).any(is_caught), "{} was not caught", bug.name);
}

#[test]
fn the_simulator_catches_every_planted_bug() {
    let _alone = MACHINE.lock();
    std::thread::scope(|scope| {
        for (job, bugs) in PLANTED_BUGS.chunks(PLANTED_BUGS.len() / 2).enumerate() {
            scope.spawn(move || bugs.iter().for_each(|&bug| expect_caught(bug, job)));
        }
    });
}
