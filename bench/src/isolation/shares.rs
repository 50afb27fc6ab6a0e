//! How three tenants with weights 1:2:4 divide a saturated node.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::{BOUNDLESS_QUOTA, small_values, spin};
use crate::load::{Load, Requests, Running, Tally};
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::quota;

const WEIGHTS: [u64; 3] = [1, 2, 4];
const CONNECTIONS: usize = 32;

pub fn run(run: &Run) -> Result<()> {
    let (rounds, period) = (run.scaled(3, 1), run.seconds(2.0, 1.0));
    run.table(
        &format!(
            "Three tenants on `roost serve`, with quotas of 1:2:4 that are too high to bind, each with the same \
             closed loop on {CONNECTIONS} connections. Commands per second over {rounds} alternating runs of \
             {period:?}. Targets: each share is within a tenth of 14.3%, 28.6% and 57.1%, and the lightest \
             tenant alone gets at least 0.9 of the three's sum."
        ),
        "load | shares | furthest off | met | sum | one alone | ratio | met",
    );
    let loads = [
        ("pipelined SET", small_values(100_000).writes(), run.scaled(64, 8)),
        ("short scripts", spin(5000), run.scaled(8, 1)),
    ];
    for (name, requests, depth) in loads {
        run.row_if_wanted(name, || measure(run, requests, depth, rounds, period));
    }
    Ok(())
}

fn measure(
    run: &Run,
    requests: Requests,
    depth: u64,
    rounds: usize,
    period: Duration,
) -> Result<String> {
    let server = Server::roost()?;
    let mut loads = Vec::new();
    for weight in WEIGHTS {
        let tenant = server.tenant(&format!("weight-{weight}"), quota(weight * BOUNDLESS_QUOTA))?;
        // A first login is slow, and would give the others a head start.
        tenant.endpoint().socket()?;
        loads.push(Load::new(tenant.endpoint(), requests.clone(), CONNECTIONS, depth));
    }
    let mut alone = Tally::default();
    let mut together = WEIGHTS.map(|_| Tally::default());
    for _ in 0..rounds {
        alone.add(&loads[0].measure(period)?.flawless()?);
        let running = loads.iter().map(Load::start).collect::<Result<Vec<_>>>()?;
        sleep(period / 5);
        running.iter().for_each(|load| drop(load.take()));
        sleep(period);
        let tallies: Vec<_> = running.iter().map(Running::take).collect();
        running.into_iter().try_for_each(|load| load.stop().map(drop))?;
        for (sum, tally) in together.iter_mut().zip(tallies) {
            sum.add(&tally.flawless()?);
        }
    }
    let sum: f64 = together.iter().map(Tally::rate).sum();
    let shares = together.map(|tally| tally.rate() / sum);
    let fair = WEIGHTS.map(|weight| weight as f64 / WEIGHTS.iter().sum::<u64>() as f64);
    let off =
        shares.iter().zip(fair).map(|(share, fair)| (share / fair - 1.0).abs()).fold(0.0, f64::max);
    let ratio = alone.rate() / sum;
    Ok(format!(
        "{} | {:.1}% | {} | {sum:.0} | {:.0} | {ratio:.2} | {}",
        shares.map(|share| format!("{:.1}%", 100.0 * share)).join(", "),
        100.0 * off,
        run.verdict(off <= 0.1),
        alone.rate(),
        run.verdict(ratio >= 0.9),
    ))
}
