//! Growing: a larger quota and more partitions for a tenant, and more machines for `roost serve`.

use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::Signal;
use roost_api::Client;

use crate::admin::expect_failure;
use crate::playground::{expect_exactly, write_keys};
use crate::support::{PASSWORD, Running, Server, free_ports, roost, run, until};

fn partitions(server: &Server, tenant: &str) -> usize {
    Client::new(&server.admin).tenant(tenant).unwrap().partitions.len()
}

#[test]
fn a_tenant_is_converted_and_split_and_then_splits_by_itself_as_it_grows() {
    let server = Server::start(&["serve", "--split-size", "64KiB"]);
    let mut connection = server.create_tenant("shop", "");
    write_keys(&mut connection, "key", 300);
    server.admin("tenant set shop --sharded --partitions 3");
    assert_eq!(partitions(&server, "shop"), 3);
    expect_exactly(&mut connection, "key", 300);
    expect_failure(&server.try_admin("tenant set shop --partitions 2"), 1, "cannot be merged");

    write_keys(&mut connection, "key", 2000);
    write_keys(&mut server.connect("default"), "key", 2000);
    until("all partitions are small", || {
        let tenant = Client::new(&server.admin).tenant("shop").ok()?;
        let is_small = tenant.partitions.iter().all(|partition| partition.bytes <= 64 << 10);
        (tenant.keys == 2000 && is_small && tenant.operations.is_empty()).then_some(())
    });
    assert!(partitions(&server, "shop") > 3 && partitions(&server, "default") == 1);
    assert_eq!(run::<usize>(&mut connection, "DBSIZE"), 2000);
    expect_exactly(&mut connection, "key", 2000);
    assert!(server.admin("events").contains("larger than --split-size"));
}

#[test]
fn a_serve_directory_becomes_one_zone_of_three_and_can_then_be_lost() {
    let mut server = Server::serve();
    write_keys(&mut server.create_tenant("shop", ""), "key", 200);
    server.stop(Signal::SIGTERM);

    let port = free_ports(10);
    let dir = tempfile::tempdir().unwrap();
    let address = |offset: u16| format!("127.0.0.1:{}", port + offset);
    let serve = |flags: &str| {
        let mut command = roost();
        command.arg("serve").arg("--dir").arg(server.dir()).args(flags.split(' '));
        command
            .args(["--port", "0", "--admin-port", &(port + 2).to_string()])
            .stdout(Stdio::null());
        command
    };
    let start_through = |meta: u16, role: &str, zone: u8, flags: String| {
        let name = format!("{role}-{zone}");
        let mut command = roost();
        command.args([role, "--name", &name, "--zone", &format!("zone-{zone}")]);
        command.args(["--join", &address(meta)]);
        command.arg("--dir").arg(dir.path().join(&name)).args(flags.split(' '));
        let log = std::fs::File::create(dir.path().join(name + ".log")).unwrap();
        Running(command.stderr(log).spawn().unwrap())
    };
    let start = |role, zone, flags| start_through(0, role, zone, flags);
    let first =
        Running(serve(&format!("--peer-port {port}")).stderr(Stdio::null()).spawn().unwrap());
    // All of them are told only of the first meta member, and come to know the others.
    let mut others = [
        start("node", 2, "--peer-port 0".into()),
        start("node", 3, "--peer-port 0".into()),
        start("proxy", 2, format!("--port {}", port + 3)),
        start("meta", 2, format!("--peer-port {} --admin-port {}", port + 4, port + 5)),
        start("meta", 3, format!("--peer-port {} --admin-port {}", port + 6, port + 7)),
    ];
    let admin = Client::new(address(5));
    let settle = || {
        until("all have joined", || {
            let status = admin.status().ok().filter(|status| status.is_settled())?;
            ((status.metas.len(), status.nodes.len(), status.proxies.len()) == (3, 3, 2))
                .then_some(())
        })
    };
    settle();
    let grown = roost()
        .args(["pool", "set", "default", "--replicas", "3", "--admin", &address(2)])
        .output();
    assert!(grown.as_ref().unwrap().status.success(), "{grown:?}");
    settle();
    assert!(admin.check("shop").unwrap().partitions[0].replicas.len() == 3);
    let refusal = admin.remove_member("meta-1").err().unwrap();
    assert!(refusal.error.contains("is a part of a `roost serve`"), "{refusal}");

    let leader = until("there is a leader", || admin.status().ok()?.meta_leader);
    let follower = if leader == "meta-2" { 6 } else { 4 };
    let _late = start_through(follower, "proxy", 3, format!("--port {}", port + 8));
    until("a follower has let it in", || admin.status().ok().filter(|it| it.proxies.len() == 3));

    drop(first);
    let url = format!("redis://shop:{PASSWORD}@{}/0", address(3));
    let mut connection = redis::Client::open(url).unwrap().get_connection().unwrap();
    expect_exactly(&mut connection, "key", 200);
    until("the other meta members take a change", || admin.create_pool("more", 3).ok());
    until("it reaches the others", || {
        let status = admin.status().ok()?;
        status.nodes[1..].iter().all(|node| node.version == status.version).then_some(())
    });
    expect_failure(&serve("--log off").output().unwrap(), 1, "start it with the --peer-port");

    // Without its disk it founds a new cluster, at the address that all the others join.
    std::fs::remove_dir_all(server.dir()).unwrap();
    let _stranger =
        Running(serve(&format!("--peer-port {port}")).stderr(Stdio::null()).spawn().unwrap());
    for name in ["node-2", "node-3", "proxy-2", "meta-2", "meta-3"] {
        let log = || std::fs::read_to_string(dir.path().join(format!("{name}.log"))).ok();
        until("it has met the new one", || log().filter(|log| log.contains("which it ignores")));
    }
    expect_exactly(&mut connection, "key", 200);
    assert!(others.iter_mut().all(|member| member.0.try_wait().unwrap().is_none()));
}

