//! Moves, repair, drains, pools and recovery, on a playground.

use std::collections::BTreeSet;
use std::time::Duration;

use nix::sys::signal::Signal;
use roost_api::{Client, OperationState, OperationStatus, State};

use crate::admin::expect_failure;
use crate::playground::{count_through, expect_exactly, write_keys};
use crate::support::{Running, Server, run, signal, until};

/// Between one client's batches, so that a long test does not take every core.
pub const LIGHT_LOAD: Duration = Duration::from_millis(40);

impl Server {
    pub fn client(&self) -> Client {
        Client::new(&self.admin)
    }

    /// Runs a listed node's command line under another name.
    pub fn add_node(&self, like: &str, name: &str, flags: &[&str]) -> Running {
        let mut listed = self.process(like);
        listed.argv.iter_mut().for_each(|argument| *argument = argument.replace(like, name));
        listed.argv.extend(flags.iter().map(|&flag| flag.into()));
        let node = listed.start_again();
        until("the node has joined", || (self.state_of(name)? == State::Live).then_some(()));
        node
    }

    fn state_of(&self, node: &str) -> Option<State> {
        self.client().status().ok()?.nodes.iter().find(|it| it.name == node).map(|it| it.state)
    }

    fn kill_node(&self, node: &str) {
        signal(self.process(node).pid, Signal::SIGKILL);
        until("it is missed", || (!self.state_of(node)?.is_up()).then_some(()));
    }

    fn replicas(&self, tenant: &str) -> BTreeSet<String> {
        self.first_partition(tenant).replicas.into_iter().collect()
    }

    pub fn until_healthy(&self) {
        until("every partition is healthy", || {
            let status = self.client().status().ok()?;
            let mut partitions = status.tenants.iter().flat_map(|tenant| &tenant.partitions);
            (status.operations.is_empty() && partitions.all(|it| it.healthy)).then_some(())
        });
    }
}

fn names<const N: usize>(nodes: [u8; N]) -> BTreeSet<String> {
    nodes.map(|node| format!("node-{node}")).into()
}

#[test]
fn a_killed_nodes_partitions_are_rebuilt_in_its_zone_and_a_second_death_loses_nothing() {
    let cluster = Server::start(&["playground", "--nodes", "6", "--dead-after", "4s"]);
    write_keys(&mut cluster.create_tenant("feed", " --partitions 4"), "feed", 400);
    let replicas = cluster.first_partition("default").replicas;
    count_through(&cluster, LIGHT_LOAD, || {
        cluster.kill_node(&replicas[0]);
        cluster.until_healthy();
        for partition in cluster.status().tenants.iter().flat_map(|tenant| &tenant.partitions) {
            let zones: BTreeSet<_> =
                partition.replicas.iter().map(|it| cluster.process(it).zone).collect();
            assert!(zones.len() == 3 && !partition.replicas.contains(&replicas[0]));
        }
        assert!(
            cluster.admin("events").contains(&format!("rebuild the replicas of {}", replicas[0]))
        );
        cluster.admin(&format!("node remove {}", replicas[0]));
        signal(cluster.process(&replicas[1]).pid, Signal::SIGKILL);
    });
    expect_exactly(&mut cluster.connect("feed"), "feed", 400);
    assert_eq!(cluster.state_of(&replicas[0]), None);
}

