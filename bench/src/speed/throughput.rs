//! `redis-benchmark` against each server in turn.

use std::fs::File;
use std::io::Write;
use std::time::Instant;

use anyhow::Result;

use super::sample::{self, KEYS, Sample, Shape};
use crate::median;
use crate::run::Run;
use crate::servers::{Server, scratch_dir};

const COMMANDS: [&str; 6] = ["GET", "SET", "INCR", "LPUSH", "HSET", "ZADD"];
const COLUMNS: &str = "command | Roost | Valkey | Kvrocks | to Valkey | to Kvrocks | p50 ms | p99 ms | \
                       CPU µs | disk bytes | peak MiB | met";

/// The least ratios to Valkey and to Kvrocks.
type Targets = [f64; 2];

pub fn serve(run: &Run) -> Result<()> {
    start_table(run, "`roost serve`, with 50 connections")?;
    for command in COMMANDS {
        let targets = match command {
            "GET" => [[0.95, 0.0], [0.8, 0.0]],
            _ => [[0.95, 2.5], [0.8, 8.0]],
        };
        compare(run, Server::roost, command, 50, &[(1, targets[0]), (16, targets[1])])?;
    }
    Ok(())
}

pub fn one_connection(run: &Run) -> Result<()> {
    start_table(run, "`roost serve`, with one connection")?;
    ["GET", "SET"]
        .into_iter()
        .try_for_each(|command| compare(run, Server::roost, command, 1, &[(1, [0.0; 2])]))
}

pub fn playground(run: &Run) -> Result<()> {
    start_table(run, "A playground of three zones, with 50 connections")?;
    let start = || Server::playground(1, "");
    compare(run, start, "GET", 50, &[(1, [0.0; 2]), (16, [0.0; 2])])?;
    compare(run, start, "SET", 50, &[(1, [0.0, 1.0]), (16, [0.0, 4.0])])
}

fn rounds(run: &Run) -> usize {
    run.rounds(5)
}

fn start_table(run: &Run, subject: &str) -> Result<()> {
    let caption = format!(
        "{subject}: commands per second, as medians of {} alternating runs. Each later pair is Roost's and \
         Valkey's; CPU time and bytes are for one command. An append and its fsync take {:.2} ms.",
        rounds(run),
        fsync_ms()?,
    );
    run.table(&caption, COLUMNS);
    Ok(())
}

/// Each command has fresh servers, so that none pays for another's data.
fn compare(
    run: &Run,
    start_roost: impl Fn() -> Result<Server>,
    command: &'static str,
    connections: u64,
    depths: &[(u64, Targets)],
) -> Result<()> {
    let name = |depth| format!("{command}, pipeline {depth}");
    if !depths.iter().any(|(depth, _)| run.wants(&name(depth))) {
        return Ok(());
    }
    let peers = &run.options.peers;
    let servers = [start_roost()?, Server::valkey(peers)?, Server::kvrocks(peers, None)?];
    if matches!(command, "GET" | "SET") {
        servers.iter().try_for_each(|server| sample::fill(server, run.scaled(KEYS, 1000)))?;
    }
    for (depth, targets) in depths {
        run.row_if_wanted(&name(depth), || {
            let shape = Shape { command, connections, depth: *depth };
            let [roost, valkey, kvrocks] = race(run, &servers, shape)?;
            let ratios = [roost.rate / valkey.rate, roost.rate / kvrocks.rate];
            let met = match targets {
                [0.0, 0.0] => "",
                _ => run.verdict(ratios[0] >= targets[0] && ratios[1] >= targets[1]),
            };
            let pair = |field: fn(Sample) -> f64, digits: usize| {
                format!("{:.digits$} / {:.digits$}", field(roost), field(valkey))
            };
            Ok(format!(
                "{:.0} | {:.0} | {:.0} | {:.2} | {:.2} | {} | {} | {} | {} | {:.0} / {:.0} | {met}",
                roost.rate,
                valkey.rate,
                kvrocks.rate,
                ratios[0],
                ratios[1],
                pair(|it| it.p50_ms, 2),
                pair(|it| it.p99_ms, 1),
                pair(|it| it.cpu_us, 1),
                pair(|it| it.disk_bytes, 0),
                servers[0].memory_mib("VmHWM")?,
                servers[1].memory_mib("VmHWM")?,
            ))
        });
    }
    Ok(())
}

fn race(run: &Run, servers: &[Server; 3], shape: Shape) -> Result<[Sample; 3]> {
    // A probe warms up, and sizes the runs so that each server gets about the same time.
    let probe = run.scaled(100, 4) * shape.connections;
    let period = run.seconds(1.0, 0.02);
    let size =
        |server| Ok((Sample::take(server, shape, probe)?.rate * period.as_secs_f64()) as u64);
    let requests = servers.iter().map(size).collect::<Result<Vec<_>>>()?;
    let mut samples = servers.each_ref().map(|_| Vec::new());
    for round in 0..rounds(run) {
        for side in (0..servers.len()).map(|offset| (round + offset) % servers.len()) {
            samples[side].push(Sample::take(&servers[side], shape, requests[side])?);
        }
    }
    Ok(samples.map(|samples| Sample::median(&samples)))
}

/// No durable write can be answered sooner than about this.
fn fsync_ms() -> Result<f64> {
    let dir = scratch_dir()?;
    let mut file = File::create(dir.path().join("appends"))?;
    let append = |_| {
        let started = Instant::now();
        file.write_all(&[b'x'; 1024]).and_then(|()| file.sync_data())?;
        Ok(started.elapsed().as_secs_f64() * 1000.0)
    };
    Ok(median((0..301).map(append).collect::<Result<_>>()?))
}
