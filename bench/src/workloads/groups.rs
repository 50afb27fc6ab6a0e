//! Whether sending each key to one group of proxies makes better use of their small caches.
//!
//! Each of many clients asks a proxy for a slot map of its own. A proxy then gets each key at the
//! rate at which those clients together would send it there.

use anyhow::{Context, Result, ensure};
use redis::{Value, from_redis_value};
use roost_api::SettingsChange;
use roost_redis::slot::{SLOT_COUNT, Slot};

use crate::load::{Data, Load, Popularity, run_together};
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::{Endpoint, Tenant};
use crate::{KIB, MIB};

const PROXIES: u16 = 6;
const CLIENTS: usize = 48;
const ZIPF_EXPONENT: f64 = 0.9;
const VALUE_BYTES: usize = 1000;

/// So long that only a cache's size limits its hits.
const TTL_MS: u64 = 60_000;

#[derive(Clone, Copy)]
struct Outcome {
    rate: f64,
    hit_percent: f64,
    units_per_read: f64,
}

pub fn run(run: &Run) -> Result<()> {
    let data = Data::new("key", run.scaled(30_000, 2000), VALUE_BYTES);
    let cache_bytes = run.scaled(2 * MIB, 256 * KIB);
    run.table(
        &format!(
            "Reads of {} keys of {VALUE_BYTES} bytes, by Zipf's law with exponent {ZIPF_EXPONENT}, through {PROXIES} \
             proxies with caches of {} KiB. With groups, clients route by CLUSTER SLOTS. Target: groups raise \
             the hit ratio over random routing. In the paper they save 38% to 85% of the RU.",
            data.keys,
            cache_bytes / KIB
        ),
        "routing | reads/s | hits | RU per 1,000 reads | RU saved | met",
    );
    let cells = |outcome: Outcome| {
        let Outcome { rate, hit_percent, units_per_read } = outcome;
        format!("{rate:.0} | {hit_percent:.1}% | {:.1}", 1000.0 * units_per_read)
    };
    let random = measure(run, &data, cache_bytes, None)?;
    run.row("random", || Ok(format!("{} | |", cells(random))));
    for groups in [2, 3, 6] {
        run.row_if_wanted(&format!("{groups} groups"), || {
            let grouped = measure(run, &data, cache_bytes, Some(groups))?;
            let saved = 100.0 * (1.0 - grouped.units_per_read / random.units_per_read);
            let met = run.verdict(grouped.hit_percent > random.hit_percent);
            Ok(format!("{} | {saved:.0}% | {met}", cells(grouped)))
        });
    }
    Ok(())
}

fn measure(run: &Run, data: &Data, cache_bytes: usize, groups: Option<u32>) -> Result<Outcome> {
    let server = Server::playground(PROXIES, &format!("--proxy-cache-size {cache_bytes}B"))?;
    let settings = SettingsChange {
        cache_ttl_ms: Some(Some(TTL_MS)),
        proxy_groups: Some(groups),
        ..Default::default()
    };
    let tenant = Tenant::create(server.admin_port(), "skewed", Some(3), settings)?;
    data.fill(tenant.endpoint())?;
    let maps = match groups {
        Some(_) => tenant
            .endpoints
            .iter()
            .cycle()
            .take(CLIENTS)
            .map(slot_map)
            .collect::<Result<Vec<_>>>()?,
        None => tenant.endpoints.iter().map(|proxy| vec![proxy.port; SLOT_COUNT.into()]).collect(),
    };
    let weights: Vec<_> = (1..=data.keys).map(|rank| (rank as f64).powf(-ZIPF_EXPONENT)).collect();
    let rate_per_weight =
        run.scaled(20_000.0, 1000.0) / weights.iter().sum::<f64>() / maps.len() as f64;
    let mut loads = Vec::new();
    for proxy in &tenant.endpoints {
        let mut rate = 0.0;
        let sums = weights.iter().enumerate().map(|(key, weight)| {
            let slot = usize::from(Slot::of(data.key(key).as_bytes()).0);
            let clients = maps.iter().filter(|map| map[slot] == proxy.port).count();
            rate += clients as f64 * weight * rate_per_weight;
            rate
        });
        let share = Data { popularity: Popularity::Cumulative(sums.collect()), ..data.clone() };
        if rate > 0.0 {
            proxy.socket()?;
            loads.push(Load::new(proxy, share.reads(), 4, 16).at_rate(rate));
        }
    }
    run_together(&loads, run.seconds(5.0, 1.0))?;
    let before = tenant.counters()?;
    let tallies = run_together(&loads, run.seconds(4.0, 1.0))?;
    let counters = tenant.counters()?.since(before);
    let (mut reads, mut rate) = (0, 0.0);
    for tally in tallies {
        let tally = tally.flawless()?;
        reads += tally.succeeded;
        rate += tally.rate();
    }
    let units_per_read = counters.request_units() / reads as f64;
    Ok(Outcome { rate, hit_percent: counters.proxy_hit_percent(), units_per_read })
}

/// For each slot, the port that a cluster client sends it to after asking `seed`.
fn slot_map(seed: &Endpoint) -> Result<Vec<u16>> {
    let ranges: Vec<Vec<Value>> = redis::cmd("CLUSTER").arg("SLOTS").query(&mut seed.connect()?)?;
    let mut ports = vec![0; SLOT_COUNT.into()];
    for range in ranges {
        let [first, last, Value::Array(master), ..] = &range[..] else {
            anyhow::bail!("CLUSTER SLOTS gave {range:?}");
        };
        let number = |value: &Value| from_redis_value::<u16>(value.clone());
        let slots = ports.get_mut(number(first)?.into()..=number(last)?.into());
        slots.context("no such slots")?.fill(number(master.get(1).context("no port")?)?);
    }
    ensure!(!ports.contains(&0), "CLUSTER SLOTS leaves slots out");
    Ok(ports)
}