#[test]
fn replicas_move_and_nodes_come_and_go_while_clients_count() {
    let cluster = Server::start(&["playground"]);
    let id = cluster.first_partition("default").id;
    expect_failure(
        &cluster.try_admin("node drain node-1"),
        1,
        "start one in pool default and zone zone-1",
    );
    let mut added = cluster.add_node("node-1", "node-4", &[]);
    let across = format!("partition move {id} --from node-2 --to node-4");
    expect_failure(&cluster.try_admin(&across), 1, "two replicas in zone zone-1");

    count_through(&cluster, LIGHT_LOAD, || {
        cluster.admin(&format!("partition lead {id} node-1"));
        cluster.admin("node drain node-1");
        assert_eq!(cluster.replicas("default"), names([2, 3, 4]));
        assert_eq!(cluster.state_of("node-1"), Some(State::Draining));
        expect_failure(&cluster.try_admin("node remove node-4"), 1, "node-1 is draining");

        cluster.admin("node undrain node-1");
        cluster.admin(&format!("partition move {id} --from node-4"));
        cluster.admin(&format!("partition lead {id} node-3"));
        assert_eq!(cluster.leader("default").name, "node-3");
        cluster.admin("node remove node-4");
    });
    assert_eq!(added.0.wait().unwrap().code(), Some(1), "a removed node exits");
    assert_eq!(cluster.replicas("default"), names([1, 2, 3]));
    assert!(cluster.admin("check default").contains("equal"));
    assert!(cluster.admin("operation list").contains("drain node-1"));
}

#[test]
fn a_slow_copy_shows_in_status_and_is_undone_when_it_is_cancelled() {
    let cluster =
        Server::start(&["playground", "--zones", "1", "--nodes", "2", "--copy-rate", "4KiB"]);
    let mut connection = cluster.connect("default");
    let noise: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(2 << 20).collect();
    redis::cmd("SET").arg("noise").arg(&noise).exec(&mut connection).unwrap();
    let before = cluster.first_partition("default");
    let line =
        format!("partition move {} --from {} --no-wait --json", before.id, before.replicas[0]);
    let id = serde_json::from_str::<OperationStatus>(&cluster.admin(&line)).unwrap().id;
    until("status shows the copy", || {
        cluster.admin("status").contains("is catching up").then_some(())
    });

    assert!(cluster.admin(&format!("operation cancel {id}")).contains("was cancelled"));
    assert_eq!(cluster.client().operation(id).unwrap().state, OperationState::Cancelled);
    expect_failure(&cluster.try_admin(&format!("operation wait {id}")), 1, "was cancelled");
    expect_failure(&cluster.try_admin(&format!("operation cancel {id}")), 1, "it has ended");
    let after = cluster.first_partition("default");
    assert!(after.replicas == before.replicas && after.healthy);
    assert_eq!(run::<Vec<u8>>(&mut connection, "GET noise"), noise);
}

#[test]
fn a_node_and_then_a_tenant_move_to_another_pool_and_a_stopped_proxy_is_removed() {
    let mut cluster =
        Server::start(&["playground", "--zones", "1", "--nodes", "2", "--proxies", "2"]);
    write_keys(&mut cluster.create_tenant("feed", " --partitions 2"), "feed", 100);
    cluster.admin("pool create quiet --replicas 1");
    expect_failure(
        &cluster.try_admin("tenant set feed --pool quiet"),
        1,
        "start one in pool quiet",
    );
    cluster.admin("node set node-2 --pool quiet");
    cluster.admin("tenant set feed --pool quiet");
    let held: Vec<_> = cluster.client().nodes().unwrap().iter().map(|it| it.replicas).collect();
    assert_eq!(held, [1, 2]);
    expect_failure(&cluster.try_admin("pool delete quiet"), 1, "holds tenant feed");

    signal(cluster.process("proxy-2").pid, Signal::SIGKILL);
    until("the proxy can be removed", || cluster.client().remove_member("proxy-2").ok());
    assert_eq!(cluster.status().proxies.len(), 1);

    // The node's command line still says --pool default.
    cluster.stop(Signal::SIGTERM);
    cluster.resume();
    expect_exactly(&mut cluster.connect("feed"), "feed", 100);
    assert!(
        cluster
            .admin("node list")
            .lines()
            .any(|it| it.starts_with("node-2") && it.contains("quiet"))
    );
    assert!(cluster.admin("events --tenant feed").contains("move feed to pool quiet"));
    cluster.admin("tenant delete feed --yes");
    cluster.admin("node set node-2 --pool default");
    cluster.admin("pool delete quiet");
    assert!(!cluster.admin("pool list").contains("quiet"));
}

