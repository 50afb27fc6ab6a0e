//! What clients see of a split: nothing.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use redis::{Commands, Connection};

use crate::support::{Raw, Server, command, run, until};

const KEYS: usize = 3000;

fn fill(client: &mut Connection) -> BTreeSet<String> {
    let keys: BTreeSet<_> = (0..KEYS).map(|n| format!("key:{n}")).collect();
    let mut pipeline = redis::pipe();
    for key in &keys {
        pipeline.set(key, key);
    }
    pipeline.exec(client).unwrap();
    keys
}

fn scan_step(client: &mut Connection, cursor: u64, seen: &mut BTreeSet<String>) -> u64 {
    let (next, keys): (u64, Vec<String>) = run(client, &format!("SCAN {cursor} COUNT 200"));
    seen.extend(keys);
    next
}

fn partitions(server: &Server, tenant: &str) -> usize {
    server.status().tenants.iter().find(|it| it.name == tenant).unwrap().partitions.len()
}

#[test]
fn a_split_under_load_keeps_counts_scans_and_every_increment() {
    let server = Server::start(&["playground"]);
    let mut client = server.create_tenant("shop", " --partitions 2");
    let mut keys = fill(&mut client);
    let counters: Vec<_> = (0..32).map(|n| format!("counter:{n}")).collect();
    counters.iter().for_each(|counter| client.set(counter, 0).unwrap());
    keys.extend(counters.iter().cloned());
    let mut seen = BTreeSet::new();
    let mut cursor = scan_step(&mut client, 0, &mut seen);

    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let mut client = server.connect("shop");
            for round in (1..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                let mut pipeline = redis::pipe();
                for counter in &counters {
                    pipeline.incr(counter, 1);
                }
                let replies: Vec<usize> = pipeline.cmd("DBSIZE").query(&mut client).unwrap();
                assert_eq!(replies, [vec![round; counters.len()], vec![keys.len()]].concat());
            }
        });
        let output = server.try_admin("tenant set shop --partitions 8");
        is_done.store(true, Ordering::Relaxed);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        load.join().unwrap();
    });

    assert_eq!(partitions(&server, "shop"), 8);
    while cursor != 0 {
        cursor = scan_step(&mut client, cursor, &mut seen);
    }
    assert_eq!(seen, keys);
    until("the replicas are equal", || {
        server.try_admin("check shop").status.success().then_some(())
    });
}

#[test]
fn waiters_watches_subscribers_and_scripts_carry_over_to_the_child() {
    let server = Server::serve();
    let mut client = server.create_tenant("shop", " --partitions 1");
    let connect = || {
        let mut raw = Raw::connect(server.address());
        raw.check(&[("AUTH shop secret", "+OK")]);
        raw
    };
    // The tag `foo` is in slot 12182, which the child gets.
    let [mut waiter, mut untouched, mut touched, mut subscriber] = [(); 4].map(|()| connect());
    waiter.send("BLPOP {foo}queue 0\r\n");
    untouched.check(&[("WATCH {foo}a", "+OK")]);
    touched.check(&[("WATCH {foo}b", "+OK")]);
    subscriber.check(&[("SSUBSCRIBE foo", "*3\r\n$10\r\nssubscribe\r\n$3\r\nfoo\r\n:1")]);
    let sha: String = command("SCRIPT LOAD").arg("return KEYS[1]").query(&mut client).unwrap();
    until("it blocks", || {
        run::<String>(&mut client, "CLIENT LIST").contains("flags=b").then_some(())
    });

    server.admin("tenant set shop --partitions 2");

    run::<()>(&mut client, "SPUBLISH foo hello");
    subscriber.expect("*3\r\n$8\r\nsmessage\r\n$3\r\nfoo\r\n$5\r\nhello\r\n");
    run::<()>(&mut client, "RPUSH {foo}queue job");
    waiter.expect("*2\r\n$10\r\n{foo}queue\r\n$3\r\njob\r\n");
    run::<()>(&mut client, "SET {foo}b 1");
    untouched.check(&[("MULTI", "+OK"), ("INCR {foo}a", "+QUEUED"), ("EXEC", "*1\r\n:1")]);
    touched.check(&[("MULTI", "+OK"), ("INCR {foo}b", "+QUEUED"), ("EXEC", "*-1")]);
    assert_eq!(run::<String>(&mut client, &format!("EVALSHA {sha} 1 foo")), "foo");
}

#[test]
fn a_converted_tenant_splits_with_its_renamed_values_whole_and_restarts_so() {
    let mut server = Server::serve();
    let mut client = server.create_tenant("shop", "");
    let elements: Vec<_> = (0..3000).map(|n| format!("element {n}")).collect();
    // `bar` is in slot 5061 and `foo` in 12182, and RENAME leaves the elements where they are.
    client.rpush::<_, _, ()>("bar", &elements).unwrap();
    run::<()>(&mut client, "RENAME bar foo");
    run::<()>(&mut client, "SET lasting 1 EX 10000");
    fill(&mut client);

    server.admin("tenant set shop --sharded");
    server.admin("tenant set shop --partitions 3");
    server.stop(nix::sys::signal::Signal::SIGKILL);
    server.resume();

    let mut client = server.connect("shop");
    assert_eq!(partitions(&server, "shop"), 3);
    assert_eq!(run::<Vec<String>>(&mut client, "LRANGE foo 0 -1"), elements);
    assert_eq!(run::<usize>(&mut client, "DBSIZE"), KEYS + 2);
    assert!(run::<String>(&mut client, "INFO keyspace").contains("expires=1,"));
    run::<()>(&mut client, "FLUSHDB");
    assert_eq!(run::<usize>(&mut client, "DBSIZE"), 0);
}
