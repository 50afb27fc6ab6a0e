use std::collections::BTreeSet;

use roost_redis::Reply;
use roost_redis::slot::{Slot, SlotRange};

use crate::testing::{Counted, Partition, command, strings};

/// The next cursor, and the page.
fn scan(partition: &mut Partition, cursor: u64, options: &str) -> (u64, Vec<String>) {
    let mut page = strings(partition.run(&format!("SCAN {cursor} {options}")));
    (page.remove(0).parse().unwrap(), page)
}

#[test]
fn expire_conditions_treat_no_deadline_as_infinite() {
    Partition::new().check(&[
        ("SET k v", "+OK"),
        ("EXPIRE k 500 GT", ":0"),
        ("EXPIRE k 500 XX LT", ":0"),
        ("EXPIRE k 500 LT", ":1"),
        ("EXPIRE k 900 NX", ":0"),
        ("PEXPIRE k 500500 GT", ":1"),
        ("TTL k", ":501"),
        ("PEXPIRETIME k", ":1700000500500"),
        ("EXPIRE k x NO\r\n", "-ERR Unsupported option NO"),
        ("EXPIRE k 9223372036854775807", "-ERR invalid expire time in 'expire' command"),
        ("EXPIRE k -5 GT", ":0"),
        ("EXPIRE k 0", ":1"),
        ("TTL k", ":-2"),
    ]);
}

#[test]
fn persist_overrides_the_default_ttl() {
    let mut partition = Partition::new();
    partition.context.default_ttls_ms = &[Some(9000); 16];
    partition.check(&[("SET k v", "+OK"), ("TTL k", ":9"), ("PERSIST k", ":1"), ("TTL k", ":-1")]);
}

#[test]
fn rename_moves_no_chunks_and_carries_the_deadline() {
    let mut partition = Partition::new();
    partition.run(&format!("SET a {} EX 50", "x".repeat(100_000)));
    partition.run(&format!("SET b {} EX 70", "y".repeat(100_000)));
    assert_eq!(partition.run("RENAME a b"), Reply::OK);
    assert!(partition.written_bytes < 1000);
    partition.check(&[
        ("RENAME b b", "+OK"),
        ("RENAMENX b b", ":0"),
        ("RENAMENX a b", "-ERR no such key"),
        ("TTL b", ":50"),
        ("GETRANGE b -1 -1", "$1 x"),
    ]);
}

#[test]
fn a_copy_shares_nothing_with_its_source() {
    let mut partition = Partition::new();
    partition.run(&format!("SET a {} EX 50", "x".repeat(100_000)));
    partition.check(&[
        ("COPY a a", "-ERR source and destination objects are the same"),
        ("COPY a b", ":1"),
        ("COPY a b", ":0"),
        ("SETRANGE a 0 y", ":100000"),
        ("GETRANGE b 0 1", "$2 xx"),
        ("COPY a b REPLACE", ":1"),
        ("MOVE b 16", "-ERR DB index is out of range"),
        ("MOVE b 3", ":1"),
        ("EXISTS a b a", ":2"),
        ("FLUSHDB", "+OK"),
        ("SWAPDB 0 3", "+OK"),
        ("GETRANGE b 0 1", "$2 yx"),
        ("TTL b", ":50"),
        ("COPY b b DB 15", ":1"),
        ("FLUSHALL ASYNC", "+OK"),
    ]);
    assert!(partition.memory.records.is_empty());
}

#[test]
fn a_scan_crosses_partitions_and_finds_each_key_once() {
    let keys: BTreeSet<_> = (0..200).map(|number| format!("key{number}")).collect();
    let mut cursor = 0;
    let mut found = Vec::new();
    for slots in SlotRange::divide(3) {
        let mut partition = Partition::new();
        partition.context.slots = slots;
        for key in keys.iter().filter(|key| slots.contains(Slot::of(key.as_bytes()))) {
            partition.run(&format!("SET {key} v"));
        }
        while slots.contains(Slot::of_cursor(cursor)) {
            let (next, page) = scan(&mut partition, cursor, "COUNT 7 TYPE STRING");
            found.extend(page);
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
    }
    assert_eq!(cursor, 0);
    found.sort();
    assert_eq!(found, Vec::from_iter(keys));
}

#[test]
fn a_cursor_past_the_end_ends_the_scan() {
    let mut partition = Partition::new();
    partition.run("SET k v");
    assert_eq!(scan(&mut partition, u64::MAX, "COUNT 1"), (0, Vec::new()));
}

#[test]
fn listing_deletes_the_expired_keys_that_it_hides() {
    for (command, reply) in [("KEYS *", "*0"), ("SCAN 0", "*2 $1 0 *0"), ("RANDOMKEY", "$-1")] {
        let mut partition = Partition::new();
        partition.run("SET a v PX 5");
        partition.run("SET b v PX 5");
        partition.context.now_ms += 6;
        partition.check(&[(command, reply), ("DBSIZE", ":0")]);
    }
}

#[test]
fn listing_steps_over_each_expired_key_only_a_few_times() {
    const KEYS: usize = 2000;
    const SCAN_ALL: &str = "EVAL local\tat='0'repeat\tat=redis.call('scan',at)[1]until(at=='0') 0";
    for (tag, live) in [("", false), ("", true), ("{tag}", false), ("{tag}", true)] {
        let mut partition = Partition::new();
        (0..KEYS).for_each(|key| _ = partition.run(&format!("SET {tag}{key} v PX 1")));
        if live {
            partition.run(&format!("SET {tag}live v"));
        }
        partition.context.now_ms += 2;
        for line in [
            "RANDOMKEY",
            "KEYS *",
            "SCAN 0 COUNT 9999",
            SCAN_ALL,
            "EVAL for\ti=1,(redis.call('randomkey')and(0)or(100))do\tredis.call('randomkey')end 0",
        ] {
            let stored = Counted::new(&partition.memory);
            let mut catalog = partition.catalog.clone();
            let (reply, _) =
                crate::execute(&stored, &mut catalog, partition.context, &command(line));
            assert!(!matches!(reply, Reply::Error(_)), "{line}: {reply:?}");
            assert!(stored.steps.get() < 3 * KEYS, "{line}: {} steps", stored.steps.get());
        }
        let expected = live.then(|| format!("{tag}live").into());
        assert_eq!(partition.run("RANDOMKEY"), Reply::bulk_or_null(expected));
    }
}

#[test]
fn randomkey_reaches_keys_that_share_a_slot() {
    fastrand::seed(1);
    let mut partition = Partition::new();
    partition.run("MSET {t}a v {t}b v {t}c v other v");
    let drawn: BTreeSet<_> = (0..2000).flat_map(|_| strings(partition.run("RANDOMKEY"))).collect();
    assert_eq!(drawn.len(), 4);
}

#[test]
fn values_have_the_encodings_of_redis() {
    let mut partition = Partition::new();
    partition.run(&format!("MSET number -12 short 012 long {}", "x".repeat(45)));
    partition.check(&[
        ("OBJECT ENCODING number", "$3 int"),
        ("OBJECT ENCODING short", "$6 embstr"),
        ("OBJECT ENCODING long", "$3 raw"),
        ("SADD set 1 2", ":2"),
        ("OBJECT ENCODING set", "$6 intset"),
        ("SADD set x", ":1"),
        ("OBJECT ENCODING set", "$8 listpack"),
        ("OBJECT ENCODING none", "$-1"),
        ("MEMORY USAGE long SAMPLES 0", ":65"),
    ]);
}
