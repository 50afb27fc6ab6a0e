//! The proxy's cache, reads from followers, proxy groups and hot keys.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use redis::Connection;

use crate::quotas::{counter, log_in, run_into_debt};
use crate::support::{PASSWORD, Raw, Server, command, run, signal, until};

fn lookups(connection: &mut Connection) -> [u64; 2] {
    ["proxy_cache_hits", "proxy_cache_misses"].map(|name| counter(connection, name))
}

#[test]
fn misses_share_a_request_and_hits_are_free_even_in_debt() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", " --cache-ttl 1h --max-wait 10m --partitions 2");
    let _: () = run(&mut shop, "MSET a 1 b 2");
    let mut reader = log_in(&server, "shop");
    reader.send(&"GET a\r\nMGET a b\r\n".repeat(50));
    reader.expect(&"$1\r\n1\r\n*2\r\n$1\r\n1\r\n$1\r\n2\r\n".repeat(50));
    assert_eq!(lookups(&mut shop), [98, 2]);

    server.admin("tenant set shop --quota 1");
    run_into_debt(&mut shop);
    let charged = counter(&mut shop, "ru_charged_thousandths");
    reader.send("GET a\r\nGET unknown\r\n");
    reader.expect("$1\r\n1\r\n");
    assert_eq!(run::<(u8, u8)>(&mut shop, "MGET a b"), (1, 2));
    assert_eq!(counter(&mut shop, "ru_charged_thousandths"), charged);
    assert!(reader.is_silent(), "a miss passed the quota");
}

#[test]
fn a_connection_reads_its_own_writes_however_it_made_them() {
    let server = Server::serve();
    server.create_tenant("shop", " --cache-ttl 1h");
    let (mut writer, mut other) = (log_in(&server, "shop"), log_in(&server, "shop"));
    writer.send("GET n\r\nGET n\r\nINCR n\r\nGET n\r\nINCR n\r\nGET n\r\n");
    writer.expect("$-1\r\n$-1\r\n:1\r\n$1\r\n1\r\n:2\r\n$1\r\n2\r\n");
    writer.check(&[
        ("GET n", "$1\r\n2"),
        ("EVAL \"return redis.call('INCR', 'n')\" 0", ":3"),
        ("GET n", "$1\r\n3"),
        ("MULTI\r\nINCR n\r\nEXEC", "+OK\r\n+QUEUED\r\n*1\r\n:4"),
        ("GET n", "$1\r\n4"),
        ("INCR n", ":5"),
    ]);
    other.check(&[
        ("GET n", "$1\r\n4"),
        ("MULTI\r\nGET n\r\nEXEC", "+OK\r\n+QUEUED\r\n*1\r\n$1\r\n5"),
        ("EVAL_RO \"return redis.call('GET', 'n')\" 0", "$1\r\n5"),
        ("WATCH n\r\nGET n\r\nUNWATCH", "+OK\r\n$1\r\n5\r\n+OK"),
    ]);
}

#[test]
fn an_entry_is_for_one_table_and_protocol_and_ends_with_its_key_or_its_settings() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", " --cache-ttl 1h");
    let mut reader = log_in(&server, "shop");
    let _: () = run(&mut shop, "SET k 1");
    reader.check(&[("GET k", "$1\r\n1"), ("SELECT 1", "+OK"), ("GET k", "$-1")]);
    reader.send("HELLO 3\r\n");
    reader.skip_past("modules\r\n*0\r\n");
    reader.check(&[("GET k", "_"), ("SELECT 0", "+OK"), ("GET k", "$1\r\n1")]);
    for (line, seen) in [("SWAPDB 0 1", "_"), ("SWAPDB 0 1", "$1\r\n1"), ("FLUSHDB", "_")] {
        let _: () = run(&mut shop, line);
        reader.check(&[("GET k", seen)]);
    }
    for (value, flags) in [(2, "--cache-ttl 2h"), (3, "--bypass-cache"), (4, "--cache-ttl 1h")] {
        let _: () = run(&mut shop, &format!("SET k {value}"));
        server.admin(&format!("tenant set shop {flags}"));
        reader.check(&[("GET k", &format!("$1\r\n{value}"))]);
    }

    let mut brief = server.create_tenant("brief", " --cache-ttl 1h");
    let _: () = run(&mut brief, "SET k 1 PX 300");
    until("it has expired", || {
        let has_expired = run::<i64>(&mut brief, "PTTL k") == -2;
        let value: Option<u8> = run(&mut brief, "GET k");
        assert!(!has_expired || value.is_none(), "it was served past its expiry");
        has_expired.then_some(())
    });
}

