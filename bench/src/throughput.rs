//! `redis-benchmark -c 50 -d 100 -r 100000` against each server in turn.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::median;
use crate::servers::Server;

const ROUNDS: usize = 5;
const SECONDS_PER_RUN: f64 = 2.0;
const PROBE_REQUESTS: u64 = 20_000;

pub fn run(peers: &Path) -> Result<()> {
    let servers = [Server::roost()?, Server::valkey(peers)?, Server::kvrocks(peers, None)?];
    let idle: Vec<_> =
        servers.iter().map(|server| server.memory_mib("VmRSS")).collect::<Result<_>>()?;
    println!("Requests per second: medians of {ROUNDS} alternating runs\n");
    println!("| command | pipeline | Roost | Valkey | Kvrocks | to Valkey | to Kvrocks |");
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for (command, depth) in [("SET", 1), ("SET", 16), ("GET", 1), ("GET", 16)] {
        // The probe warms up, and sizes the runs so that each server gets about the same time.
        let mut rates = servers.each_ref().map(|_| Vec::new());
        let probes = servers.iter().map(|server| measure(server, command, depth, PROBE_REQUESTS));
        let requests: Vec<_> =
            probes.map(|rate| Ok((rate? * SECONDS_PER_RUN) as u64)).collect::<Result<_>>()?;
        for _ in 0..ROUNDS {
            for ((server, &requests), rates) in servers.iter().zip(&requests).zip(&mut rates) {
                rates.push(measure(server, command, depth, requests)?);
            }
        }
        let [roost, valkey, kvrocks] = rates.map(median);
        let (to_valkey, to_kvrocks) = (roost / valkey, roost / kvrocks);
        println!(
            "| {command} | {depth} | {roost:.0} | {valkey:.0} | {kvrocks:.0} | {to_valkey:.2} | {to_kvrocks:.2} |"
        );
    }
    println!("\nTargets for SET, to Kvrocks: 1.5 at pipeline 1, and 4 at pipeline 16.\n");
    println!("| resident MiB | idle | peak |\n|---|--:|--:|");
    for (server, idle) in servers.iter().zip(idle) {
        println!("| {} | {idle:.0} | {:.0} |", server.name, server.memory_mib("VmHWM")?);
    }
    println!("\nTarget for an idle Roost: under 100.\n");
    Ok(())
}

fn measure(server: &Server, command: &str, depth: u32, requests: u64) -> Result<f64> {
    let flags = format!(
        "-p {} -c 50 -d 100 -r 100000 -P {depth} -n {requests} -t {command} --csv",
        server.port
    );
    let output = Command::new("redis-benchmark")
        .args(flags.split(' '))
        .output()
        .context("cannot run redis-benchmark")?;
    let table = String::from_utf8_lossy(&output.stdout);
    let rate = table.lines().find_map(|line| line.split('"').nth(3)?.parse().ok());
    rate.with_context(|| {
        format!(
            "redis-benchmark failed on {}: {}",
            server.name,
            String::from_utf8_lossy(&output.stderr)
        )
    })
}
