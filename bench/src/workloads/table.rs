//! The seven workloads of the paper's Table 1, scaled to one machine, beside Kvrocks.

use std::time::Duration;

use anyhow::Result;
use roost_api::SettingsChange;

use super::HUGE_VALUE_BYTES;
use crate::load::{Data, Load, Popularity, Tally, run_together};
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::{Endpoint, Tenant};
use crate::{KIB, MIB};

const CACHE_BYTES: usize = 64 * MIB;

/// A unit of the table's storage. Sizes are then clamped, so that each exceeds the cache and the
/// largest loads in seconds.
const STORAGE_UNIT_BYTES: usize = 256 * KIB;
const STORAGE_BYTES: [usize; 2] = [2 * CACHE_BYTES, 8 * CACHE_BYTES];

/// The most that a workload's hot keys hold.
const HOT_BYTES: usize = MIB;
const HOUR: u64 = 3600;
const TOGETHER: &str = "together";

struct Workload {
    name: &'static str,
    throughput: usize,
    storage: usize,
    hit_percent: u8,
    read_percent: u8,
    value_bytes: usize,
    ttl_seconds: Option<u64>,
}

#[rustfmt::skip]
const WORKLOADS: [Workload; 7] = [
    Workload { name: "comments", throughput: 250, storage: 125, hit_percent: 54, read_percent: 100, value_bytes: 100, ttl_seconds: None },
    Workload { name: "messages", throughput: 25, storage: 678, hit_percent: 74, read_percent: 100, value_bytes: 1000, ttl_seconds: None },
    Workload { name: "tags", throughput: 575, storage: 42, hit_percent: 92, read_percent: 100, value_bytes: 1000, ttl_seconds: None },
    Workload { name: "search", throughput: 1500, storage: 63, hit_percent: 99, read_percent: 100, value_bytes: 1000, ttl_seconds: None },
    Workload { name: "advertising", throughput: 2750, storage: 938, hit_percent: 18, read_percent: 25, value_bytes: 10_000, ttl_seconds: Some(3 * HOUR) },
    Workload { name: "deduplication", throughput: 5325, storage: 625, hit_percent: 76, read_percent: 50, value_bytes: 2000, ttl_seconds: Some(15 * 24 * HOUR) },
    Workload { name: "llm", throughput: 10_000, storage: 5760, hit_percent: 0, read_percent: 85, value_bytes: HUGE_VALUE_BYTES, ttl_seconds: Some(24 * HOUR) },
];

impl Workload {
    /// Hot keys, few enough to stay cached, draw the share of requests that the table lists as hits.
    fn data(&self, run: &Run) -> Data {
        let bytes = (self.storage * STORAGE_UNIT_BYTES).clamp(STORAGE_BYTES[0], STORAGE_BYTES[1]);
        let keys = (bytes / run.scaled(1, 400) / self.value_bytes).max(2);
        let hot_keys = (HOT_BYTES / self.value_bytes).min(self.throughput).clamp(1, keys);
        Data {
            popularity: Popularity::Hot {
                keys: hot_keys,
                share: f64::from(self.hit_percent) / 100.0,
            },
            ttl_seconds: self.ttl_seconds,
            ..Data::new(self.name, keys, self.value_bytes)
        }
    }

    /// The table's throughput is taken as started 2 KiB per second.
    fn rate(&self, run: &Run) -> f64 {
        self.throughput as f64 / self.value_bytes.div_ceil(2 * KIB) as f64 * run.scaled(1.0, 0.1)
    }
}

/// A workload whose data is in both servers.
struct Loaded {
    workload: &'static Workload,
    data: Data,
    tenant: Tenant,
    /// Roost's and Kvrocks's.
    loads: [Load; 2],
}

pub fn run(run: &Run) -> Result<()> {
    let servers = [
        Server::serve(&format!("--cache-size {CACHE_BYTES}B"))?,
        Server::kvrocks(&run.options.peers, Some(CACHE_BYTES))?,
    ];
    let (rounds, period) = (run.scaled(2, 1), run.seconds(1.5, 1.0));
    run.table(
        &format!(
            "Each workload alone, in a closed loop with no pipelining, over {rounds} alternating runs of \
             {period:?}. Both servers have a cache of {} MiB and fsync every write; the kernel's page cache is \
             not limited. Rates are per second, latencies in ms, and hits those of Roost's node cache.",
            CACHE_BYTES / MIB
        ),
        "workload | MiB | value bytes | reads | hits in the paper | hits | Roost | p99 | Kvrocks | p99 | ratio",
    );
    let mut all = Vec::new();
    for workload in WORKLOADS.iter().filter(|it| run.wants(it.name) || run.wants(TOGETHER)) {
        let loaded = match load(run, workload, &servers) {
            Ok(loaded) => loaded,
            Err(error) => {
                run.row(workload.name, || Err(error));
                continue;
            }
        };
        run.row_if_wanted(workload.name, || alone(run, &loaded, &servers, rounds, period));
        all.push(loaded);
    }
    if run.wants(TOGETHER) {
        together(run, &all, &servers)?;
    }
    Ok(())
}

