//! Twenty minutes of writes, so that flushes, compactions and purges of the log are in the result.

use std::time::Instant;

use anyhow::Result;

use super::sample::{self, Shape};
use crate::MIB;
use crate::run::Run;
use crate::servers::Server;

const SHAPE: Shape = Shape { command: "SET", connections: 50, depth: 16 };

/// Memory counts as flat if the second half's peak is within this of the first's.
const MAX_GROWTH: f64 = 1.1;

pub fn run(run: &Run) -> Result<()> {
    let (periods, period) = (run.scaled(20, 2), run.seconds(60.0, 0.2));
    run.table(
        &format!("Pipelined SETs on `roost serve`, for {periods} periods of {period:?}."),
        "period | SET/s | resident MiB | MiB written to disk",
    );
    let server = Server::roost()?;
    let requests = run.scaled(1_000_000, 2000);
    let (mut rates, mut resident) = (Vec::new(), Vec::new());
    for number in 1..=periods {
        let started = Instant::now();
        let written_bytes = server.written_bytes()?;
        let (mut sent, mut most_mib) = (0, 0.0);
        while started.elapsed() < period {
            sample::run(&server, SHAPE, requests)?;
            sent += requests;
            most_mib = server.memory_mib("VmRSS")?.max(most_mib);
        }
        let rate = sent as f64 / started.elapsed().as_secs_f64();
        let written_mib = (server.written_bytes()? - written_bytes) / MIB as u64;
        run.row(&number.to_string(), || Ok(format!("{rate:.0} | {most_mib:.0} | {written_mib}")));
        rates.push(rate);
        resident.push(most_mib);
    }
    run.table("", Run::CHECKS);
    let kept = rates[periods - 1] / rates[0];
    run.check("last rate to first", format!("{kept:.2}"), "at least 0.8", kept >= 0.8);
    let peak = |half: &[f64]| half.iter().copied().fold(0.0, f64::max);
    let growth = peak(&resident[periods / 2..]) / peak(&resident[..periods / 2]);
    let target = format!("at most {MAX_GROWTH}");
    run.check(
        "memory, second half to first",
        format!("{growth:.2}"),
        &target,
        growth <= MAX_GROWTH,
    );
    Ok(())
}
