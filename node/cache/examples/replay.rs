//! Replays a trace through the node's cache, and prints the object hit ratio at each capacity.
//!
//! The cache starts cold and is filled on every miss. Entries have no overhead.

use std::collections::HashMap;
use std::io;
use std::process::ExitCode;

use roost_cache::{Cache, Config, Key};

const USAGE: &str = "usage: replay CAPACITY... < TRACE.csv
A capacity is in bytes, or a share of the trace's unique bytes, such as 5%.
The trace has a request on each line, as key,size. It may have that header.";

type Request = (String, usize);

fn main() -> ExitCode {
    let Err(error) = run() else { return ExitCode::SUCCESS };
    eprintln!("{error}\n{USAGE}");
    ExitCode::from(2)
}

fn run() -> Result<(), String> {
    let capacities: Vec<_> = std::env::args().skip(1).collect();
    if capacities.is_empty() {
        return Err("no capacity was given".into());
    }
    let trace = read_trace()?;
    let sizes: HashMap<_, _> = trace.iter().map(|(key, bytes)| (key, *bytes)).collect();
    let unique_bytes: f64 = sizes.values().map(|&bytes| bytes as f64).sum();
    let large_entry_bytes = *sizes.values().max().ok_or("the trace is empty")?;

    println!("capacity,capacity_bytes,hit_ratio");
    for capacity in capacities {
        let capacity_bytes = match capacity.strip_suffix('%') {
            Some(share) => share.parse().ok().map(|share: f64| share * unique_bytes / 100.0),
            None => capacity.parse().ok(),
        };
        let capacity_bytes = capacity_bytes.filter(|bytes| (0.0..1e18).contains(bytes));
        let capacity_bytes = capacity_bytes.ok_or(format!("{capacity} is no capacity"))? as usize;
        let config = Config { capacity_bytes, overhead_bytes: 0, large_entry_bytes, seed: 0 };
        println!("{capacity},{capacity_bytes},{:.4}", hit_ratio(&Cache::new(config), &trace));
    }
    Ok(())
}

fn read_trace() -> Result<Vec<Request>, String> {
    let mut trace = Vec::new();
    for (line, number) in io::stdin().lines().zip(1..) {
        let line = line.map_err(|error| format!("cannot read line {number}: {error}"))?;
        match line.trim().rsplit_once(',').map(|(key, size)| (key, size.parse())) {
            Some((key, Ok(bytes))) => trace.push((key.into(), bytes)),
            _ if ["", "key,size"].contains(&line.trim()) => {}
            _ => return Err(format!("line {number} is not key,size")),
        }
    }
    Ok(trace)
}

fn hit_ratio(cache: &Cache<()>, trace: &[Request]) -> f64 {
    let mut hits = 0;
    for (name, bytes) in trace {
        let key = Key { space: 0, name: name.as_bytes() };
        match cache.get(key) {
            Some(()) => hits += 1,
            None => cache.fill(0, key, *bytes, || Some(())),
        }
    }
    f64::from(hits) / trace.len() as f64
}
