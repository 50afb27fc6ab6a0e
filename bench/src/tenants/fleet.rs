//! Some applications' databases, on one Roost or on a process each, under a closed loop.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::VALUE_BYTES;
use crate::load::{Data, Load, Running};
use crate::median;
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::Endpoint;

const KEYS_PER_DATABASE: usize = 1000;

pub struct Fleet<'a> {
    servers: &'a [Server],
    databases: Vec<Endpoint>,
    data: Data,
}

/// Connections to all databases together.
#[derive(Clone, Copy)]
pub struct Clients {
    pub writers: usize,
    pub readers: usize,
    /// Of the writers' pipelines.
    pub depth: u64,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub writes_per_second: f64,
    pub reads_per_second: f64,
    pub write_p50_ms: f64,
    /// Of the servers, with what they spend on reads.
    pub cpu_us_per_write: f64,
}

impl<'a> Fleet<'a> {
    pub fn new(servers: &'a [Server], databases: Vec<Endpoint>) -> Result<Self> {
        let data = Data::new("key", KEYS_PER_DATABASE, VALUE_BYTES);
        databases.iter().try_for_each(|database| data.fill(database))?;
        Ok(Self { servers, databases, data })
    }

    /// Each server is one database.
    pub fn of_processes(servers: &'a [Server]) -> Result<Self> {
        Self::new(servers, servers.iter().map(Server::endpoint).collect())
    }

    /// Creates `count` tenants, whose names start with `prefix`.
    pub fn of_tenants(roost: &'a Server, prefix: &str, count: usize) -> Result<Self> {
        let create = |number| {
            Ok(roost.tenant(&format!("{prefix}-{number}"), Default::default())?.endpoint().clone())
        };
        Self::new(std::slice::from_ref(roost), (0..count).map(create).collect::<Result<_>>()?)
    }

    fn cpu_time(&self) -> Result<Duration> {
        self.servers.iter().map(Server::cpu_time).sum()
    }

    fn sample(&self, clients: Clients, period: Duration) -> Result<Sample> {
        let start = |requests, connections, depth| {
            let load = Load::new(&self.databases[0], requests, connections, depth);
            load.through(&self.databases).start()
        };
        let writers = start(self.data.writes(), clients.writers, clients.depth)?;
        let readers = (clients.readers > 0).then(|| start(self.data.reads(), clients.readers, 1));
        let readers = readers.transpose()?;
        let take =
            || anyhow::Ok((writers.take(), readers.as_ref().map(Running::take), self.cpu_time()?));

        sleep(period / 5);
        let (.., cpu_before) = take()?;
        sleep(period);
        let (writes, reads, cpu_after) = take()?;
        readers.into_iter().chain([writers]).try_for_each(|load| load.stop().map(drop))?;

        let writes = writes.flawless()?;
        Ok(Sample {
            writes_per_second: writes.rate(),
            reads_per_second: reads.map_or(Ok(0.0), |it| it.flawless().map(|it| it.rate()))?,
            write_p50_ms: writes.latency_ms(0.5),
            cpu_us_per_write: (cpu_after - cpu_before).as_secs_f64() * 1e6
                / writes.succeeded as f64,
        })
    }
}

pub fn method(run: &Run) -> String {
    let (rounds, period) = rounds(run);
    format!(
        "Each connection waits for its replies, and values are {VALUE_BYTES} bytes. Figures are medians of \
         {rounds} alternating runs of {period:?}. CPU is the servers', for each write."
    )
}

fn rounds(run: &Run) -> (usize, Duration) {
    (run.scaled(5, 1), run.seconds(2.0, 0.2))
}

/// The fleets take turns, in an order that reverses every round, so that drift favours none.
pub fn compare<const N: usize>(
    run: &Run,
    fleets: [&Fleet; N],
    clients: Clients,
) -> Result<[Sample; N]> {
    let (rounds, period) = rounds(run);
    let mut samples = [const { Vec::new() }; N];
    for round in 0..rounds {
        for turn in 0..N {
            let side = if round % 2 == 0 { turn } else { N - 1 - turn };
            samples[side].push(fleets[side].sample(clients, period)?);
            fleets[side].servers[0].rest(period)?;
        }
    }
    Ok(samples.map(|samples| {
        let of = |figure: fn(&Sample) -> f64| median(samples.iter().map(figure).collect());
        Sample {
            writes_per_second: of(|it| it.writes_per_second),
            reads_per_second: of(|it| it.reads_per_second),
            write_p50_ms: of(|it| it.write_p50_ms),
            cpu_us_per_write: of(|it| it.cpu_us_per_write),
        }
    }))
}
