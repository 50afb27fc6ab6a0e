//! A skewed mix of reads and writes, on data ten times the cache.

use anyhow::Result;

use crate::load::{Data, Load, Popularity};
use crate::run::Run;
use crate::servers::Server;
use crate::{KIB, MIB, median};

const CACHE_BYTES: usize = 64 * MIB;
const READ_SHARE: f64 = 0.9;

pub fn run(run: &Run) -> Result<()> {
    let keys = run.scaled(10 * CACHE_BYTES / KIB, 2000);
    let rounds = run.rounds(5);
    let data = Data { popularity: Popularity::zipf(keys, 0.99), ..Data::new("key", keys, KIB) };
    run.table(
        &format!(
            "90% GET and 10% SET from 50 connections, Zipf 0.99 over {} MiB of 1 KiB values, with a cache of {} \
             MiB. Valkey holds it all in memory. Medians of {rounds} alternating runs.",
            keys * KIB / MIB,
            CACHE_BYTES / MIB,
        ),
        "server | pipeline | per second | to Valkey | p50 ms | p99 ms | CPU µs | disk bytes | peak MiB",
    );
    let servers = [
        Server::valkey(&run.options.peers)?,
        Server::serve(&format!("--cache-size {CACHE_BYTES}B"))?,
        Server::kvrocks(&run.options.peers, Some(CACHE_BYTES))?,
    ];
    for server in &servers {
        data.fill(&server.endpoint())?;
        server.rest(run.seconds(20.0, 0.0))?;
    }
    servers.iter().try_for_each(Server::fill_page_cache)?;
    for depth in [1, 16] {
        let mut samples = servers.each_ref().map(|_| Vec::new());
        for _ in 0..rounds {
            for (server, samples) in servers.iter().zip(&mut samples) {
                let load = Load::new(&server.endpoint(), data.mix(READ_SHARE), 50, depth);
                samples.push(measure(run, server, &load)?);
            }
        }
        let medians = samples.map(|samples| {
            std::array::from_fn(|field| median(samples.iter().map(|it| it[field]).collect()))
        });
        for (server, [rate, p50, p99, cpu_us, bytes]) in servers.iter().zip(medians) {
            run.row(server.name, || {
                let ratio = rate / medians[0][0];
                let peak = server.memory_mib("VmHWM")?;
                Ok(format!(
                    "{depth} | {rate:.0} | {ratio:.2} | {p50:.2} | {p99:.1} | {cpu_us:.1} | {bytes:.0} | {peak:.0}"
                ))
            });
        }
    }
    Ok(())
}

/// The rate, p50, p99, and the CPU time and disk bytes of one command.
fn measure(run: &Run, server: &Server, load: &Load) -> Result<[f64; 5]> {
    let (cpu_time, written_bytes) = (server.cpu_time()?, server.written_bytes()?);
    let tally = load.run_for(run.seconds(1.0, 0.2))?.flawless()?;
    server.rest(run.seconds(3.0, 0.0))?;
    let each = |total: f64| total / tally.succeeded as f64;
    Ok([
        tally.rate(),
        tally.latency_ms(0.5),
        tally.p99_ms(),
        each((server.cpu_time()? - cpu_time).as_secs_f64() * 1e6),
        each((server.written_bytes()? - written_bytes) as f64),
    ])
}
