//! Runs chaos scenarios from the command line. `make chaos` builds what it needs and calls this.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use clap::Parser;
use parking_lot::Mutex;
use roost_chaos::{Run, Scenario};

/// Runs workloads against the `roost` beside this program under faults, and checks the histories
#[derive(Parser)]
struct Flags {
    #[arg(long, value_enum, default_value = "mixed")]
    scenario: Scenario,
    /// One seed, or FIRST-LAST
    #[arg(long, default_value = "1-5", value_parser = seeds)]
    seeds: RangeInclusive<u64>,
    /// How long faults go on in each run
    #[arg(long, default_value = "20s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Runs at a time
    #[arg(long, default_value_t = 1)]
    jobs: usize,
    /// Put each zone in a network namespace, instead of behind a relay. Needs root
    #[arg(long)]
    namespaces: bool,
    /// Switch on a bug in every node, which the run should then catch
    #[arg(long, value_parser = ["acknowledge-before-fsync", "read-on-deposed-leader", "run-retry-twice", "forget-vote", "read-on-stale-follower", "trust-damaged-log", "let-old-copy-vote"])]
    plant: Option<String>,
    /// Where failed runs are kept
    #[arg(long, default_value = "target/chaos")]
    out: PathBuf,
}

fn seeds(text: &str) -> Result<RangeInclusive<u64>, std::num::ParseIntError> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Ok(first.parse()?..=last.parse()?)
}

fn main() -> std::io::Result<ExitCode> {
    let Flags { scenario, seeds, duration, jobs, namespaces, plant, out } = Flags::parse();
    let binary = std::env::current_exe()?.with_file_name("roost");
    let template = Run {
        binary,
        out,
        scenario,
        seed: 0,
        duration,
        in_namespaces: namespaces,
        planted_bug: plant,
    };
    let seeds = Mutex::new(seeds);
    let passed = AtomicUsize::new(0);
    let failed = AtomicUsize::new(0);
    let next_seed = || seeds.lock().next();
    let work = || {
        while let Some(seed) = next_seed() {
            let result = Run { seed, ..template.clone() }.execute();
            match &result {
                Ok(summary) => println!(
                    "seed {seed}: ok, {} faults, {} operations, {} pipelines",
                    summary.faults, summary.operations, summary.pipelines
                ),
                Err(failure) => println!("seed {seed}: FAILED: {failure}"),
            }
            if result.is_ok() { &passed } else { &failed }.fetch_add(1, Ordering::Relaxed);
        }
    };
    std::thread::scope(|scope| (0..jobs).for_each(|_| drop(scope.spawn(work))));
    let (passed, failed) = (passed.into_inner(), failed.into_inner());
    println!("{passed} passed, {failed} failed");
    Ok(if passed > 0 && failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