/// Every read must show all that was acknowledged `bound` before it was sent.
fn check_staleness(writer: &mut Connection, reader: &mut Connection, bound: Duration) {
    let mut acknowledged = Vec::new();
    let first: usize = run::<usize>(writer, "INCR n") + 1;
    while acknowledged.len() < 50 || Instant::elapsed(&acknowledged[0]) < bound * 3 {
        let _: usize = run(writer, "INCR n");
        acknowledged.push(Instant::now());
        for _ in 0..5 {
            let due = acknowledged.iter().take_while(|at| at.elapsed() > bound).count();
            let seen = run::<Option<usize>>(reader, "GET n").unwrap_or(0);
            assert!(due == 0 || seen + 1 >= first + due, "{seen} is too stale");
        }
    }
}

#[test]
fn a_hot_key_is_never_staler_than_the_bound_and_is_reported() {
    let server = Server::serve();
    let mut writer = server.create_tenant("shop", " --cache-ttl 200ms");
    let mut reader = server.connect("shop");
    check_staleness(&mut writer, &mut reader, Duration::from_millis(200));
    assert!(lookups(&mut reader)[0] > 0);
    until("it is reported", || {
        redis::pipe().get("hottest").get("hottest").get("hottest").exec(&mut reader).unwrap();
        server.admin("tenant hot shop").contains("hottest").then_some(())
    });
}

#[test]
fn a_big_key_is_reported_until_it_is_deleted() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", "");
    let is_listed = || server.admin("tenant hot shop").contains("largest");
    let _: () = run(&mut shop, "SETRANGE largest 100000 x");
    until("it is listed", || is_listed().then_some(()));
    let _: () = run(&mut shop, "DEL largest");
    until("it is gone", || (!is_listed()).then_some(()));
}

fn slot_owners(port: u16) -> Vec<u16> {
    let url = format!("redis://feed:{PASSWORD}@127.0.0.1:{port}");
    let mut connection = redis::Client::open(url).unwrap().get_connection().unwrap();
    type Node = (String, u16, String, redis::Value);
    let slots: Vec<(u16, u16, Node)> = run(&mut connection, "CLUSTER SLOTS");
    let mut owners: Vec<_> =
        slots.iter().map(|(first, last, node)| (*first, *last, node.1)).collect();
    owners.sort_unstable();
    assert_eq!(owners.iter().map(|o| (o.0, o.1)).collect::<Vec<_>>(), [(0, 8191), (8192, 16383)]);
    let nodes: String = run(&mut connection, "CLUSTER NODES");
    assert_eq!(nodes.matches("myself").count(), 1, "{nodes}");
    owners.into_iter().map(|owner| owner.2).collect()
}

#[test]
fn followers_answer_in_their_zone_and_groups_name_only_live_proxies() {
    let cluster = Server::start(&["playground", "--proxies", "3"]);
    let flags = " --cache-ttl 1s --follower-reads --bypass-cache --partitions 1 --proxy-groups 2";
    let mut writer = cluster.create_tenant("feed", flags);
    let leader = cluster.lasting_leader("feed");
    let proxies = ["proxy-1", "proxy-2", "proxy-3"].map(|name| cluster.process(name));
    let far = (1..3).find(|&nth| proxies[nth].zone != leader.zone).unwrap();
    let far_port = cluster.port + far as u16;
    let url = format!("redis://feed:{PASSWORD}@127.0.0.1:{far_port}");
    let mut reader = redis::Client::open(url).unwrap().get_connection().unwrap();

    until("a follower answers", || {
        command("GET n").exec(&mut reader).unwrap();
        (counter(&mut reader, "follower_reads") > 0).then_some(())
    });
    check_staleness(&mut writer, &mut reader, Duration::from_secs(1));
    assert_eq!(lookups(&mut reader), [0, 0]);
    let mut own = Raw::connect(([127, 0, 0, 1], far_port).into());
    own.check(&[("AUTH feed secret", "+OK")]);
    for value in 0..10 {
        own.check(&[(&format!("SET own {value}"), "+OK"), ("GET own", &format!("$1\r\n{value}"))]);
    }
    let is_near =
        |node: &crate::support::Listed| node.role == "node" && node.zone == proxies[far].zone;
    let follower = cluster.processes().into_iter().find(is_near).unwrap();
    signal(follower.pid, Signal::SIGSTOP);
    let read = command("GET n").exec(&mut reader);
    signal(follower.pid, Signal::SIGCONT);
    read.expect("the leader answers for a silent follower");

    let named = || {
        let maps: Vec<_> = (0..20).map(|_| slot_owners(cluster.port)).collect();
        [0, 1].map(|group| maps.iter().map(|map| map[group]).collect::<BTreeSet<_>>())
    };
    until("the groups divide all three proxies", || {
        let [first, second] = named();
        (first.len() == 2 && second.len() == 1 && first.is_disjoint(&second)).then_some(())
    });
    signal(proxies[far].pid, Signal::SIGKILL);
    until("the dead one is not named", || {
        named().iter().all(|group| !group.contains(&far_port)).then_some(())
    });
}
