//! How long a client waits when its partition's leader dies or freezes, at default settings.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use roost_chaos::client::connect;
use roost_chaos::cluster::{Cluster, Member, PASSWORD, Role};
use roost_chaos::network::Relay;
use roost_chaos::{eventually, wait_until};

use crate::median;
use crate::servers::{roost_binary, scratch_dir};

const TRIALS: usize = 7;
const TENANT: &str = "bench";

pub fn run() -> Result<()> {
    let dir = scratch_dir()?;
    let cluster = Cluster::start(&roost_binary()?, dir.path(), Box::new(Relay::new()?), &[])?;
    cluster.create_tenant(TENANT, None)?;
    println!(
        "Seconds that an INCR takes when it is sent just after the fault, over {TRIALS} trials\n"
    );
    println!("| leader | meta group | median | longest |\n|---|---|--:|--:|");
    for (kills, without_meta) in [(true, false), (false, false), (true, true), (false, true)] {
        let pauses = (0..TRIALS)
            .map(|_| trial(&cluster, kills, without_meta))
            .collect::<Result<Vec<_>>>()?;
        let longest = pauses.iter().copied().reduce(f64::max).context("no trials")?;
        let (fault, meta) =
            (if kills { "killed" } else { "frozen" }, if without_meta { "dead" } else { "up" });
        println!("| {fault} | {meta} | {:.2} | {longest:.2} |", median(pauses));
    }
    println!("\nTarget: at most 3, aiming for 1, with no error.\n");
    Ok(())
}

fn trial(cluster: &Cluster, kills: bool, without_meta: bool) -> Result<f64> {
    let mut client = connect(cluster.proxy(0), TENANT, PASSWORD)?;
    let mut increment = || redis::cmd("INCR").arg("count").query::<u64>(&mut client);
    cluster.settle()?;
    let leader = eventually("there is a leader", || cluster.leader(TENANT))?;
    let metas = if without_meta { Member::of_role(Role::Meta) } else { Vec::new() };
    metas.iter().try_for_each(|&meta| cluster.kill(meta))?;

    let before = increment()?;
    let struck = Instant::now();
    if kills {
        cluster.kill(leader)?
    } else {
        cluster.pause(leader)
    }
    ensure!(increment()? == before + 1, "the count is wrong");
    let pause = struck.elapsed();

    if kills {
        cluster.restart(leader)?
    } else {
        cluster.resume(leader)
    }
    metas.iter().try_for_each(|&meta| cluster.restart(meta))?;
    wait_until("its successor is reported", || Ok(cluster.leader(TENANT)? != leader))?;
    Ok(pause.as_secs_f64())
}
