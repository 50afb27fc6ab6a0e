//! A cluster that is offered three times what it can do.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::{VALUE_BYTES, sum_of_terms};
use crate::load::{Data, FLOOD_CAVEAT, Load, Requests, repeat};
use crate::operations::idle;
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::Endpoint;

const SCRIPT: &str = "for i = 1, 200000 do end return redis.call('INCR', KEYS[1])";

const RECOVERY: Duration = Duration::from_secs(2);

/// Afterwards a light load must be answered this fast.
const NORMAL_P99_MS: f64 = 100.0;

pub fn run(run: &Run) -> Result<()> {
    let (tenants, connections) = run.scaled((1000, 4000), (12, 24));
    run.table(
        &format!(
            "A playground's best rate is that of a closed loop on a quarter of {connections} connections, or on 100, \
             whichever is higher. Then all of them offer three times that. The targets are no election, 80% of the \
             best rate, no error but THROTTLED, and a p99 under {NORMAL_P99_MS} ms from {RECOVERY:?} after the load ends. \
             {FLOOD_CAVEAT}"
        ),
        "load | best/s | kept | throttled/s | other errors | elections | p99 afterwards, ms | met",
    );
    let server = Server::playground(1, "")?;
    let tenants = idle::create(server.admin_port(), tenants)?;
    let all = Vec::from_iter(tenants.iter().map(|tenant| tenant.endpoint().clone()));
    let sets = Data::new("key", 1000, VALUE_BYTES).writes();
    for (name, requests) in [("SET", sets), ("script", repeat(&["EVAL", SCRIPT, "1", "count"]))] {
        for tenants in [&all[..1], &all] {
            run.row_if_wanted(&format!("{name}, {} tenants", tenants.len()), || {
                server.rest(RECOVERY * 5)?;
                measure(run, &server, tenants, &requests, connections)
            });
        }
    }
    Ok(())
}

fn measure(
    run: &Run,
    server: &Server,
    tenants: &[Endpoint],
    requests: &Requests,
    connections: usize,
) -> Result<String> {
    let period = run.seconds(3.0, 0.3);
    let load =
        |connections| Load::new(&tenants[0], requests.clone(), connections, 1).through(tenants);
    let terms_before = sum_of_terms(server)?;
    let best = load(connections / 4).measure(period)?.rate().max(load(100).measure(period)?.rate());

    let running = load(connections).at_rate(3.0 * best).flooding().start()?;
    sleep(period);
    let failed_at_first = running.take().failed;
    sleep(period * 2);
    let tally = running.take();
    running.abandon()?;
    sleep(RECOVERY);
    let after = load(20).at_rate(best / 20.0).run_for(period / 3)?;

    let kept = tally.rate() / best;
    let errors = failed_at_first + tally.failed + after.errors();
    let elections = sum_of_terms(server)?.saturating_sub(terms_before);
    let is_met = kept >= 0.8 && errors + elections == 0 && after.p99_ms() < NORMAL_P99_MS;
    Ok(format!(
        "{best:.0} | {:.0}% | {:.0} | {errors} | {elections} | {:.1} | {}",
        100.0 * kept,
        tally.per_second(tally.throttled),
        after.p99_ms(),
        run.verdict(is_met)
    ))
}
