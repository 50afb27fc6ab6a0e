//! A node's own defences: prices, the partition quota, and turns for every tenant.

use std::sync::atomic::{AtomicBool, Ordering};

use redis::{Commands, Connection};

use crate::support::{Raw, Server, command, run, until};

fn charged(client: &mut Connection) -> u64 {
    let info: String = run(client, "INFO roost");
    info.lines().find_map(|line| line.strip_prefix("ru_charged:")?.parse().ok()).unwrap()
}

/// The RU for a hundred of one command, after one to fill the cache.
fn price_of_100(client: &mut Connection, command: &redis::Cmd) -> u64 {
    command.exec(client).unwrap();
    let before = charged(client);
    let mut pipeline = redis::pipe();
    (0..100).for_each(|_| _ = pipeline.add_command(command.clone()));
    pipeline.exec(client).unwrap();
    charged(client) - before
}

#[test]
fn commands_pay_for_bytes_replicas_elements_script_time_and_subscribers() {
    let server = Server::start(&["playground"]);
    let mut client = server.create_tenant("shop", "");
    client.rpush::<_, _, ()>("list", (0..2000).collect::<Vec<_>>()).unwrap();
    let subscribers = [(); 8].map(|()| {
        let mut raw = Raw::connect(server.address());
        raw.check(&[
            ("AUTH shop secret", "+OK"),
            ("SUBSCRIBE news", "*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1"),
        ]);
        raw
    });
    let mut busy_script = command("EVAL");
    busy_script.arg("for i = 1, 100000 do end").arg(0);
    for (command, expected) in [
        (command("SET small value"), 299..=305),
        (command("GET small"), 24..=30),
        (command(&format!("SET large {}", "x".repeat(9000))), 1499..=1505),
        (command("GET large"), 124..=130),
        (command("LRANGE list 0 -1"), 2000..=20_000),
        (command("PUBLISH nobody hello"), 24..=30),
        (command("PUBLISH news hello"), 499..=505),
        (busy_script, 100..=u64::MAX),
    ] {
        let price = price_of_100(&mut client, &command);
        assert!(
            expected.contains(&price),
            "{price} for {:.40}",
            String::from_utf8_lossy(&command.get_packed_command())
        );
    }
    drop(subscribers);
}

#[test]
fn a_node_throttles_one_hot_partition_and_serves_the_others() {
    let server = Server::start(&["serve", "--proxy-without", "proxy-quota"]);
    let mut client = server.create_tenant("shop", " --partitions 4 --quota 4 --max-wait 0s");
    // 500 RU is more than two minutes of the partition's quota.
    client.set::<_, _, ()>("foo", vec![0u8; 1 << 20]).unwrap();

    let error = command("SET foo small").exec(&mut client).unwrap_err();
    assert_eq!(error.code(), Some("THROTTLED"));
    assert!(error.to_string().contains("partition"), "{error}");
    run::<()>(&mut client, "SET bar value");
    until("it shows the limit", || {
        server.admin("tenant show shop").contains("partition").then_some(())
    });

    server.admin("tenant set shop --quota none");
    assert_eq!(run::<usize>(&mut client, "STRLEN foo"), 1 << 20);
}

#[test]
fn busy_scripts_in_more_partitions_than_there_are_slots_stop_no_other_tenant() {
    let server = Server::start(&["serve", "--concurrency", "1"]);
    server.create_tenant("noisy", " --partitions 4");
    let mut quiet = server.create_tenant("quiet", "");
    let scripts = ["a", "b", "c", "d"].map(|key| {
        let mut raw = Raw::connect(server.address());
        raw.check(&[("AUTH noisy secret", "+OK")]);
        raw.send(&format!("EVAL \"while true do end\" 1 {key}\r\n"));
        raw
    });
    let mut noisy = server.connect("noisy");
    until("the scripts are under way", || {
        (run::<String>(&mut noisy, "CLIENT LIST").matches("cmd=eval").count() == 4).then_some(())
    });

    for count in 1..=10 {
        assert_eq!(
            command("EVAL").arg("return redis.call('INCR', 'n')").arg(0).query(&mut quiet),
            Ok(count)
        );
        assert_eq!(run::<u64>(&mut quiet, "GET n"), count);
    }
    assert!(scripts.iter().all(Raw::is_silent), "the scripts must still be running");
}

#[test]
fn a_small_write_gets_through_while_large_ones_keep_a_round_in_flight() {
    let server = Server::start(&["serve"]);
    let mut small = server.create_tenant("mixed", "");
    let is_over = AtomicBool::new(false);
    let value = vec![b'x'; 1 << 20];
    let counts = std::thread::scope(|scope| {
        for key in ["a", "b", "c", "d", "e", "f"] {
            let mut large = server.connect("mixed");
            let is_over = &is_over;
            let value = &value;
            scope.spawn(move || {
                while !is_over.load(Ordering::Relaxed) {
                    large.set::<_, _, ()>(key, value).unwrap();
                }
            });
        }
        until("large writes are under way", || small.exists::<_, bool>("f").unwrap().then_some(()));
        let counts: Result<Vec<u64>, _> = (0..10).map(|_| small.incr("count", 1)).collect();
        is_over.store(true, Ordering::Relaxed);
        counts
    });
    assert_eq!(counts, Ok(Vec::from_iter(1..=10)));
}

#[test]
fn a_script_that_may_write_to_a_full_tenant_stops_at_twice_the_quota() {
    let server = Server::serve();
    let mut client = server.create_tenant("shop", " --storage 100KiB");
    let mut grow = |key: usize| {
        let script =
            "#!lua flags=allow-oom\nreturn redis.call('SET', KEYS[1], string.rep('x', 10000))";
        command("EVAL").arg(script).arg(1).arg(key).exec(&mut client)
    };
    let (stored, error) = (0..100).find_map(|key| Some((key, grow(key).err()?))).unwrap();
    assert_eq!((stored, error.code()), (20, Some("OOM")));
    assert_eq!(run::<usize>(&mut client, "DBSIZE"), 20);
}
