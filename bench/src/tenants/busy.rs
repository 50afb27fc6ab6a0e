//! Busy tenants on `roost serve`, against a Valkey or a Redis for each.

use std::time::Duration;

use anyhow::Result;

use super::fleet::{Clients, Fleet, Sample, compare, method};
use crate::run::Run;
use crate::servers::Server;

const HEADING: &str = "load | writes/s | to Valkey | to Redis | all commands, to Valkey | p50 ms | CPU µs | Valkey's | target | met";

const FSYNC_DELAY: Duration = Duration::from_millis(1);

/// A ratio to Valkey.
#[derive(Clone, Copy)]
enum Target {
    /// With no fewer reads.
    Writes(f64),
    AllCommands(f64),
}

/// The clients are each tenant's.
type Row = (&'static str, Clients, Target);

const fn row(
    name: &'static str,
    writers: usize,
    readers: usize,
    depth: u64,
    target: Target,
) -> Row {
    (name, Clients { writers, readers, depth }, target)
}

pub fn many_tenants(run: &Run) -> Result<()> {
    let tenants = run.scaled(50, 3);
    let caption = format!(
        "{tenants} tenants on `roost serve`, beside as many processes of Valkey and of Redis."
    );
    let rows = [
        row("2 writers each", 2, 0, 1, Target::Writes(2.0)),
        row("1 writer each, pipeline 16", 1, 0, 16, Target::Writes(1.5)),
        row("1 writer and 3 readers each", 1, 3, 1, Target::Writes(1.0)),
    ];
    print_table(run, &caption, tenants, Duration::ZERO, &rows)
}

pub fn slow_disk(run: &Run) -> Result<()> {
    let caption =
        format!("One tenant on `roost serve`, with every server's fsyncs {FSYNC_DELAY:?} slower.");
    let rows = [
        row("50 writers", 50, 0, 1, Target::Writes(1.0)),
        row("10 writers and 40 readers", 10, 40, 1, Target::AllCommands(3.0)),
    ];
    print_table(run, &caption, 1, FSYNC_DELAY, &rows)
}

fn print_table(
    run: &Run,
    caption: &str,
    tenants: usize,
    fsync_delay: Duration,
    rows: &[Row],
) -> Result<()> {
    run.table(&format!("{caption} {}", method(run)), HEADING);
    let start_all = |name, program: &std::path::Path| {
        (0..tenants)
            .map(|_| Server::like_redis(name, program, fsync_delay))
            .collect::<Result<Vec<_>>>()
    };
    let roost = Server::serve_with_slower_fsync(fsync_delay)?;
    let valkeys = start_all("Valkey", &run.options.peers.join("valkey-server"))?;
    let redises = start_all("Redis", &run.options.redis)?;
    let fleets = [
        Fleet::of_tenants(&roost, "busy", tenants)?,
        Fleet::of_processes(&valkeys)?,
        Fleet::of_processes(&redises)?,
    ];
    for &(name, clients, target) in rows {
        let (writers, readers) = (clients.writers * tenants, clients.readers * tenants);
        run.row_if_wanted(name, || {
            let [ours, valkey, redis] = compare(run, fleets.each_ref(), Clients { writers, readers, ..clients })?;
            let [to_valkey, to_redis] = [valkey, redis].map(|it| ours.writes_per_second / it.writes_per_second);
            let all = |it: Sample| it.writes_per_second + it.reads_per_second;
            let all = all(ours) / all(valkey);
            let (target, is_met) = match target {
                Target::Writes(least) => (
                    format!("{least:.1}, writes"),
                    to_valkey >= least && ours.reads_per_second >= valkey.reads_per_second,
                ),
                Target::AllCommands(least) => (format!("{least:.1}, all"), all >= least),
            };
            Ok(format!(
                "{:.0} | {to_valkey:.2} | {to_redis:.2} | {all:.2} | {:.2} | {:.0} | {:.0} | {target} | {}",
                ours.writes_per_second,
                ours.write_p50_ms,
                ours.cpu_us_per_write,
                valkey.cpu_us_per_write,
                run.verdict(is_met)
            ))
        });
    }
    Ok(())
}
