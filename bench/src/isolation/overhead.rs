//! What isolation costs a tenant that is never throttled.

use std::time::Duration;

use anyhow::Result;

use super::{BOUNDLESS_QUOTA, small_values};
use crate::alternate;
use crate::load::Load;
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::quota;

const ALL_OFF: &str = "--proxy-without proxy-quota --node-without partition-quota,fair-queues";
const CONNECTIONS: usize = 50;
const REST: Duration = Duration::from_secs(2);

pub fn run(run: &Run) -> Result<()> {
    let (rounds, period) = (run.scaled(11, 1), run.seconds(0.5, 0.5));
    run.table(
        &format!(
            "Commands per second on `roost serve` for a tenant whose quota is too high to bind, with every \
             mechanism of isolation off and on: {CONNECTIONS} connections, medians of {rounds} alternating \
             runs of {period:?}. Target: a cost under 5%."
        ),
        "command | off | on | cost | met",
    );
    let (data, servers) =
        (small_values(run.scaled(100_000, 1000)), [Server::serve(ALL_OFF)?, Server::roost()?]);
    let mut tenants = Vec::new();
    for server in &servers {
        let tenant = server.tenant("unthrottled", quota(BOUNDLESS_QUOTA))?;
        data.fill(tenant.endpoint())?;
        tenants.push(tenant);
    }
    for (command, requests) in [("SET", data.writes()), ("GET", data.reads())] {
        for depth in [1, 16] {
            run.row_if_wanted(&format!("{command}, pipeline {depth}"), || {
                let [off, on] = alternate(rounds, |side| {
                    let load =
                        Load::new(tenants[side].endpoint(), requests.clone(), CONNECTIONS, depth);
                    let rate = load.measure(period)?.flawless()?.rate();
                    servers[side].rest(REST)?;
                    Ok(rate)
                })?;
                let cost = 100.0 * (1.0 - on / off);
                Ok(format!("{off:.0} | {on:.0} | {cost:.1}% | {}", run.verdict(cost < 5.0)))
            });
        }
    }
    Ok(())
}