fn load(run: &Run, workload: &'static Workload, servers: &[Server; 2]) -> Result<Loaded> {
    let is_huge = workload.value_bytes == HUGE_VALUE_BYTES;
    let settings = SettingsChange { bypass_cache: Some(is_huge), ..Default::default() };
    let tenant = servers[0].tenant(workload.name, settings)?;
    let data = workload.data(run);
    let endpoints: [Endpoint; 2] = [tenant.endpoint().clone(), servers[1].endpoint()];
    endpoints.iter().try_for_each(|endpoint| data.fill(endpoint))?;
    let requests = data.mix(f64::from(workload.read_percent) / 100.0);
    let connections = if is_huge { 4 } else { 32 };
    let loads = endpoints.map(|endpoint| Load::new(&endpoint, requests.clone(), connections, 1));
    Ok(Loaded { workload, data, tenant, loads })
}

fn rest(run: &Run, servers: &[Server; 2]) -> Result<()> {
    servers.iter().try_for_each(|server| server.rest(run.seconds(10.0, 0.0)))
}

fn alone(
    run: &Run,
    loaded: &Loaded,
    servers: &[Server; 2],
    rounds: usize,
    period: Duration,
) -> Result<String> {
    let Loaded { workload, data, tenant, loads } = loaded;
    let before = tenant.counters()?;
    let mut sums = [Tally::default(), Tally::default()];
    for _ in 0..rounds {
        for (load, sum) in loads.iter().zip(&mut sums) {
            rest(run, servers)?;
            sum.add(&load.measure(period)?.flawless()?);
        }
    }
    let [roost, kvrocks] = sums;
    Ok(format!(
        "{} | {} | {}% | {}% | {:.0}% | {:.0} | {:.1} | {:.0} | {:.1} | {:.2}",
        data.keys * data.value_bytes / MIB,
        data.value_bytes,
        workload.read_percent,
        workload.hit_percent,
        tenant.counters()?.since(before).node_hit_percent(),
        roost.rate(),
        roost.p99_ms(),
        kvrocks.rate(),
        kvrocks.p99_ms(),
        roost.rate() / kvrocks.rate(),
    ))
}

fn together(run: &Run, all: &[Loaded], servers: &[Server; 2]) -> Result<()> {
    let period = run.seconds(12.0, 3.0);
    run.table(
        &format!(
            "\nAll together for {period:?}, each at a fixed rate: the paper's throughput, taken as 2 KiB per \
             second. Latency counts from when a command was due. Target: Roost serves 95% of each rate or \
             more, with no error."
        ),
        "workload | offered | hits in the paper | hits | Roost | p99 | Kvrocks | p99 | met",
    );
    let counters = || all.iter().map(|loaded| loaded.tenant.counters()).collect::<Result<Vec<_>>>();
    let play = |side: usize, period| {
        let paced = |it: &Loaded| it.loads[side].clone().at_rate(it.workload.rate(run));
        run_together(&all.iter().map(paced).collect::<Vec<_>>(), period)
    };
    let warm_up = |side| rest(run, servers).and_then(|()| play(side, period / 4));
    warm_up(0)?;
    let before = counters()?;
    let roost = play(0, period)?;
    let after = counters()?;
    let kvrocks = warm_up(1).and_then(|_| play(1, period));
    for (position, Loaded { workload, .. }) in all.iter().enumerate() {
        let offered = workload.rate(run);
        let roost = &roost[position];
        let peer = kvrocks.as_ref().map(|tallies| &tallies[position]);
        for (server, tally) in servers.iter().zip([Some(roost), peer.ok()]) {
            if let Some(error) = tally.and_then(|tally| tally.first_error.as_ref()) {
                run.note(format!("{} on {}: {error}", workload.name, server.name));
            }
        }
        run.row(workload.name, || {
            Ok(format!(
                "{offered:.0} | {}% | {:.0}% | {:.0} | {:.1} | {} | {}",
                workload.hit_percent,
                after[position].since(before[position]).node_hit_percent(),
                roost.rate(),
                roost.p99_ms(),
                peer.map_or("failed | ".into(), |peer| format!(
                    "{:.0} | {:.1}",
                    peer.rate(),
                    peer.p99_ms()
                )),
                run.verdict(roost.errors() == 0 && roost.rate() >= 0.95 * offered),
            ))
        });
    }
    kvrocks.map(drop)
}
