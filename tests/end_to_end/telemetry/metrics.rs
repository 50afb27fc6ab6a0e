//! What `/metrics` says of a tenant's time, and how many tenants it names.

use std::collections::BTreeSet;

use nix::sys::signal::Signal;

use super::get;
use crate::support::{Server, command, run, until};

struct Scrape(String);

impl Scrape {
    fn of(server: &Server) -> Self {
        Self(get(&server.admin, "/metrics").unwrap().1)
    }

    #[track_caller]
    fn value(&self, name: &str, tenant: &str, more_labels: &str) -> f64 {
        let series = format!("roost_{name}{{tenant=\"{tenant}\"{more_labels}}} ");
        self.0.lines().find_map(|line| line.strip_prefix(&series)).expect(&series).parse().unwrap()
    }

    #[track_caller]
    fn wait(&self, tenant: &str, stage: &str) -> f64 {
        self.value("proxy_wait_seconds_total", tenant, &format!(",stage=\"{stage}\""))
    }
}

#[test]
fn time_is_put_down_to_the_stage_that_took_it() {
    let mut server = Server::serve();
    let write = format!("SET key {}", "x".repeat(100_000));
    run::<()>(&mut server.create_tenant("shop", ""), &write);
    let written = Scrape::of(&server);
    assert!(written.wait("shop", "fsync") > 0.0);
    assert_eq!(written.wait("shop", "quota"), 0.0);
    let stages = ["quota", "queue", "disk", "evaluate", "fsync", "replication", "other"];
    let parts: f64 = stages.iter().map(|stage| written.wait("shop", stage)).sum();
    assert!((parts - written.value("proxy_latency_seconds_sum", "shop", "")).abs() < 1e-4);

    // After a restart the value is only in a blob file, which RocksDB does not cache.
    server.stop(Signal::SIGTERM);
    server.resume();
    let mut shop = server.connect("shop");
    run::<()>(&mut shop, "GET key");
    let cold = Scrape::of(&server);
    assert!(cold.wait("shop", "disk") > 0.0);
    until("the turn's reads are counted", || {
        (Scrape::of(&server).value("node_disk_reads_total", "shop", "") > 0.0).then_some(())
    });
    assert_eq!(cold.wait("shop", "fsync"), 0.0);

    let script = "local n = 0 for i = 1, 3000000 do n = n + i end";
    redis::cmd("EVAL_RO").arg(script).arg(0).exec(&mut shop).unwrap();
    assert!(command("INCR key").exec(&mut shop).is_err());
    let busy = Scrape::of(&server);
    assert!(busy.wait("shop", "evaluate") - cold.wait("shop", "evaluate") > 0.001);
    let rise = |name| busy.value(name, "shop", "") - cold.value(name, "shop", "");
    assert_eq!((rise("proxy_latency_seconds_count"), rise("proxy_errors_total")), (2.0, 1.0));

    // A blocked command has been timed by the time that it is parked.
    shop.send_packed_command(&command("BLPOP list 0").get_packed_command()).unwrap();
    until("BLPOP is counted", || {
        (Scrape::of(&server).value("proxy_latency_seconds_count", "shop", "") == 4.0).then_some(())
    });

    // This write leaves a debt of minutes, so the read is held until it is refused.
    let mut capped = server.create_tenant("capped", " --quota 1 --max-wait 200ms");
    run::<()>(&mut capped, &format!("SET key {}", "x".repeat(1 << 20)));
    assert_eq!(command("GET key").exec(&mut capped).unwrap_err().code(), Some("THROTTLED"));
    let held = Scrape::of(&server);
    assert!(held.wait("capped", "quota") > 0.0);
    assert_eq!(held.value("proxy_refusals_total", "capped", ",limit=\"quota\""), 1.0);
    assert_eq!(held.value("proxy_failures_total", "capped", ""), 0.0);
}

#[test]
fn tenants_beyond_the_cap_are_one_series_that_never_falls() {
    let server = Server::start(&["serve", "--metrics-tenants=2", "--metrics-include=chosen"]);
    for tenant in ["old", "young", "younger", "chosen"] {
        run::<()>(&mut server.create_tenant(tenant, ""), "SET key value");
    }
    let others = |scrape: &Scrape| scrape.value("proxy_latency_seconds_count", "(other)", "");
    let scrape = Scrape::of(&server);
    let named = scrape.0.split("tenant=\"").skip(1).filter_map(|rest| rest.split('"').next());
    assert_eq!(named.collect::<BTreeSet<_>>(), ["(other)", "chosen", "default", "old"].into());
    assert_eq!(others(&scrape), 2.0);

    server.admin("tenant delete young --yes");
    assert_eq!(others(&Scrape::of(&server)), 2.0);
    run::<()>(&mut server.connect("younger"), "GET key");
    assert_eq!(others(&Scrape::of(&server)), 3.0);
}
