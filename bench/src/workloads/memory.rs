//! Data ten times the memory budget: resident memory, and speed beside Kvrocks.

use std::time::Instant;

use anyhow::Result;

use super::HUGE_VALUE_BYTES;
use crate::load::{Data, Load, Requests};
use crate::run::Run;
use crate::servers::Server;
use crate::{KIB, MIB, alternate};

/// The default of `--cache-size`.
const BUDGET_BYTES: usize = 256 * MIB;

/// Names, depths of pipelines, and whether the page cache is dropped before each run.
const UNIFORM_READS: [(&str, u64, bool); 3] = [
    ("uniform GET/s", 1, false),
    ("uniform GET/s, pipeline 16", 16, false),
    ("uniform GET/s, page cache dropped", 1, true),
];
const HUGE_WRITES: &str = "5 MB SET/s";
const HUGE_READS: &str = "5 MB GET/s";

struct Pair<'a> {
    run: &'a Run,
    /// Roost and Kvrocks.
    servers: [Server; 2],
    rounds: usize,
}

pub fn run(run: &Run) -> Result<()> {
    let servers = [
        Server::serve(&format!("--cache-size {BUDGET_BYTES}B"))?,
        Server::kvrocks(&run.options.peers, Some(BUDGET_BYTES))?,
    ];
    let pair = Pair { run, servers, rounds: run.scaled(3, 1) };
    let small = Data::new("key", run.scaled(10 * BUDGET_BYTES / KIB, 5000), KIB);
    let huge =
        Data::new("huge", run.scaled(2 * BUDGET_BYTES / HUGE_VALUE_BYTES, 2), HUGE_VALUE_BYTES);
    run.table(
        &format!(
            "{} MiB of incompressible 1 KiB values, then {} values of 5 MB, with a cache of {} MiB in both servers \
             and an fsync for every write. Rates are medians of {} alternating runs. The kernel's page cache is \
             not limited.",
            small.keys * KIB / MIB,
            huge.keys,
            BUDGET_BYTES / MIB,
            pair.rounds,
        ),
        "figure | Roost | Kvrocks | ratio | target | met",
    );
    if UNIFORM_READS.iter().any(|reads| run.wants(reads.0)) {
        let [roost, kvrocks] = pair.fill(&small)?;
        run.row("MiB/s loaded", || {
            Ok(format!("{roost:.0} | {kvrocks:.0} | {:.2} | |", roost / kvrocks))
        });
        pair.memory("peak MiB while loading", "VmHWM");
        for (name, depth, is_cold) in UNIFORM_READS {
            pair.race(name, &small.reads(), 50, depth, is_cold);
        }
        pair.memory("steady MiB", "VmRSS");
        pair.memory("peak MiB", "VmHWM");
    }
    if run.wants(HUGE_WRITES) || run.wants(HUGE_READS) {
        pair.fill(&huge)?;
        pair.race(HUGE_WRITES, &huge.writes(), 4, 1, false);
        pair.race(HUGE_READS, &huge.reads(), 4, 1, false);
        pair.memory("peak MiB, with 5 MB values", "VmHWM");
    }
    Ok(())
}

impl Pair<'_> {
    /// MiB per second, for each server.
    fn fill(&self, data: &Data) -> Result<[f64; 2]> {
        alternate(1, |side| {
            let server = &self.servers[side];
            let started = Instant::now();
            data.fill(&server.endpoint())?;
            let seconds = started.elapsed().as_secs_f64();
            server.rest(self.run.seconds(30.0, 0.0))?;
            Ok((data.keys * data.value_bytes) as f64 / MIB as f64 / seconds)
        })
    }

    fn race(&self, name: &str, requests: &Requests, connections: usize, depth: u64, is_cold: bool) {
        self.run.row_if_wanted(name, || {
            if !is_cold {
                self.servers.iter().try_for_each(Server::fill_page_cache)?;
            }
            let [roost, kvrocks] = alternate(self.rounds, |side| {
                let server = &self.servers[side];
                if is_cold {
                    server.drop_page_cache()?;
                }
                let load = Load::new(&server.endpoint(), requests.clone(), connections, depth);
                let rate = load.measure(self.run.seconds(1.5, 1.5))?.flawless()?.rate();
                server.rest(self.run.seconds(5.0, 0.0))?;
                Ok(rate)
            })?;
            let ratio = roost / kvrocks;
            let met = self.run.verdict(roost >= kvrocks);
            Ok(format!("{roost:.0} | {kvrocks:.0} | {ratio:.2} | at least Kvrocks's | {met}"))
        });
    }

    fn memory(&self, name: &str, field: &str) {
        self.run.row(name, || {
            let [roost, kvrocks] =
                [self.servers[0].memory_mib(field)?, self.servers[1].memory_mib(field)?];
            let limit = 1.5 * (BUDGET_BYTES / MIB) as f64;
            let ratio = roost / kvrocks;
            let met = self.run.verdict(roost <= limit);
            Ok(format!("{roost:.0} | {kvrocks:.0} | {ratio:.2} | at most {limit} | {met}"))
        });
    }
}
