//! Benchmarks of the `roost` beside this program. `make bench` builds what they need and calls it.
//!
//! Each prints ratios between things measured in the same run, with the target beside them.

mod blocking;
mod connections;
mod failover;
mod import;
mod isolation;
mod load;
mod operations;
mod plot;
mod queues;
mod run;
mod servers;
mod sizes;
mod speed;
mod system;
mod tenant;
mod tenants;
mod workloads;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Parser, ValueEnum};

use crate::run::{Options, Run};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

#[derive(Clone, Copy, ValueEnum)]
enum Experiment {
    /// Six commands on `roost serve`, beside Valkey and Kvrocks
    Throughput,
    /// Every family of commands on `roost serve`, beside Valkey
    Commands,
    /// One command with 500,000 members, beside Valkey
    Bulk,
    /// GET and SET on one connection, beside Valkey and Kvrocks
    OneConnection,
    /// GET and SET on three replicas, beside one Valkey and one Kvrocks
    Playground,
    /// A skewed mix on data ten times the cache, beside Valkey and Kvrocks
    Skewed,
    /// 50 busy tenants on `roost serve`, beside 50 Valkeys and 50 Redises
    ManyTenants,
    /// One busy tenant with slow fsyncs, beside Valkey and Redis
    SlowDisk,
    /// The same writers on one partition, on 16, and on 50 tenants, with three replicas
    ManyPartitions,
    /// Writes with 1 ms between zones
    DistantZones,
    /// Up to 2,000 tenants that each write every few seconds, also while a node is killed
    Occasional,
    /// Three times the load that a playground can take, from one tenant and from 1,000
    Overload,
    /// How soon `roost serve` is back after it was killed at full load
    Restart,
    /// Twenty minutes of writes
    Endurance,
    /// Commands on large collections against small ones
    Sizes,
    /// Lists, sorted sets and streams as queues, over two million elements
    Queues,
    /// The pause when a leader dies or freezes
    Failover,
    /// How soon a blocked client wakes, and what waiting costs
    Blocking,
    /// What a flooding tenant gets, against its quota
    Quota,
    /// A quiet tenant's latency beside each kind of flood
    Neighbours,
    /// How three tenants divide a saturated node
    Shares,
    /// A timeline of a burst, without and with the proxy quota
    ProxyQuota,
    /// A timeline of a burst on one partition, without and with the node's defences
    PartitionQuota,
    /// What isolation costs an unthrottled tenant
    Overhead,
    /// The paper's seven workloads, alone and together, beside Kvrocks
    Table,
    /// One key that is read far past the quota, and rewritten
    HotKey,
    /// Proxy groups against random routing
    Groups,
    /// Data ten times the memory budget, beside Kvrocks
    Memory,
    /// Rebuilding a dead node's replicas on four nodes against one
    Rebuild,
    /// A split from 2 to 8 partitions under load
    Split,
    /// What 2,000 idle tenants cost
    Idle,
    /// What heartbeats, pings and changes to the map cost
    Control,
    /// Memory of idle connections, and of stalled ones
    Connections,
    /// `roost import` of 100 MB and 1 GB, against `redis-cli --pipe`
    Import,
}

const SUITES: [(&str, &[Experiment]); 5] = {
    use Experiment::*;
    [
        ("speed", &[Throughput, Commands, Bulk, OneConnection, Playground, Skewed]),
        (
            "tenants",
            &[ManyTenants, SlowDisk, ManyPartitions, DistantZones, Occasional, Overload, Restart],
        ),
        ("isolation", &[Quota, Neighbours, Shares, ProxyQuota, PartitionQuota, Overhead]),
        ("workloads", &[Table, HotKey, Groups, Memory]),
        ("operations", &[Rebuild, Split, Idle, Control]),
    ]
};

impl Experiment {
    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    /// An experiment, or all of a suite.
    fn named(name: &str) -> Vec<Self> {
        let suite = SUITES.iter().find(|suite| suite.0 == name);
        suite.map_or_else(|| Vec::from_iter(Self::from_str(name, false)), |suite| suite.1.to_vec())
    }

    fn run(self, run: &Run) -> Result<()> {
        match self {
            Self::Throughput => speed::throughput::serve(run),
            Self::Commands => speed::commands::run(run),
            Self::Bulk => speed::bulk::run(run),
            Self::OneConnection => speed::throughput::one_connection(run),
            Self::Playground => speed::throughput::playground(run),
            Self::Skewed => speed::skewed::run(run),
            Self::ManyTenants => tenants::busy::many_tenants(run),
            Self::SlowDisk => tenants::busy::slow_disk(run),
            Self::ManyPartitions => tenants::replicated::many_partitions(run),
            Self::DistantZones => tenants::replicated::distant_zones(run),
            Self::Occasional => tenants::occasional::run(run),
            Self::Overload => tenants::overload::run(run),
            Self::Restart => tenants::restart::run(run),
            Self::Endurance => speed::endurance::run(run),
            Self::Sizes => sizes::run(),
            Self::Queues => queues::run(),
            Self::Failover => failover::run(),
            Self::Blocking => blocking::run(),
            Self::Quota => isolation::quota::run(run),
            Self::Neighbours => isolation::neighbours::run(run),
            Self::Shares => isolation::shares::run(run),
            Self::ProxyQuota => isolation::bursts::on_a_tenant(run),
            Self::PartitionQuota => isolation::bursts::on_a_partition(run),
            Self::Overhead => isolation::overhead::run(run),
            Self::Table => workloads::table::run(run),
            Self::HotKey => workloads::hot_key::run(run),
            Self::Groups => workloads::groups::run(run),
            Self::Memory => workloads::memory::run(run),
            Self::Rebuild => operations::rebuild::run(run),
            Self::Split => operations::split::run(run),
            Self::Idle => operations::idle::run(run),
            Self::Control => operations::control::run(run),
            Self::Connections => connections::run(run),
            Self::Import => import::run(run),
        }
    }
}

fn names() -> PossibleValuesParser {
    let suites = SUITES.map(|(name, experiments)| {
        let names: Vec<_> = experiments.iter().map(|experiment| experiment.name()).collect();
        PossibleValue::new(name).help(format!("All of {}", names.join(", ")))
    });
    let experiments = Experiment::value_variants().iter().filter_map(ValueEnum::to_possible_value);
    PossibleValuesParser::new(experiments.chain(suites))
}

/// Run these on a quiet machine. Exits with 1 if something could not be measured
#[derive(Parser)]
struct Flags {
    #[arg(value_parser = names(), default_values = ["speed", "overhead"])]
    names: Vec<String>,
    #[command(flatten)]
    options: Options,
}

fn main() -> Result<ExitCode> {
    let flags = Flags::parse();
    system::allow_many_files()?;
    let run = Run::new(flags.options);
    for experiment in flags.names.iter().flat_map(|name| Experiment::named(name)) {
        run.experiment(&experiment.name(), || experiment.run(&run));
    }
    Ok(run.finish())
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// The median of each side's samples. The sides take turns, in an order that reverses every round,
/// so that drift favours neither.
fn alternate(rounds: usize, measure: impl FnMut(usize) -> Result<f64>) -> Result<[f64; 2]> {
    Ok(take_turns(rounds, measure)?.map(median))
}

fn take_turns(
    rounds: usize,
    mut measure: impl FnMut(usize) -> Result<f64>,
) -> Result<[Vec<f64>; 2]> {
    let mut samples = [Vec::new(), Vec::new()];
    for round in 0..rounds {
        for side in [round % 2, 1 - round % 2] {
            samples[side].push(measure(side)?);
        }
    }
    Ok(samples)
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
