//! What isolation costs a tenant that is never throttled.

use std::time::Duration;

use anyhow::Result;

use super::{BOUNDLESS_QUOTA, small_values};
use crate::load::Load;
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::quota;
use crate::{median, take_turns};

const ALL_OFF: &str = "--proxy-without proxy-quota --node-without partition-quota,fair-queues";
const CONNECTIONS: usize = 50;
const REST: Duration = Duration::from_secs(2);

pub fn run(run: &Run) -> Result<()> {
    let (rounds, period) = (run.scaled(41, 1), run.seconds(0.15, 0.15));
    run.table(
        &format!(
            "Commands per second on `roost serve` for a tenant whose quota is too high to bind, with every \
             mechanism of isolation off and on: {CONNECTIONS} connections, medians of {rounds} alternating \
             runs of {period:?}. The cost is the median over pairs of neighbouring runs, which share the \
             machine's mood. Target: a cost under 5%."
        ),
        "command | off | on | cost | quartiles | met",
    );
    let data = small_values(run.scaled(100_000, 1000));
    let servers = [Server::serve(ALL_OFF)?, Server::roost()?];
    let mut tenants = Vec::new();
    for server in &servers {
        let tenant = server.tenant("unthrottled", quota(BOUNDLESS_QUOTA))?;
        data.fill(tenant.endpoint())?;
        tenants.push(tenant);
    }
    for (command, requests) in [("SET", data.writes()), ("GET", data.reads())] {
        for depth in [1, 16] {
            run.row_if_wanted(&format!("{command}, pipeline {depth}"), || {
                let [off, on] = take_turns(rounds, |side| {
                    let load =
                        Load::new(tenants[side].endpoint(), requests.clone(), CONNECTIONS, depth);
                    let rate = load.measure(period)?.flawless()?.rate();
                    servers[side].rest(REST)?;
                    Ok(rate)
                })?;
                let mut costs: Vec<_> =
                    on.iter().zip(&off).map(|(on, off)| 100.0 * (1.0 - on / off)).collect();
                costs.sort_by(f64::total_cmp);
                let [low, cost, high] = [1, 2, 3].map(|quarter| costs[costs.len() * quarter / 4]);
                let off = median(off);
                let on = median(on);
                let met = run.verdict(cost < 5.0);
                Ok(format!("{off:.0} | {on:.0} | {cost:.1}% | {low:.0}% to {high:.0}% | {met}"))
            });
        }
    }
    Ok(())
}
