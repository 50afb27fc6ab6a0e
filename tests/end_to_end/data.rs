//! Sharding, expiry and the return of space, on RocksDB.

use std::collections::BTreeSet;

use nix::sys::signal::Signal;

use crate::support::{Raw, Server, command, run, size_on_disk, until};

#[test]
fn a_sharded_tenant_follows_the_clusters_rule_and_fans_out() {
    let server = Server::serve();
    server.create_tenant("feed", " --partitions 5");
    let cross_slot = "-CROSSSLOT Keys in request don't hash to the same slot";
    Raw::connect(server.address()).check(&[
        ("AUTH feed secret", "+OK"),
        ("RANDOMKEY", "$-1"),
        ("MSET a 1 b 2 c 3 a 4", "+OK"),
        ("MSET a 1 b", "-ERR wrong number of arguments for 'mset' command"),
        ("MGET c x a b", "*4\r\n$1\r\n3\r\n$-1\r\n$1\r\n4\r\n$1\r\n2"),
        ("EXISTS a b x a", ":3"),
        ("RENAME a b", cross_slot),
        ("MSETNX p 1 q 2", cross_slot),
        ("COPY a {a}copy", ":1"),
        ("DBSIZE", ":4"),
        ("UNLINK a b {a}copy", ":3"),
        ("RANDOMKEY", "$1\r\nc"),
        ("FLUSHDB NOW", "-ERR syntax error"),
        ("FLUSHDB", "+OK"),
        ("KEYS *", "*0"),
    ]);
    assert!(command("SWAPDB 0 1").exec(&mut server.connect("feed")).is_err());
}

#[test]
fn a_pipeline_keeps_its_order_across_partitions_and_large_replies() {
    let server = Server::serve();
    let mut client = server.create_tenant("feed", " --partitions 3");
    let mut pipeline = redis::pipe();
    for round in 0..6 {
        for key in ["a", "b", "c"] {
            pipeline.append(key, round.to_string().repeat(300_000)).ignore().get(key);
        }
        pipeline.cmd("DEL").arg(&["missing", "absent"]).ignore();
    }
    let values: Vec<String> = pipeline.query(&mut client).unwrap();
    let shapes = values
        .iter()
        .map(|value| (value.len() / 300_000, value.as_bytes()[value.len() - 1] - b'0'));
    assert!(shapes.eq((0..6).flat_map(|round| [(round as usize + 1, round); 3])));
}

#[test]
fn a_scan_reaches_every_key_even_across_a_crash() {
    let mut server = Server::serve();
    let keys: BTreeSet<_> = (0..500).map(|key| format!("key:{key}")).collect();
    let pairs: Vec<_> = keys.iter().map(|key| format!("{key} v")).collect();
    let mut client = server.create_tenant("feed", " --partitions 4");
    let _: () = run(&mut client, &format!("MSET {}", pairs.join(" ")));

    let (mut cursor, mut found): (u64, Vec<String>) = run(&mut client, "SCAN 0 COUNT 100");
    server.stop(Signal::SIGKILL);
    server.resume();
    client = server.connect("feed");
    while cursor != 0 {
        assert!(cursor < 1 << 53);
        let page: Vec<String>;
        (cursor, page) = run(&mut client, &format!("SCAN {cursor} COUNT 30"));
        found.extend(page);
    }
    assert_eq!((found.len(), found.into_iter().collect()), (keys.len(), keys));
}

#[test]
fn expired_keys_are_reclaimed_without_being_read() {
    let server = Server::serve();
    let mut client = server.create_tenant("feed", " --partitions 2");
    let mut pipeline = redis::pipe();
    (0..3000).for_each(|key| _ = pipeline.pset_ex(key, "value", 1 + key % 300));
    pipeline.set("lasting", "value").exec(&mut client).unwrap();
    // DBSIZE only reports a count.
    until("only one key is left", || (run::<usize>(&mut client, "DBSIZE") == 1).then_some(()));
}

#[test]
fn the_space_of_deleted_data_comes_back() {
    let mut server = Server::serve();
    let fill = |client: &mut redis::Connection| {
        for field in 0..500 {
            let noise: Vec<_> = std::iter::repeat_with(|| fastrand::u8(..)).take(10_000).collect();
            command(&format!("HSET big {field}")).arg(noise).exec(client).unwrap();
        }
    };
    ["deleted", "flushed", "dropped"]
        .iter()
        .for_each(|name| fill(&mut server.create_tenant(name, "")));
    server.stop(Signal::SIGTERM);
    server.resume();
    let data = server.dir().join("node/data");
    assert!(size_on_disk(&data) > 15_000_000);

    let _: () = run(&mut server.connect("deleted"), "DEL big");
    let _: () = run(&mut server.connect("flushed"), "FLUSHDB");
    server.admin("tenant delete dropped --yes");
    until("the files have shrunk", || (size_on_disk(&data) < 1_000_000).then_some(()));
}
