//! Benchmarks of the `roost` beside this program. `make bench` builds what they need and calls it.
//!
//! Each prints ratios between things measured in the same run, with the target beside them.

mod blocking;
mod failover;
mod queues;
mod servers;
mod sizes;
mod throughput;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// SET and GET beside Valkey and Kvrocks, with memory
    Throughput,
    /// Commands on large collections against small ones
    Sizes,
    /// Lists, sorted sets and streams as queues, over two million elements
    Queues,
    /// The pause when a leader dies or freezes
    Failover,
    /// How soon a blocked client wakes, and what waiting costs
    Blocking,
}

/// Run these on a quiet machine
#[derive(Parser)]
struct Flags {
    #[arg(value_enum, default_value = "throughput")]
    benchmarks: Vec<Benchmark>,
    /// The directory that has valkey-server and kvrocks
    #[arg(long)]
    peers: PathBuf,
}

fn main() -> Result<()> {
    let flags = Flags::parse();
    flags.benchmarks.iter().try_for_each(|benchmark| match benchmark {
        Benchmark::Throughput => throughput::run(&flags.peers),
        Benchmark::Sizes => sizes::run(),
        Benchmark::Queues => queues::run(),
        Benchmark::Failover => failover::run(),
        Benchmark::Blocking => blocking::run(),
    })
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Pipelines commands whose arguments are separated by spaces, and times only the exchange.
fn pipeline(
    connection: &mut redis::Connection,
    lines: impl IntoIterator<Item = String>,
) -> Result<Duration> {
    let mut pipeline = redis::pipe();
    for line in lines {
        pipeline.add_command(redis::Cmd::new()).arg(line.split(' ').collect::<Vec<_>>());
    }
    let started = Instant::now();
    pipeline.exec(connection)?;
    Ok(started.elapsed())
}
