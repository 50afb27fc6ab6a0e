//! The limits on a command's reply and on its log entry.

use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::request::split_inline;

use crate::error::Error;
use crate::testing::Partition;

const LIMIT: usize = 50_000;

fn limited() -> Partition {
    let mut partition = Partition::new();
    partition.context.max_read_bytes = LIMIT;
    partition.context.max_write_bytes = LIMIT;
    partition
}

fn transaction(lines: &[&str]) -> String {
    let queued = lines.iter().map(|line| format!(" 0 {} {line}", line.split(' ').count()));
    format!("ROOST EXEC 0{}", String::from_iter(queued))
}

/// Counted apart from [`Effects::entry_bytes`](crate::Effects::entry_bytes).
fn logged_bytes(partition: &Partition) -> usize {
    let messages = partition.effects.messages.iter();
    partition.written_bytes + messages.map(|it| it.channel.len() + it.payload.len()).sum::<usize>()
}

#[test]
fn replies_that_no_read_accounts_for_stop_a_transaction_at_the_limit() {
    let long = "k".repeat(1000);
    let mut partition = limited();
    partition.run(&format!("SET {long} v"));
    for line in [
        "RANDOMKEY",
        "OBJECT HELP",
        "DBSIZE",
        "INCRBY n x",
        &format!("PUBSUB NUMSUB {long}"),
        &format!("EXPIRE k 1 {long}"),
        "EVAL return(redis.call('randomkey')) 0",
    ] {
        let few = partition.run(&transaction(&[line; 10]));
        assert!(matches!(few, Reply::Array(_)), "{line:.20}");
        let work = [2000, 4000].map(|count| {
            let set = format!("SET {long} w");
            let lines = [vec!["FLUSHALL", &set], vec![line; count]].concat();
            let reply = partition.run(&transaction(&lines));
            assert_eq!(reply, Error::READS_TOO_MUCH.into(), "{line:.20}");
            assert!(partition.effects.read_too_much);
            partition.effects.read_bytes
        });
        assert!(work[1] <= work[0] * 3 / 2, "{line:.20} ran on: {work:?}");
        partition.check(&[(&format!("GET {long}"), "$1 v")]);
    }
}

#[test]
fn a_lone_reply_has_the_limit_and_is_paid_for() {
    let mut partition = limited();
    partition.run(&format!("PUBSUB NUMSUB {}", "c".repeat(LIMIT / 2)));
    assert_eq!(partition.effects.read_bytes, LIMIT / 2);
    for line in [
        format!("PUBSUB NUMSUB {}", "c".repeat(LIMIT)),
        format!("EXPIRE k 1 {}", "c".repeat(LIMIT)),
        format!("SMISMEMBER none{}", " m".repeat(LIMIT / 4)),
    ] {
        assert_eq!(partition.run(&line), Error::READS_TOO_MUCH.into(), "{line:.20}");
    }
}

#[test]
fn replies_that_a_script_has_dropped_do_not_add_up() {
    let mut partition = limited();
    partition.run(&format!("SET {} v", "k".repeat(1000)));
    partition.check(&[("EVAL for\ti=1,200\tdo\tredis.call('randomkey')end 0", "$-1")]);
}

#[test]
fn messages_and_writes_share_one_limit() {
    let long = "k".repeat(1000);
    let (publish, set) = (format!("PUBLISH c {long}"), format!("SET k {long}"));
    let mut partition = limited();
    partition.context.max_read_bytes = 100 * LIMIT;
    for line in [&publish, &set] {
        assert!(matches!(partition.run(&transaction(&[&**line; 30])), Reply::Array(_)));
    }
    partition.run("ROOST SET-NOTIFICATIONS KEm");
    for line in [
        transaction(&[[&*publish, &*set]; 30].concat()),
        format!("EXISTS{}", format!(" {long}").repeat(30)),
        format!("EVAL for\ti=1,60\tdo\tredis.pcall('publish','c',ARGV[1])end 0 {long}"),
        transaction(&["DEL k", &format!("SET k {}", "v".repeat(LIMIT))]),
    ] {
        assert_eq!(partition.run(&line), Error::WRITES_TOO_MUCH.into(), "{line:.40}");
        assert_eq!(logged_bytes(&partition), 0);
    }
    partition.check(&[("STRLEN k", ":1000")]);
}

#[test]
fn a_command_that_fails_deletes_only_the_expired_keys_that_fit() {
    let long = "k".repeat(1000);
    let mut partition = limited();
    partition.run("ROOST SET-NOTIFICATIONS KEA");
    (0..100).for_each(|n| _ = partition.run(&format!("SET {long}{n} v PX 1")));
    partition.context.now_ms += 2;
    partition.context.max_read_bytes = 100 * LIMIT;
    assert_eq!(partition.run("KEYS *"), Error::WRITES_TOO_MUCH.into());
    for _ in 0..100 {
        assert!(logged_bytes(&partition) <= LIMIT);
        partition.run("KEYS *");
    }
    assert_eq!(partition.run("DBSIZE"), Reply::Integer(0));
}

/// The fuzz target's seeds have commands of every type, which are here stopped at many points.
#[test]
fn a_command_that_is_stopped_anywhere_stays_within_the_limits_and_leaks_nothing() {
    const FIXTURE: [&str; 6] = [
        "SET s 10",
        "RPUSH l @many",
        "HSET h @many",
        "SADD e @many",
        "ZADD z @many",
        "XADD x 1 a b",
    ];
    let expand = |word: Bytes| match &word[..] {
        b"@many" => Vec::from_iter((0..300).map(|number| Bytes::from(number.to_string()))),
        b"@long" => vec![vec![b'x'; 70_000].into()],
        _ => vec![word],
    };
    let args =
        |line: &[u8]| Vec::from_iter(split_inline(line).into_iter().flatten().flat_map(expand));
    for seed in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../fuzz/seeds/commands"))
        .unwrap()
    {
        let script = std::fs::read(seed.unwrap().path()).unwrap();
        for limit in (8..18).map(|power| 1 << power) {
            let mut partition = Partition::new();
            FIXTURE.iter().for_each(|line| _ = partition.run_args(args(line.as_bytes())));
            partition.run("ROOST SET-NOTIFICATIONS KEAnm");
            partition.context.max_read_bytes = 2 * limit;
            partition.context.max_write_bytes = limit;
            for line in script.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
                let reply = partition.run_args(args(line)).to_bytes(partition.context.protocol);
                assert!(reply.len() <= 2 * limit, "{}", line.escape_ascii());
                assert!(logged_bytes(&partition) <= limit, "{}", line.escape_ascii());
                partition.context.now_ms += 500;
            }
            partition.audit();
        }
    }
}