#[test]
fn the_meta_group_changes_members_and_is_recovered_from_one_that_is_behind() {
    let cluster = Server::start(&["playground"]);
    let port = free_ports(2);
    let mut fourth = cluster.process("meta-3");
    for at in 1..fourth.argv.len() {
        fourth.argv[at] = match &*fourth.argv[at - 1] {
            "--peer-port" => port.to_string(),
            "--advertise" => format!("127.0.0.1:{port}"),
            "--admin-port" => (port + 1).to_string(),
            _ => fourth.argv[at].replace("meta-3", "meta-4"),
        };
    }
    let running = fourth.start_again();
    let admin = Client::new(format!("127.0.0.1:{}", port + 1));
    let metas = || admin.status().ok().filter(|it| it.is_settled()).map(|it| it.metas.len());
    until("it has joined", || metas().filter(|&count| count == 4));
    let leader = until("there is a leader", || admin.status().ok()?.meta_leader);
    let removed = if leader == "meta-4" { "meta-1" } else { &leader };
    admin.wait(admin.remove_member(removed).unwrap().unwrap().id).unwrap();
    until("the removed member exits", || {
        crate::playground::is_gone(cluster.process(removed).pid).then_some(())
    });
    assert_eq!(until("the rest settle", metas), 3);
    drop(running);

    let mut recovery = fourth.clone();
    recovery.argv.extend(["--recover", "--log", "off"].map(String::from));
    let recover = |flags: &[&str]| roost().args(&recovery.argv[1..]).args(flags).output().unwrap();
    expect_failure(&recover(&["--yes"]), 1, "has a majority");

    // The survivor misses this tenant, and learns of it from the nodes.
    let mut lost = cluster.processes();
    lost.retain(|process| process.role == "meta" && process.name != removed);
    let at = lost[0].argv.iter().position(|argument| argument == "--admin-port").unwrap();
    let line = format!(
        "tenant create shop --password {PASSWORD} --admin 127.0.0.1:{}",
        lost[0].argv[at + 1]
    );
    assert!(roost().args(line.split(' ')).output().unwrap().status.success());
    write_keys(&mut cluster.connect("shop"), "key", 50);
    lost.iter().for_each(|meta| crate::support::signal(meta.pid, Signal::SIGKILL));
    let plan = recover(&[]);
    expect_failure(&plan, 1, "nothing was changed; add --yes");
    assert!(String::from_utf8_lossy(&plan.stdout).contains("with 2 tenants"), "{plan:?}");
    assert!(recover(&["--yes"]).status.success());

    let _survivor = fourth.start_again();
    assert_eq!(until("it leads alone", metas), 1);
    let mut returned: Vec<_> = lost.iter().map(|meta| meta.start_again()).collect();
    returned.iter_mut().for_each(|meta| assert_eq!(meta.0.wait().unwrap().code(), Some(1)));
    admin.create_pool("more", 3).unwrap();
    expect_exactly(&mut cluster.connect("shop"), "key", 50);
    assert!(admin.events().unwrap().iter().any(|event| event.kind == "recover"));
}

