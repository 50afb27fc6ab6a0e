//! What a flooding tenant gets of its quota, through one of three proxies and through all.

use std::thread::sleep;

use anyhow::{Result, ensure};

use super::small_values;
use crate::load::{FLOOD_CAVEAT, Load};
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::quota;

const PROXIES: u16 = 3;

/// Of a small SET, with three replicas.
const PRICE: f64 = 3.0;

pub fn run(run: &Run) -> Result<()> {
    let (limit, period) = (run.scaled(9000, 600), run.seconds(30.0, 3.0));
    run.table(
        &format!(
            "Two tenants of a playground, each with {limit} RU/s, flood for the same {period:?} with small \
             SETs, at {PRICE} RU each. Target: 90% to 110% of the quota, and `INFO roost` agrees within 1%. \
             {FLOOD_CAVEAT}"
        ),
        "proxies used | RU/s | of the quota | throttled/s | INFO to counted | met",
    );
    let server = Server::playground(PROXIES, "")?;
    let tenants = [server.tenant("one", quota(limit))?, server.tenant("all", quota(limit))?];
    let mut floods = Vec::new();
    for (tenant, proxies) in tenants.iter().zip([1, usize::from(PROXIES)]) {
        let load =
            Load::new(tenant.endpoint(), small_values(10_000).writes(), 24, run.scaled(256, 16));
        floods.push((proxies, load.through(&tenant.endpoints[..proxies]).flooding().start()?));
    }
    sleep(period);
    let tallies: Vec<_> = floods.iter().map(|(_, flood)| flood.take()).collect();
    for ((tenant, (proxies, flood)), mut tally) in tenants.iter().zip(floods).zip(tallies) {
        run.row(&format!("{proxies} of {PROXIES}"), || {
            let units = tally.rate() * PRICE;
            let throttled = tally.per_second(tally.throttled);
            tally.add(&flood.stop()?);
            ensure!(tally.failed == 0, "{}", tally.first_error.unwrap_or_default());
            let agreement = tenant.counters()?.request_units() / (tally.succeeded as f64 * PRICE);
            let percent = 100.0 * units / limit as f64;
            let met =
                run.verdict((90.0..=110.0).contains(&percent) && (agreement - 1.0).abs() <= 0.01);
            Ok(format!("{units:.0} | {percent:.1}% | {throttled:.0} | {agreement:.3} | {met}"))
        });
    }
    Ok(())
}
