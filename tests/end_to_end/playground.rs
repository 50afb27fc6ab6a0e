//! A real cluster, as `roost playground` starts it.

use std::collections::BTreeSet;
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::{Server, command, run, signal, until};

/// Its first thread may be a zombie while others still hold its files.
pub fn is_gone(pid: u32) -> bool {
    let status = std::fs::read_to_string(Path::new("/proc").join(pid.to_string()).join("status"));
    status.map_or(true, |status| status.contains("(zombie)") && status.contains("Threads:\t1\n"))
}

pub fn write_keys(connection: &mut redis::Connection, prefix: &str, count: usize) {
    let mut pipeline = redis::pipe();
    for key in 0..count {
        pipeline.set(format!("{prefix}:{key}"), format!("{key:0100}"));
    }
    pipeline.exec(connection).unwrap();
}

pub fn expect_exactly(connection: &mut redis::Connection, prefix: &str, count: usize) {
    let keys: Vec<_> = (0..count).map(|key| format!("{prefix}:{key}")).collect();
    assert_eq!(run::<BTreeSet<String>>(connection, "KEYS *"), keys.iter().cloned().collect());
    let values: Vec<String> = run(connection, &format!("MGET {}", keys.join(" ")));
    assert!(values.into_iter().eq((0..count).map(|key| format!("{key:0100}"))));
}

#[test]
fn tenants_are_apart_span_the_zones_and_survive_the_death_of_every_process() {
    let mut cluster = Server::start(&["playground", "--nodes", "6"]);
    write_keys(&mut cluster.create_tenant("shop", ""), "shop", 500);
    write_keys(&mut cluster.create_tenant("feed", " --partitions 4"), "feed", 700);

    let status = cluster.status();
    assert_eq!(
        status.tenants.iter().map(|tenant| tenant.partitions.len()).collect::<Vec<_>>(),
        [1, 1, 4]
    );
    for partition in status.tenants.iter().flat_map(|tenant| &tenant.partitions) {
        let mut zones: Vec<_> =
            partition.replicas.iter().map(|name| cluster.process(name).zone).collect();
        zones.sort();
        assert_eq!(zones, ["zone-1", "zone-2", "zone-3"]);
    }

    let processes = cluster.processes();
    assert_eq!(processes.iter().filter(|process| process.role == "node").count(), 6);
    processes.iter().for_each(|process| signal(process.pid, Signal::SIGKILL));
    cluster.stop(Signal::SIGKILL);
    until("all are dead", || processes.iter().all(|process| is_gone(process.pid)).then_some(()));
    cluster.resume();
    expect_exactly(&mut cluster.connect("shop"), "shop", 500);
    expect_exactly(&mut cluster.connect("feed"), "feed", 700);
    assert_eq!(run::<usize>(&mut cluster.connect("default"), "DBSIZE"), 0);

    assert!(cluster.stop(Signal::SIGTERM).success());
    assert!(cluster.processes().iter().all(|process| is_gone(process.pid)));
}

/// Pipelines INCRs from several connections, before, during and after `fault`.
pub fn count_through(cluster: &Server, pause: Duration, fault: impl FnOnce()) {
    let target = AtomicUsize::new(usize::MAX);
    let count = || {
        let mut connection = cluster.connect("default");
        let mut pipeline = redis::pipe();
        let mut seen = vec![];
        (0..16).for_each(|_| _ = pipeline.incr("count", 1));
        while seen.last().is_none_or(|&last| last < target.load(Ordering::Relaxed)) {
            seen.extend(pipeline.query::<Vec<usize>>(&mut connection).unwrap());
            std::thread::sleep(pause);
        }
        seen
    };
    let mut watcher = cluster.connect("default");
    let mut seen: Vec<_> = std::thread::scope(|scope| {
        let clients = [(); 4].map(|()| scope.spawn(count));
        let mut current =
            || command("GET count").query::<Option<usize>>(&mut watcher).ok().flatten();
        until("the count is under way", || current().filter(|&count| count > 1000));
        let outcome = std::panic::catch_unwind(AssertUnwindSafe(fault));
        target.store(current().unwrap_or(0) + 2000, Ordering::Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    seen.sort_unstable();
    assert_eq!(run::<usize>(&mut watcher, "GET count"), seen.len());
    assert!(seen.iter().copied().eq(1..=seen.len()));
}

#[test]
fn killing_the_leader_under_pipelined_increments_costs_no_error_and_no_count() {
    let cluster = Server::start(&["playground"]);
    let leader = cluster.leader("default");
    count_through(&cluster, Duration::ZERO, || signal(leader.pid, Signal::SIGKILL));
    until("another leads", || (cluster.leader("default").name != leader.name).then_some(()));
}

#[test]
fn sigterm_hands_leadership_over_before_the_node_exits() {
    let cluster = Server::start(&["playground"]);
    let leader = cluster.lasting_leader("default");
    count_through(&cluster, Duration::ZERO, || signal(leader.pid, Signal::SIGTERM));
    until("it has exited", || is_gone(leader.pid).then_some(()));
    let log =
        std::fs::read_to_string(cluster.dir().join(format!("logs/{}.log", leader.name))).unwrap();
    assert!(log.contains("handed over 1 of 1"), "{log}");
}

#[test]
fn a_node_that_was_down_past_the_purge_point_catches_up_by_snapshot() {
    let cluster = Server::start(&["playground", "--log-retention", "32KiB"]);
    let mut connection = cluster.connect("default");
    let leader = cluster.leader("default");
    let behind = cluster
        .processes()
        .into_iter()
        .find(|p| p.role == "node" && p.name != leader.name)
        .unwrap();
    signal(behind.pid, Signal::SIGKILL);
    let _: () = run(&mut connection, "HSET hash field value");

    // Reports lag a little, hence the margin.
    let reached =
        cluster.first_partition("default").logs.iter().map(|log| log.applied).max().unwrap() + 10;
    until("both others have purged what it lacks", || {
        write_keys(&mut connection, "key", 300);
        let logs = cluster.first_partition("default").logs;
        (logs.iter().filter(|log| log.purged > reached).count() == 2).then_some(())
    });
    let _restarted = behind.start_again();
    until("it has caught up", || cluster.first_partition("default").healthy.then_some(()));
    assert!(cluster.admin("check default").contains("equal"));

    // With the leader gone, nothing commits without the replica that was rebuilt.
    signal(leader.pid, Signal::SIGKILL);
    assert_eq!(run::<String>(&mut connection, "HGET hash field"), "value");
    let _: () = run(&mut connection, "DEL hash");
    expect_exactly(&mut connection, "key", 300);
}

#[test]
fn a_directory_from_another_cluster_is_refused_in_one_line() {
    let mut other = Server::serve();
    other.stop(Signal::SIGTERM);
    let cluster = Server::start(&["playground", "--zones", "1"]);
    let argv = cluster.process("node-1").argv;
    let join = &argv[argv.iter().position(|arg| arg == "--join").unwrap() + 1];

    let mut node = crate::support::roost();
    node.args(["node", "--zone", "zone-1", "--peer-port", "0", "--log", "off", "--join", join]);
    let output = node.arg("--dir").arg(other.dir().join("node")).output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), message.lines().count()), (Some(1), 1), "{message}");
    assert!(
        message.contains("belongs to cluster") && message.contains("correct --join"),
        "{message}"
    );
    assert_eq!(cluster.status().nodes.len(), 1);
}
