//! One run of `redis-benchmark -d 100 -r 100000`, and what it cost the server.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::median;
use crate::servers::Server;

pub const KEYS: u64 = 100_000;

/// What is left of flushes and compactions counts too.
const REST: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct Shape {
    pub command: &'static str,
    pub connections: u64,
    pub depth: u64,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub rate: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    /// Both are for one command.
    pub cpu_us: f64,
    pub disk_bytes: f64,
}

impl Sample {
    pub fn take(server: &Server, shape: Shape, requests: u64) -> Result<Self> {
        let (cpu_time, disk_bytes) = (server.cpu_time()?, server.written_bytes()?);
        let [rate, p50_ms, p99_ms] = run(server, shape, requests)?;
        server.rest(REST)?;
        let each = |total: f64| total / requests as f64;
        Ok(Self {
            rate,
            p50_ms,
            p99_ms,
            cpu_us: each((server.cpu_time()? - cpu_time).as_secs_f64() * 1e6),
            disk_bytes: each((server.written_bytes()? - disk_bytes) as f64),
        })
    }

    /// Of each field by itself.
    pub fn median(samples: &[Self]) -> Self {
        let of = |field: fn(&Self) -> f64| median(samples.iter().map(field).collect());
        Self {
            rate: of(|it| it.rate),
            p50_ms: of(|it| it.p50_ms),
            p99_ms: of(|it| it.p99_ms),
            cpu_us: of(|it| it.cpu_us),
            disk_bytes: of(|it| it.disk_bytes),
        }
    }
}

/// Requests per second, then p50 and p99 in milliseconds.
pub fn run(server: &Server, shape: Shape, requests: u64) -> Result<[f64; 3]> {
    let (Shape { command, connections, depth }, port) = (shape, server.port);
    let requests = requests.max(connections * depth);
    let flags = format!(
        "-p {port} -c {connections} -d 100 -r {KEYS} -P {depth} -n {requests} -t {command} --csv"
    );
    let output = Command::new("redis-benchmark")
        .args(flags.split(' '))
        .output()
        .context("cannot run redis-benchmark")?;
    let figures = |line: &str| {
        let column = |index: usize| line.split('"').nth(2 * index + 1)?.parse().ok();
        Some([column(1)?, column(4)?, column(6)?])
    };
    String::from_utf8_lossy(&output.stdout).lines().find_map(figures).with_context(|| {
        let complaint = String::from_utf8_lossy(&output.stderr);
        format!("redis-benchmark failed on {}: {complaint}", server.name)
    })
}

/// Writes every key that the benchmark's GET asks for.
pub fn fill(server: &Server, keys: u64) -> Result<()> {
    let mut connection = server.connect()?;
    for first in (0..keys).step_by(1000) {
        let pair = |key| format!(" key:{key:012} {}", "x".repeat(100));
        let pairs = String::from_iter((first..first + 1000).map(pair));
        crate::pipeline(&mut connection, [format!("MSET{pairs}")])?;
    }
    Ok(())
}
