//! Runs chaos scenarios from the command line. `make chaos` builds what it needs and calls this.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use parking_lot::Mutex;
use roost_chaos::simulation::{self, Simulated};
use roost_chaos::{PlantedBug, Run, Scenario, rare_states};

/// Runs workloads against the `roost` beside this program under faults, and checks the histories
#[derive(Parser)]
struct Flags {
    /// Which faults [default: mixed, or with --simulate one that the seed chooses]
    #[arg(long, value_enum)]
    scenario: Option<Scenario>,
    /// One seed, or FIRST-LAST
    #[arg(long, default_value = "1-5", value_parser = seeds)]
    seeds: RangeInclusive<u64>,
    /// How long faults go on in each run [default: 20s, or with --simulate 30s]
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// Runs at a time [default: 1, or with --simulate the number of cores]
    #[arg(long)]
    jobs: Option<usize>,
    /// Run on a simulated clock and network, so that a seed fixes everything
    #[arg(long, conflicts_with = "namespaces")]
    simulate: bool,
    /// With --simulate: write what happened in the last seed to this file
    #[arg(long, value_name = "FILE", requires = "simulate")]
    trace: Option<PathBuf>,
    /// Put each zone in a network namespace, instead of behind a relay. Needs root
    #[arg(long)]
    namespaces: bool,
    /// Switch on a bug in every node, and run the faults and the workload that should catch it
    #[arg(long, value_parser = PlantedBug::named, value_name = "BUG")]
    plant: Option<PlantedBug>,
    /// Where failed runs are kept
    #[arg(long, default_value = "target/chaos")]
    out: PathBuf,
}

impl Flags {
    fn scenario_of(&self, seed: u64) -> Scenario {
        let default = if self.simulate { Scenario::of_seed(seed) } else { Scenario::Mixed };
        self.scenario.or(self.plant.map(|bug| bug.scenario)).unwrap_or(default)
    }
}

fn seeds(text: &str) -> Result<RangeInclusive<u64>, std::num::ParseIntError> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Ok(first.parse()?..=last.parse()?)
}

fn main() -> Result<ExitCode> {
    let flags = Flags::parse();
    let binary = std::env::current_exe()?.with_file_name("roost");
    let run = |seed| Run {
        binary: binary.clone(),
        out: flags.out.clone(),
        scenario: flags.scenario_of(seed),
        seed,
        duration: flags.duration.unwrap_or(Duration::from_secs(if flags.simulate {
            30
        } else {
            20
        })),
        in_namespaces: flags.namespaces,
        planted_bug: flags.plant,
    };
    if roost_chaos::is_simulated() {
        let result = run(*flags.seeds.start()).execute_in(simulation::DIR.as_ref());
        println!("{}", result.as_ref().map_or_else(|it| format!("{it:#}"), ToString::to_string));
        return Ok(if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE });
    }

    let reached = Mutex::new(Vec::new());
    let simulate = |seed, job| {
        let Simulated { verdict, trace, time } = run(seed).simulate(job)?;
        if let Some(path) = &flags.trace
            && seed == *flags.seeds.end()
        {
            std::fs::write(path, &trace)?;
        }
        reached.lock().extend(rare_states::reached_in(&trace));
        Ok(format!("{}, {} simulated seconds", verdict?, time.as_secs()))
    };
    let seeds = Mutex::new(flags.seeds.clone());
    let passed = AtomicUsize::new(0);
    let failed = AtomicUsize::new(0);
    let next_seed = || seeds.lock().next();
    let work = |job| {
        while let Some(seed) = next_seed() {
            let result = match flags.simulate {
                true => simulate(seed, job),
                false => run(seed).execute().map(|summary| summary.to_string()),
            };
            match &result {
                Ok(summary) => println!("seed {seed}: ok, {summary}"),
                Err(failure) => println!("seed {seed}: FAILED: {failure:#}"),
            }
            if result.is_ok() { &passed } else { &failed }.fetch_add(1, Ordering::Relaxed);
        }
    };
    let cores = std::thread::available_parallelism()?.get();
    let jobs = flags.jobs.unwrap_or(if flags.simulate { cores } else { 1 });
    std::thread::scope(|scope| (0..jobs).for_each(|job| drop(scope.spawn(move || work(job)))));
    let (passed, failed) = (passed.into_inner(), failed.into_inner());
    if flags.simulate {
        println!("\nseeds that reached each rare state:");
        for (state, ..) in rare_states::RARE_STATES {
            println!("{:6}  {state}", reached.lock().iter().filter(|&it| it == state).count());
        }
    }
    println!("{passed} passed, {failed} failed");
    Ok(if passed > 0 && failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