#[test]
fn an_empty_directory_recovers_a_meta_group_that_lost_every_disk() {
    let cluster = Server::start(&["playground", "--zones", "1"]);
    write_keys(&mut cluster.create_tenant("shop", ""), "key", 50);
    let meta = cluster.process("meta-1");
    crate::support::signal(meta.pid, Signal::SIGKILL);
    until("it has stopped", || crate::playground::is_gone(meta.pid).then_some(()));
    std::fs::remove_dir_all(cluster.dir().join("meta-1")).unwrap();
    let recovered = roost().args(&meta.argv[1..]).args(["--recover", "--yes"]).output().unwrap();
    assert!(recovered.status.success(), "{recovered:?}");

    let _meta = meta.start_again();
    until("it leads", || cluster.client().status().ok().filter(|status| status.is_settled()));
    write_keys(&mut cluster.create_tenant("feed", ""), "key", 5);
    expect_exactly(&mut cluster.connect("shop"), "key", 50);
}

#[test]
fn an_only_meta_member_with_a_damaged_log_is_recovered_from_what_is_left() {
    let cluster = Server::start(&["playground", "--zones", "1"]);
    write_keys(&mut cluster.create_tenant("shop", ""), "key", 50);
    let meta = cluster.process("meta-1");
    crate::support::signal(meta.pid, Signal::SIGTERM);
    until("it has stopped", || crate::playground::is_gone(meta.pid).then_some(()));
    std::fs::remove_dir_all(cluster.dir().join("meta-1/log")).unwrap();

    let start = |flags: &[&str]| roost().args(&meta.argv[1..]).args(flags).output().unwrap();
    let expect_advice = || {
        let errors = String::from_utf8(start(&[]).stderr).unwrap();
        assert!(errors.contains("see `roost meta --recover`"), "{errors}");
    };
    expect_advice();
    assert!(!start(&["--recover"]).status.success(), "it was not confirmed");
    expect_advice();
    let recovered = start(&["--recover", "--yes"]);
    assert!(recovered.status.success(), "{recovered:?}");

    let _meta = meta.start_again();
    until("it leads", || cluster.client().status().ok().filter(|status| status.is_settled()));
    expect_exactly(&mut cluster.connect("shop"), "key", 50);
}

