//! The node's cache, as a tenant sees it in `INFO roost`.

use std::collections::HashMap;

use redis::{Commands, Connection, FromRedisValue};

use crate::support::{Server, run, until};

/// Hits and misses.
fn counts(client: &mut Connection) -> [u64; 2] {
    let info: redis::InfoDict = run(client, "INFO roost");
    ["node_cache_hits", "node_cache_misses"].map(|name| info.get(name).unwrap())
}

/// The reply, and whether it was a hit. `None` if it counted as neither, as a read of writes in
/// flight does.
fn read<T: FromRedisValue>(client: &mut Connection, line: &str) -> (T, Option<bool>) {
    let before = counts(client);
    let reply = run(client, line);
    let after = counts(client);
    let is_hit = match [after[0] - before[0], after[1] - before[1]] {
        [0, 0] => None,
        [1, 0] => Some(true),
        [0, 1] => Some(false),
        other => panic!("{line} counted as {other:?}"),
    };
    (reply, is_hit)
}

fn hit<T>(reply: T) -> (T, Option<bool>) {
    (reply, Some(true))
}

const READS: [&str; 9] = [
    "GET string",
    "GET long",
    "GET edited",
    "GET absent",
    "HGETALL small",
    "HGET large field7",
    "HGETALL large",
    "LRANGE list 100 900",
    "ZRANGE ranks 300 310",
];

fn fill(client: &mut Connection) {
    let mut writes = redis::pipe();
    writes.set("string", "value").set("long", "x".repeat(300_000)).hset("small", "field", "value");
    writes.set("edited", "x".repeat(20_000)).append("edited", "y");
    for index in 0..1000 {
        writes.hset("large", format!("field{index}"), index).rpush("list", index);
        writes.zadd("ranks", index, index);
    }
    writes.exec(client).unwrap();
}

#[test]
fn every_kind_of_value_misses_once_and_then_hits() {
    let mut server = Server::serve();
    fill(&mut server.create_tenant("shop", ""));
    server.stop(nix::sys::signal::Signal::SIGTERM);
    server.resume();
    let mut client = server.connect("shop");
    for line in READS {
        let (first, is_hit) = read::<redis::Value>(&mut client, line);
        assert_eq!(is_hit, Some(false), "{line}");
        assert!(read(&mut client, line) == hit(first), "{line}");
    }
}

#[test]
fn it_follows_writes_flushes_swaps_and_expiry() {
    let server = Server::serve();
    let client = &mut server.create_tenant("shop", "");
    fill(client);
    for value in ["one", "a longer one"] {
        let () = client.set("string", value).unwrap();
        let () = client.hset("large", "field7", value).unwrap();
        assert_eq!(read(client, "GET string"), hit(value.to_owned()));
        assert_eq!(read(client, "HGET large field7"), hit(value.to_owned()));
        assert_eq!(run::<HashMap<String, String>>(client, "HGETALL large")["field7"], value);
        let () = client.setrange("edited", 9000, value).unwrap();
        assert!(run::<String>(client, "GET edited")[9000..].starts_with(value));
    }

    run::<()>(client, "PEXPIRE small 100");
    until("it expires", || {
        run::<Option<String>>(client, "HGET small field").is_none().then_some(())
    });
    run::<()>(client, "DEL long");
    assert_eq!(read(client, "GET long"), hit(None::<String>));

    run::<()>(client, "SWAPDB 0 1");
    assert_eq!(run::<Option<String>>(client, "GET string"), None);
    run::<()>(client, "SWAPDB 0 1");
    assert_eq!(read(client, "GET string"), hit("a longer one".to_owned()));

    run::<()>(client, "FLUSHDB");
    run::<()>(client, "HSET large other value");
    assert_eq!(run::<Option<String>>(client, "GET string"), None);
    assert_eq!(run::<Vec<String>>(client, "HGETALL large"), ["other", "value"]);
}

#[test]
fn a_tenant_that_bypasses_it_never_hits_and_finds_nothing_stale_afterwards() {
    let server = Server::serve();
    let client = &mut server.create_tenant("shop", "");
    fill(client);
    assert_eq!(read(client, "GET string"), hit("value".to_owned()));

    server.admin("tenant set shop --bypass-cache");
    run::<()>(client, "SET string newer");
    for line in READS.iter().chain(&READS) {
        assert_eq!(read::<redis::Value>(client, line).1, Some(false), "{line}");
    }

    server.admin("tenant set shop --bypass-cache=false");
    // That is a miss, unless the write is still among the dirty records.
    assert_eq!(run::<String>(client, "GET string"), "newer");
    assert_eq!(read(client, "GET string"), hit("newer".to_owned()));
}

#[test]
fn a_tiny_cache_stays_correct() {
    let server = Server::start(&["serve", "--cache-size", "64KiB"]);
    let client = &mut server.create_tenant("shop", "");
    let mut rng = fastrand::Rng::with_seed(1);
    let mut model = HashMap::new();
    for round in 0..40 {
        let mut writes = redis::pipe();
        let mut reads = redis::pipe();
        let mut expected = Vec::new();
        let mut skewed = || {
            let bound = rng.usize(1..400);
            rng.usize(..bound)
        };
        for _ in 0..50 {
            let key = skewed();
            let value = round.to_string().repeat(skewed());
            writes.set(key, &value).hset("hash", key, &value);
            model.insert(key, value);
        }
        writes.exec(client).unwrap();
        for _ in 0..50 {
            let key = skewed();
            reads.get(key).hget("hash", key);
            expected.extend([model.get(&key).cloned(), model.get(&key).cloned()]);
        }
        assert_eq!(reads.query::<Vec<Option<String>>>(client).unwrap(), expected);
    }
    let [hits, misses] = counts(client);
    assert!(hits > 100 && misses > 100, "{hits} hits and {misses} misses");
}

#[test]
fn cold_pipelines_that_are_read_ahead_see_their_own_writes() {
    let mut server = Server::start(&["serve", "--cache-size", "32KiB"]);
    let mut client = server.create_tenant("cold", "");
    let value = |key: usize| format!("{key:01000}");
    let mut pipeline = redis::pipe();
    (0..2000).for_each(|key| _ = pipeline.set(key, value(key)));
    pipeline.exec(&mut client).unwrap();
    // A clean stop flushes, so every read then needs a file.
    server.stop(nix::sys::signal::Signal::SIGTERM);
    server.resume();

    let mut client = server.connect("cold");
    for keys in Vec::from_iter(0..2000).chunks(50) {
        let mut pipeline = redis::pipe();
        let mut expected = Vec::new();
        for &key in keys {
            pipeline.get(key).append(key, "!").ignore().get(key).get(format!("absent{key}"));
            expected.extend([Some(value(key)), Some(value(key) + "!"), None]);
        }
        assert_eq!(pipeline.query::<Vec<Option<String>>>(&mut client).unwrap(), expected);
    }
}

#[test]
fn a_large_round_is_read_back_at_once_while_it_is_being_stored() {
    const KEYS: usize = 200;
    let server = Server::serve();
    let (mut writer, mut reader) = (server.connect("default"), server.connect("default"));
    for round in 1..=30 {
        let pairs = Vec::from_iter((0..KEYS).map(|key| (key, round)));
        redis::pipe()
            .atomic()
            .mset(&pairs)
            .hset_multiple("hash", &pairs)
            .exec(&mut writer)
            .unwrap();
        assert_eq!(reader.get::<_, usize>(round).unwrap(), round);
        let values: Vec<usize> = reader.hvals("hash").unwrap();
        assert_eq!(values, [round; KEYS]);
    }
}