#[test]
fn a_lost_majority_is_recovered_only_on_confirmation_and_its_return_does_no_harm() {
    let cluster = Server::start(&["playground"]);
    let mut connection = cluster.connect("default");
    write_keys(&mut connection, "key", 100);
    // It returns once every replica has applied all that came before.
    cluster.admin("check default");
    let old = cluster.first_partition("default").id;
    ["node-1", "node-2"].iter().for_each(|node| signal(cluster.process(node).pid, Signal::SIGKILL));
    let refusal = until("the loss is seen", || {
        Some(cluster.try_admin("tenant recover default")).filter(|output| !output.stdout.is_empty())
    });
    expect_failure(&refusal, 1, "add --yes");
    let plan = String::from_utf8(refusal.stdout).unwrap();
    assert!(plan.contains("node-3") && plan.contains("will be lost"), "{plan}");
    assert_eq!(cluster.first_partition("default").id, old);

    cluster.admin("tenant recover default --yes");
    expect_exactly(&mut connection, "key", 100);
    write_keys(&mut connection, "key", 150);
    assert!(!cluster.first_partition("default").healthy);

    let _returned = ["node-1", "node-2"].map(|node| cluster.process(node).start_again());
    cluster.until_healthy();
    assert!(cluster.admin("check default").contains("equal"));
    cluster.kill_node("node-3");
    expect_exactly(&mut connection, "key", 150);
}

#[test]
fn each_range_of_slots_is_recovered_from_its_newest_survivor() {
    let cluster = Server::start(&["playground"]);
    let mut shop = cluster.create_tenant("shop", "");
    write_keys(&mut shop, "key", 100);
    // The fields stay in the slot of `a`, in the last quarter, and `b` is in the first.
    let fields = Vec::from_iter((0..500).map(|field| (field, "x".repeat(100))));
    redis::cmd("HSET").arg("a").arg(&fields).exec(&mut shop).unwrap();
    run::<()>(&mut shop, "RENAME a b");
    cluster.admin("tenant set shop --sharded");
    cluster.admin("check shop");

    // Node 3 misses the splits and the writes after them, and node 4 gets only the second quarter.
    cluster.kill_node("node-3");
    cluster.admin("tenant set shop --partitions 4 --no-wait");
    let second = until("it has split", || {
        let partitions = cluster.client().tenant("shop").ok()?.partitions;
        let has_split = partitions.len() == 4 && cluster.status().operations.is_empty();
        has_split.then(|| partitions[1].id)
    });
    // `c` is in the second quarter, and `d` in the third.
    ["SET c late", "SET d late"].into_iter().for_each(|line| run::<()>(&mut shop, line));
    cluster.admin("pool set default --rebalance=false");
    let _fourth = cluster.add_node("node-1", "node-4", &[]);
    cluster.admin(&format!("partition move {second} --from node-1 --to node-4"));
    ["node-1", "node-2"].into_iter().for_each(|node| cluster.kill_node(node));
    let _third = cluster.process("node-3").start_again();

    until("both survivors are seen", || {
        let plan = cluster.client().recover_tenant("shop", &Default::default()).ok()?.partitions;
        let survivors = plan.iter().map(|lost| lost.survivor.as_deref());
        survivors.eq(["node-3", "node-4", "node-3"].map(Some)).then_some(())
    });
    cluster.admin("tenant recover shop --yes");
    assert_eq!(run::<String>(&mut shop, "GET c"), "late");
    assert_eq!(run::<Vec<String>>(&mut shop, "HVALS b"), vec!["x".repeat(100); 500]);
    assert_eq!(run::<u64>(&mut shop, "DBSIZE"), 102);
    ["DEL b", "DEL c"].into_iter().for_each(|line| run::<()>(&mut shop, line));
    assert_eq!(run::<Vec<String>>(&mut shop, "KEYS *").len(), 100);

    let _returned = ["node-1", "node-2"].map(|node| cluster.process(node).start_again());
    cluster.until_healthy();
    assert!(cluster.admin("check shop").contains("equal"));
    for key in 0..100 {
        assert_eq!(run::<String>(&mut shop, &format!("GET key:{key}")), format!("{key:0100}"));
    }
}
