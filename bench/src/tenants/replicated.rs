//! The same writers on three replicas: on one partition, on many, and with zones that are apart.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use roost_chaos::cluster::{Cluster, Member, ZONES, around};
use roost_chaos::network::{Relay, Trouble};

use super::VALUE_BYTES;
use super::fleet::{Clients, Fleet, compare, method};
use crate::alternate;
use crate::load::{Data, Load};
use crate::run::Run;
use crate::servers::{Server, roost_binary, scratch_dir};
use crate::tenant::{Endpoint, Tenant};

const WRITERS: usize = 100;
const ZONE_DELAY: Duration = Duration::from_millis(1);

pub fn many_partitions(run: &Run) -> Result<()> {
    let (partitions, tenants) = run.scaled((16, 50), (2, 3));
    run.table(
        &format!("{WRITERS} writers on a playground. {}", method(run)),
        "they write to | writes/s | ratio | to | p50 ms | CPU µs | target | met",
    );
    let roost = [Server::playground(1, "")?];
    let valkey = [Server::valkey(&run.options.peers)?];
    let sharded =
        Tenant::create(roost[0].admin_port(), "sharded", Some(partitions), Default::default())?;
    let fleets = [
        Fleet::of_processes(&valkey)?,
        Fleet::of_tenants(&roost[0], "single", 1)?,
        Fleet::new(&roost, vec![sharded.endpoint().clone()])?,
        Fleet::of_tenants(&roost[0], "many", tenants)?,
    ];
    let clients = Clients { writers: WRITERS, readers: 0, depth: 1 };
    let [valkey, single, sharded, many] = compare(run, fleets.each_ref(), clients)?;
    for (name, ours, (base_name, base), target) in [
        ("one partition".into(), single, ("one Valkey", valkey), 0.5),
        (format!("{partitions} partitions"), sharded, ("one partition", single), 0.7),
        (format!("{tenants} tenants"), many, ("one partition", single), 0.5),
    ] {
        let ratio = ours.writes_per_second / base.writes_per_second;
        run.row(&name, || {
            Ok(format!(
                "{:.0} | {ratio:.2} | {base_name} | {:.2} | {:.0} | {target} | {}",
                ours.writes_per_second,
                ours.write_p50_ms,
                ours.cpu_us_per_write,
                run.verdict(ratio >= target)
            ))
        });
    }
    Ok(())
}

pub fn distant_zones(run: &Run) -> Result<()> {
    let (rounds, period) = (run.scaled(5, 1), run.seconds(2.0, 0.2));
    run.table(
        &format!(
            "Writers on one partition, through the proxy in its leader's zone. The chaos suite's relay carries \
             all traffic between members, and holds that between zones for {ZONE_DELAY:?} each way, which its \
             timer can stretch to twice that. Medians of {rounds} alternating runs of {period:?}."
        ),
        "writers | writes/s, zones together | zones apart | ratio",
    );
    let dir = scratch_dir()?;
    let cluster = Cluster::start(&roost_binary()?, dir.path(), Box::new(Relay::new()?), &[])?;
    cluster.admin(0).create_tenant(&Tenant::describe("shop"))?;
    cluster.settle()?;
    let proxy = cluster.proxy(cluster.leader("shop")?.zone());
    let endpoint = Endpoint { ip: proxy.ip(), port: proxy.port(), tenant: Some("shop".into()) };
    let links = BTreeSet::from_iter((0..ZONES).flat_map(|zone| around(&Member::in_zone(zone))));
    let links = Vec::from_iter(links);
    let data = Data::new("key", 1000, VALUE_BYTES);

    for writers in [1, WRITERS] {
        run.row(&writers.to_string(), || {
            let [together, apart] = alternate(rounds, |side| {
                let delay =
                    cluster.disturb(&links[..links.len() * side], Trouble::Delayed(ZONE_DELAY))?;
                let tally = Load::new(&endpoint, data.writes(), writers, 1).measure(period);
                cluster.heal(delay)?;
                Ok(tally?.flawless()?.rate())
            })?;
            Ok(format!("{together:.0} | {apart:.0} | {:.2}", apart / together))
        });
    }
    Ok(())
}
