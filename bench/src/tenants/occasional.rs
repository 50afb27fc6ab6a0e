//! Many tenants that each write now and then.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::{VALUE_BYTES, sum_of_terms};
use crate::load::{Data, Load, Running};
use crate::operations::idle;
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::Endpoint;

/// A group falls asleep between writes at the second, and not at the first.
const PAUSES: [Duration; 2] = [Duration::from_millis(1500), Duration::from_secs(4)];

const TARGET_P99_MS: f64 = 100.0;

/// Some commands are in flight when the period ends.
const MIN_ANSWERED_PERCENT: f64 = 99.0;

pub fn run(run: &Run) -> Result<()> {
    let counts = run.scaled(&[250, 500, 1000, 2000][..], &[12][..]);
    let period = run.seconds(8.0, 2.0);
    run.table(
        &format!(
            "Tenants on a playground each send one SET at a fixed interval, for {period:?} after one round to \
             warm up. Latency counts from when a write was due. The target is no error, no election and a p99 \
             under {TARGET_P99_MS} ms."
        ),
        "tenants | answered | errors | elections | p50 ms | p99 ms | cores | CPU µs per write | met",
    );
    let mut server = Server::playground(1, "")?;
    let tenants = idle::create(server.admin_port(), counts[counts.len() - 1])?;
    let endpoints = Vec::from_iter(tenants.iter().map(|tenant| tenant.endpoint().clone()));
    // The lightest first, since an overload takes time to end.
    let mut rows =
        Vec::from_iter(counts.iter().flat_map(|&count| PAUSES.map(|pause| (count, pause))));
    rows.sort_by_key(|&(count, pause)| count as u128 * 1000 / pause.as_millis());
    for (count, pause) in rows {
        run.row_if_wanted(&format!("{count}, every {pause:?}"), || {
            server.rest(period * 3)?;
            measure(run, &server, &endpoints[..count], pause, period)
        });
    }
    let heading = "tenants | errors | p50 ms | longest wait, s | met";
    run.table("The same at the shorter interval, while one of the three nodes is killed. The target is no error, and no wait over 3 s.", heading);
    run.row_if_wanted(&format!("{}, a node is killed", endpoints.len()), || {
        server.rest(period * 3)?;
        kill_a_node(run, &mut server, &endpoints, period)
    });
    Ok(())
}

fn start(tenants: &[Endpoint], pause: Duration) -> Result<Running> {
    let writes = Data::new("key", 100, VALUE_BYTES).writes();
    let load = Load::new(&tenants[0], writes, tenants.len(), 1).through(tenants);
    let running = load.at_rate(tenants.len() as f64 / pause.as_secs_f64()).start()?;
    sleep(pause);
    running.take();
    Ok(running)
}

fn kill_a_node(
    run: &Run,
    server: &mut Server,
    tenants: &[Endpoint],
    period: Duration,
) -> Result<String> {
    let running = start(tenants, PAUSES[0])?;
    server.kill_a_node()?;
    sleep(period);
    let tally = running.stop()?;
    let longest_s = tally.latency_ms(1.0) / 1000.0;
    let met = run.verdict(tally.errors() == 0 && longest_s <= 3.0);
    Ok(format!("{} | {:.1} | {longest_s:.2} | {met}", tally.errors(), tally.latency_ms(0.5)))
}

fn measure(
    run: &Run,
    server: &Server,
    tenants: &[Endpoint],
    pause: Duration,
    period: Duration,
) -> Result<String> {
    let terms_before = sum_of_terms(server)?;
    let rate = tenants.len() as f64 / pause.as_secs_f64();
    let running = start(tenants, pause)?;
    let cores = server.busy_cores(period)?;
    let tally = running.take();
    running.abandon()?;

    let percent = 100.0 * tally.rate() / rate;
    let elections = sum_of_terms(server)?.saturating_sub(terms_before);
    let is_met = percent >= MIN_ANSWERED_PERCENT
        && tally.errors() + elections == 0
        && tally.p99_ms() < TARGET_P99_MS;
    Ok(format!(
        "{percent:.0}% | {} | {elections} | {:.1} | {:.1} | {cores:.2} | {:.0} | {}",
        tally.errors(),
        tally.latency_ms(0.5),
        tally.p99_ms(),
        cores * 1e6 / tally.rate().max(1.0),
        run.verdict(is_met)
    ))
}
