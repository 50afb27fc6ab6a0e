use bytes::Bytes;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use roost_rdb::{Encoder, payload};
use roost_redis::Reply;

use crate::testing::Partition;

const FOOTER_BYTES: usize = 10;
const BAD_FORMAT: &str = "-ERR Bad data format";

/// The name, the server and the payload.
fn samples() -> impl Iterator<Item = (&'static str, &'static str, Bytes)> {
    include_str!("samples.txt").lines().skip(1).map(|line| {
        let [name, server, hex] = Vec::from_iter(line.split(' '))[..] else { panic!("{line}") };
        let byte = |at: usize| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (name, server, (0..hex.len()).step_by(2).map(byte).collect())
    })
}

/// A command, and its reply once the named sample is restored; or else why it cannot be.
fn expectation(name: &str) -> Result<(&'static str, String), &'static str> {
    let long = format!("$70 {}", "x".repeat(70));
    let integers = "$1 7 $4 -100 $4 4000 $6 -30000 $7 8000000 $11 -2000000000 $13 9000000000000";
    let scores = "ZRANGE k 0 -1 WITHSCORES";
    Ok(match name {
        "string" => ("GET k", format!("$90 {}", "abc".repeat(30))),
        "list" => ("LRANGE k 0 -1", format!("*9 $1 a {integers} {long}")),
        "integers" => ("SORT k", "*3 $6 -70000 $1 5 $1 9".into()),
        "set" => ("SORT k ALPHA", "*2 $1 5 $1 a".into()),
        "large-set" => ("SORT k ALPHA", format!("*2 $1 5 {long}")),
        "zset" => (scores, "*6 $1 a $4 -inf $1 b $3 0.1 $1 7 $1 3".into()),
        "large-zset" => (scores, format!("*4 {long} $3 1.5 $1 b $3 inf")),
        "hash" => ("HGETALL k", "*4 $1 f $1 v $1 1 $1 2".into()),
        "large-hash" => ("HGETALL k", format!("*2 $1 f {long}")),
        "stream" => {
            let ends = ["*2 $3 1-5 *2 $1 f $1 a", "*2 $3 4-0 *2 $1 f $1 d"];
            ("XRANGE k - +", format!("*3 {}", ends.join(" *2 $3 3-0 *4 $1 g $1 b $1 h $1 c ")))
        }
        "expiring-hash" => return Err("a hash whose fields have TTLs of their own"),
        "array" => return Err("an array"),
        "released" => return Err("pending entries that XNACK has released"),
        "idempotent" => return Err("a stream that tracks idempotent producers"),
        _ => panic!("no expectation for {name}"),
    })
}

fn seal(contents: &[u8]) -> Bytes {
    payload::seal(Encoder(contents.to_vec()))
}

/// `options` start with the TTL.
fn restore(partition: &mut Partition, key: &'static str, payload: &Bytes, options: &str) -> String {
    let mut args = vec!["RESTORE".into(), key.into()];
    args.extend(options.split(' ').map(|option| Bytes::from(option.to_owned())));
    args.insert(3, payload.clone());
    let reply = partition.run_args(args).to_bytes(partition.context.protocol);
    String::from_utf8_lossy(&reply).trim_end().to_owned()
}

fn dump(partition: &mut Partition, key: &str) -> Bytes {
    let Reply::Bulk(payload) = partition.run(&format!("DUMP {key}")) else { panic!("no {key}") };
    payload
}

fn restored(contents: &[u8]) -> Partition {
    let mut partition = Partition::new();
    assert_eq!(restore(&mut partition, "k", &seal(contents), "0"), "+OK");
    partition
}

#[test]
fn restores_what_real_servers_dump_or_says_why_not() {
    for (name, server, payload) in samples() {
        let mut partition = Partition::new();
        let reply = restore(&mut partition, "k", &payload, "0");
        match expectation(name) {
            Ok((command, expected)) => {
                assert_eq!(reply, "+OK", "{name} of {server}");
                partition.check(&[(command, &expected)]);
            }
            Err(what) => {
                assert_eq!(reply, format!("-ERR Roost cannot hold {what}; nothing was changed"));
                partition.check(&[("EXISTS k", ":0")]);
            }
        }
    }
}

#[test]
fn every_version_of_streams_keeps_its_groups() {
    for (_, _, payload) in samples().filter(|sample| sample.0 == "stream") {
        restored(&payload[..payload.len() - FOOTER_BYTES]).check(&[
            ("XPENDING k g", "*4 :3 $3 1-5 $3 3-0 *2 *2 $3 ann $1 2 *2 $3 bob $1 1"),
            ("XPENDING k g - + 9 bob", "*1 *4 $3 3-0 $3 bob :1699999999000 :5"),
            ("XREADGROUP GROUP g cy STREAMS k >", "*1 *2 $1 k *1 *2 $3 4-0 *2 $1 f $1 d"),
            ("XREADGROUP GROUP late cy STREAMS k >", "*-1"),
        ]);
    }
}

#[test]
fn restores_encodings_that_only_old_servers_write() {
    restored(b"\x09\x0d\x02\x01f\x01\x02v??\x01g\x00\x00\xff")
        .check(&[("HGETALL k", "*4 $1 f $1 v $1 g $0 ")]);
    restored(b"\x0a\x10\x10\0\0\0\x0d\0\0\0\x02\0\x00\x01a\x03\xf3\xff")
        .check(&[("LRANGE k 0 -1", "*2 $1 a $1 2")]);
    restored(b"\x03\x02\x01a\x032.5\x01b\xff")
        .check(&[("ZRANGE k 0 -1 WITHSCORES", "*4 $1 b $4 -inf $1 a $3 2.5")]);
}

#[test]
fn a_hash_whose_field_ttls_are_all_gone_is_an_ordinary_one() {
    let packed = b"\x19\0\0\0\0\0\0\0\0\x0f\x0f\0\0\0\x03\0\x81f\x02\x81v\x02\0\x01\xff";
    for contents in [&packed[..], b"\x18\0\0\0\0\0\0\0\0\x01\0\x01f\x01v"] {
        restored(contents).check(&[("HGETALL k", "*2 $1 f $1 v")]);
    }
}

#[test]
fn refuses_values_that_break_their_type() {
    let flawed: [(&str, &[u8]); 13] = [
        ("no type", b""),
        ("an unknown type", b"\x08\x00"),
        ("trailing bytes", b"\x00\x01ab"),
        ("an empty list", b"\x01\x00"),
        ("an empty listpack", b"\x14\x07\x07\0\0\0\0\0\xff"),
        ("a miscounted listpack", b"\x14\x09\x09\0\0\0\x02\0\x05\x01\xff"),
        ("a field without a value", b"\x10\x09\x09\0\0\0\x01\0\x05\x01\xff"),
        ("an endless set", b"\x02\x81\xff\xff\xff\xff\xff\xff\xff\xff\x01a"),
        ("a member twice", b"\x02\x02\x017\xc0\x07"),
        ("a field twice", b"\x04\x02\x01f\x01a\x01f\x01b"),
        ("a scored member twice", b"\x03\x03\x01a\x011\x01b\x012\x01a\x013"),
        ("a printed NaN", b"\x03\x01\x01a\xfd"),
        ("a binary NaN", b"\x05\x01\x01a\0\0\0\0\0\0\xf8\x7f"),
    ];
    let mut partition = restored(b"\x00\x03old");
    for (flaw, contents) in flawed {
        assert_eq!(
            restore(&mut partition, "k", &seal(contents), "0 REPLACE"),
            BAD_FORMAT,
            "{flaw}"
        );
    }
    partition.check(&[("GET k", "$3 old")]);
}

#[test]
fn refuses_streams_that_contradict_themselves() {
    let mut partition = Partition::new();
    for command in [
        "XADD k 1-1 f v",
        "XADD k 9-1 f v",
        "XGROUP CREATE k g1 0",
        "XGROUP CREATE k g2 0",
        "XREADGROUP GROUP g1 c1 COUNT 1 STREAMS k >",
        "XREADGROUP GROUP g1 c2 COUNT 1 STREAMS k >",
    ] {
        partition.run(command);
    }
    let sound = dump(&mut partition, "k");
    let raw_id = |ms: u8| [0, 0, 0, 0, 0, 0, 0, ms, 0, 0, 0, 0, 0, 0, 0, 1];
    let edits: [(&str, &[u8], &[u8]); 9] = [
        ("an id twice", b"\x02\x01\x08\x01", b"\x02\x01\x00\x01"),
        ("the wrong length", b"\xff\x02\x09", b"\xff\x01\x09"),
        ("an entry past the last id", b"\xff\x02\x09", b"\xff\x02\x08"),
        ("too few entries added", b"\x02\x02\x02g1", b"\x01\x02\x02g1"),
        ("a group twice", b"g2", b"g1"),
        ("a consumer twice", b"c2", b"c1"),
        ("an entry with two owners", &raw_id(9), &raw_id(1)),
        ("an owned entry that is not pending", &raw_id(9), &raw_id(5)),
        ("an entry without owner", &[&[1], &raw_id(9)[..], b"\x02g2"].concat(), b"\0\x02g2"),
    ];
    for (flaw, old, new) in edits {
        let mut contents = sound[..sound.len() - FOOTER_BYTES].to_vec();
        let at = contents.windows(old.len()).rposition(|window| window == old).expect(flaw);
        contents.splice(at..at + old.len(), new.iter().copied());
        assert_eq!(restore(&mut partition, "copy", &seal(&contents), "0"), BAD_FORMAT, "{flaw}");
    }
    partition.audit();
}

#[test]
fn a_stream_whose_stated_length_is_too_high_has_its_entries() {
    let mut partition = Partition::new();
    partition.run("XADD k 1-1 f v");
    partition.run("XADD k 9-1 f v");
    let sound = dump(&mut partition, "k");
    let mut contents = sound[..sound.len() - FOOTER_BYTES].to_vec();
    let end_of_nodes = contents.windows(3).rposition(|it| it == b"\xff\x02\x09").unwrap();
    contents[end_of_nodes + 1] = 4;
    restore(&mut partition, "copy", &seal(&contents), "0");
    assert_eq!(dump(&mut partition, "copy"), sound);
}

#[test]
fn options_decide_the_deadline_and_whether_to_replace() {
    let (mut partition, payload) = (restored(b"\x00\x03old"), seal(b"\x00\x03new"));
    for (options, reply, ttl) in [
        ("x", "-BUSYKEY Target key name already exists.", ":-1"),
        ("0 FREQ 1 IDLETIME 1", "-ERR syntax error", ":-1"),
        ("5000 REPLACE IDLETIME 9", "+OK", ":5000"),
        ("9223372036854775807 REPLACE", "-ERR invalid expire time in 'restore' command", ":5000"),
        ("1700000000007 ABSTTL FREQ 255 REPLACE", "+OK", ":7"),
        ("0 ABSTTL REPLACE", "+OK", ":-1"),
        ("1700000000000 ABSTTL REPLACE", "+OK", ":-2"),
    ] {
        assert_eq!(restore(&mut partition, "k", &payload, options), reply);
        partition.check(&[("PTTL k", ttl)]);
    }
}

#[test]
fn sends_only_the_events_that_redis_sends() {
    let mut partition = Partition::new();
    partition.run("ROOST SET-NOTIFICATIONS KAn");
    let (_, _, stream) = samples().find(|sample| sample.0 == "stream").unwrap();
    let cases: [(_, &[&str]); 4] = [
        ("1 ABSTTL", &[]),
        ("5000", &["new", "restore"]),
        ("0 REPLACE", &["new", "restore"]),
        ("1 ABSTTL REPLACE", &["del"]),
    ];
    for (options, events) in cases {
        assert_eq!(restore(&mut partition, "k", &stream, options), "+OK");
        assert_eq!(
            Vec::from_iter(partition.effects.messages.iter().map(|it| it.payload.clone())),
            events
        );
    }
}

#[test]
fn large_values_survive_a_round_trip() {
    let cases = [
        (&["APPEND k #-and-enough-to-fill-chunks"][..], "GET k"),
        (&["LPUSH k #"], "LRANGE k 0 -1"),
        (&["SADD k #"], "SORT k"),
        (&["HSET k # v#"], "HGETALL k"),
        (&["ZADD k -#.25 m#"], "ZRANGE k 0 -1 WITHSCORES"),
        (
            &[
                "XADD k # f v#",
                "XADD k #-7 f# #",
                "XGROUP CREATE k g 0",
                "XREADGROUP GROUP g c# COUNT 1 STREAMS k >",
            ],
            "XINFO STREAM k FULL COUNT 0",
        ),
    ];
    for (writes, read) in cases {
        let mut partition = Partition::new();
        for (number, write) in (1..1500).flat_map(|n| writes.iter().map(move |write| (n, write))) {
            partition.run(&write.replace('#', &number.to_string()));
        }
        let before = partition.run(read);
        let payload = dump(&mut partition, "k");
        partition.context.now_ms += 1000;
        assert_eq!(restore(&mut partition, "k", &payload, "0 REPLACE"), "+OK");
        assert!(partition.run(read) == before, "{read}");
        partition.audit();
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(10_000))]

    #[test]
    fn a_mutated_payload_is_refused_or_gives_a_sound_value(
        payload in select(Vec::from_iter(samples().map(|sample| sample.2))),
        edits in prop::collection::vec((any::<Index>(), 0..6, any::<u8>()), 1..4),
    ) {
        let mut contents = payload[..payload.len() - FOOTER_BYTES].to_vec();
        for (index, edit, byte) in edits {
            let at = index.index(contents.len());
            match edit {
                0 => drop(contents.remove(at)),
                1 => contents.insert(at, byte),
                2 => contents[at] ^= 1 << (byte % 8),
                3 => drop(contents.splice(at..=at, [0x81].into_iter().chain([byte | 0xf0; 8]))),
                _ => contents[at] = byte,
            }
        }
        let mut partition = Partition::new();
        if restore(&mut partition, "k", &seal(&contents), "0") == "+OK" {
            let first = dump(&mut partition, "k");
            prop_assert_eq!(restore(&mut partition, "copy", &first, "0"), "+OK");
            prop_assert_eq!(dump(&mut partition, "copy"), first);
            for command in [
                "XINFO STREAM k FULL",
                "XINFO CONSUMERS k g",
                "XADD k * f v",
                "XREADGROUP GROUP g ann STREAMS k k 0 >",
                "XAUTOCLAIM k g cy 0 0",
                "XTRIM k MAXLEN 1",
                "XGROUP DESTROY k g",
                "ZPOPMIN k 9",
                "SPOP k 9",
                "LPOP k 9",
            ] {
                partition.run(command);
            }
        } else {
            prop_assert!(partition.memory.records.is_empty());
        }
        partition.audit();
    }
}