/// Ends the load even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn a_growing_tenant_gets_a_larger_quota_splits_and_spreads_over_a_new_node_by_itself() {
    let cluster = Server::start(&["playground", "--hour-length", "2s", "--split-quota", "100"]);
    let flags = " --partitions 1 --quota 60 --max-wait 10s --autoscale on --max-quota 400";
    let mut connection = cluster.create_tenant("shop", flags);
    let admin = cluster.client();
    let is_done = AtomicBool::new(false);
    let shop = |condition: &dyn Fn(&roost_api::TenantStatus) -> bool| {
        admin.tenant("shop").ok().filter(condition)
    };
    let (_added, sent) = std::thread::scope(|scope| {
        // It always wants more than it may have.
        let load = scope.spawn(|| {
            let counts = (0..).take_while(|_| !is_done.load(Ordering::Relaxed));
            let send = |round: usize| {
                let mut pipeline = redis::pipe();
                (0..10).for_each(|nth| {
                    _ = pipeline.incr(format!("key:{}", (round * 10 + nth) % 50), 1)
                });
                pipeline.query::<Vec<i64>>(&mut connection).unwrap().len()
            };
            counts.map(send).sum::<usize>()
        });
        let stop = Stop(&is_done);
        until("its quota has grown", || shop(&|it| it.settings.quota == Some(400)));
        until("it has split", || shop(&|it| it.partitions.len() == 4 && it.operations.is_empty()));
        let added = cluster.add_node("node-1", "node-4", &[]);
        until("the new node has its share", || {
            shop(&|it| {
                it.partitions
                    .iter()
                    .filter(|p| p.healthy && p.replicas.contains(&"node-4".into()))
                    .count()
                    == 2
            })
        });
        drop(stop);
        (added, load.join().unwrap())
    });
    let keys: Vec<_> = (0..50).map(|key| format!("key:{key}")).collect();
    let counts: Vec<Option<usize>> = run(&mut connection, &format!("MGET {}", keys.join(" ")));
    assert_eq!(counts.into_iter().flatten().sum::<usize>(), sent);

    let events = admin.events().unwrap();
    for kind in ["scale", "repartition", "rebalance", "move"] {
        assert!(events.iter().any(|it| it.kind == kind && !it.figures.is_empty()), "{kind}");
    }
    assert!(events.iter().all(|event| !event.reason.contains("operator")));

    // Its history outlives the meta leader.
    let before = admin.history("shop").unwrap().ru;
    let leader = until("there is a leader", || cluster.status().meta_leader);
    assert!(before.usage.iter().zip(&before.quota).any(|(usage, quota)| usage > quota));
    crate::support::signal(cluster.process(&leader).pid, Signal::SIGKILL);
    let other =
        Client::new(format!("127.0.0.1:{}", cluster.port + if leader == "meta-1" { 5 } else { 4 }));
    let after = until("another adds to it", || {
        other
            .history("shop")
            .ok()
            .map(|it| it.ru)
            .filter(|it| it.usage.len() > before.usage.len() + 1)
    });
    assert!(after.usage.starts_with(&before.usage) && after.forecast.len() == 168);
}

#[test]
fn a_pool_says_when_it_needs_nodes_and_is_rebalanced_on_request() {
    let cluster = Server::start(&[
        "playground",
        "--zones",
        "1",
        "--hour-length",
        "1s",
        "--ru-capacity",
        "1000",
    ]);
    cluster.admin("pool set default --rebalance=false");
    write_keys(&mut cluster.create_tenant("feed", " --partitions 4"), "key", 100);
    cluster.admin("tenant set feed --quota 900 --autoscale advise --min-quota 950");
    until("status asks for nodes", || {
        cluster.admin("status").contains("Pool default needs nodes").then_some(())
    });
    until("it has advice", || {
        cluster.admin("events --tenant feed").contains("advice").then_some(())
    });
    assert_eq!(cluster.client().tenant("feed").unwrap().settings.quota, Some(900));
    assert!(
        cluster.admin("tenant history feed --resource storage").starts_with("time,usage,quota\n")
    );
    assert_eq!(cluster.admin("tenant forecast feed").lines().count(), 169);

    let _added = cluster.add_node("node-1", "node-2", &[]);
    let held = || cluster.client().nodes().unwrap()[1].replicas;
    until("there is a plan", || {
        cluster.admin("rebalance --dry-run").contains("node-2").then_some(())
    });
    assert_eq!(held(), 0);
    cluster.admin("rebalance");
    assert!(held() >= 2);
    cluster.admin("tenant set feed --autoscale off --quota none");
    expect_exactly(&mut cluster.connect("feed"), "key", 100);
}
