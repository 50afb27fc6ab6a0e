use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::table::Command;

use super::*;
use crate::testing::Partition;

const FULL: &str = "-OOM command not allowed when used memory > 'maxmemory'.";

/// Values of each type, and keys, that grow with `size`.
fn filled(size: usize) -> Partition {
    let mut partition = Partition::new();
    for (command, each) in [
        ("RPUSH list", " #"),
        ("SADD set", " #"),
        ("SADD other", " x#"),
        ("HSET hash", " # v"),
        ("ZADD zset", " # #"),
        ("GEOADD geo", " 10 10 #"),
        ("MSET", " key# v"),
    ] {
        let each: String = (0..size).map(|n| each.replace('#', &n.to_string())).collect();
        partition.run(&format!("{command}{each}"));
    }
    (0..size).for_each(|_| _ = partition.run("XADD stream * f v"));
    partition.run(&format!("SET text {}", "x".repeat(size * 4)));
    partition.run(&format!("SET bits {}", "x".repeat(size * 1000)));
    partition
}

/// Runs a command that has only a little of its limit left.
fn run_with(partition: &mut Partition, line: &str, prepare: fn(&mut Meter)) -> Reply {
    let args = line.split(' ').map(|arg| Bytes::copy_from_slice(arg.as_bytes()));
    let command = Command::resolve(args.collect()).unwrap();
    partition.with_txn(|txn| {
        prepare(&mut txn.meter);
        crate::commands::run(txn, &command)
    })
}

fn eval(partition: &mut Partition, source: &'static str) -> String {
    let reply = partition.run_args(["EVAL", source, "0"].map(Bytes::from).into());
    String::from_utf8_lossy(&reply.to_bytes(partition.context.protocol)).trim_end().into()
}

#[test]
fn elements_grow_with_the_work_and_only_with_it() {
    let (mut small, mut large) = (filled(200), filled(2000));
    let mut elements = |line| {
        [&mut small, &mut large].map(|partition| {
            assert!(!matches!(partition.run(line), Reply::Error(_)), "{line}");
            partition.effects.elements
        })
    };
    for line in [
        "LRANGE list 0 -1",
        "LPOS list none",
        "LREM list 0 none",
        "LINSERT list BEFORE none x",
        "SORT list LIMIT 0 1",
        "HGETALL hash",
        "SSCAN set 0 MATCH none COUNT 9999",
        "SINTERCARD 2 set other",
        "SDIFF set set",
        "ZINTERCARD 2 zset set",
        "ZUNIONSTORE out 1 zset",
        "GEOSEARCH geo FROMLONLAT 10 10 BYRADIUS 1 km COUNT 1",
        "XRANGE stream - +",
        "KEYS none",
        "SCAN 0 MATCH none COUNT 9999",
        "LCS text text LEN",
        "BITCOUNT bits",
        "DUMP list",
        "ROOST EXEC 0 0 3 LPOS list none",
    ] {
        let [few, many] = elements(line);
        assert!(few >= 100 && many >= 5 * few, "{line}: {few}, then {many}");
    }
    for line in ["GET key1", "SET key1 v", "HGET hash 1", "LINDEX list 150", "ZRANK zset 150"] {
        assert!(elements(line).iter().all(|count| (1..100).contains(count)), "{line}");
    }
}

#[test]
fn a_failure_reports_its_work_and_a_listing_its_bytes() {
    let mut partition = filled(200);
    assert!(matches!(partition.run("SORT other"), Reply::Error(_)));
    assert!(partition.effects.elements > 200 && partition.effects.read_bytes > 2000);
    partition.run("KEYS none");
    assert!(partition.effects.read_bytes > 200 * 20);
}

#[test]
fn a_command_stops_soon_after_the_limit_and_changes_nothing() {
    let mut partition = filled(2000);
    let long = "a".repeat(20_000);
    partition.run(&format!("MSET {long}1 v {long}2 v"));
    partition.run(&format!("SADD long {long}"));
    let pattern = format!("*?{}b", &long[..10_000]);
    let many: String = (0..2000).map(|n| format!(" {}", n % 400)).collect();
    for line in [
        &format!("KEYS {pattern}"),
        &format!("SSCAN long 0 MATCH {pattern}"),
        &format!("PFADD sketch{many}"),
        "KEYS none",
        "SDIFFSTORE out set other",
        "SINTERCARD 2 set other",
        "ROOST EXEC 0 0 3 SET out v 0 3 LPOS list none 0 3 LPOS list none",
    ] {
        let reply =
            run_with(&mut partition, line, |meter| meter.visit(MAX_ELEMENTS as usize - 3000));
        assert_eq!(reply, Error::WORKS_TOO_MUCH.into(), "{line:.40}");
        assert!(partition.effects.elements < MAX_ELEMENTS + 4000, "{line:.40}");
        assert_eq!(partition.written_bytes, 0);
    }
}

#[test]
fn the_clocks_stop_what_the_count_misses() {
    fn limit(meter: &Meter, cpu_time: Duration, wall_time: Duration) {
        let start = Moment::now();
        meter.deadline.set(Some(Deadline::new(start, cpu_time, start.wall + wall_time)));
    }
    let mut partition = filled(200);
    let reply = run_with(&mut partition, "KEYS *", |it| limit(it, Duration::ZERO, MAX_WALL_TIME));
    assert_eq!(reply, Error::WORKS_TOO_MUCH.into());
    for line in ["KEYS *", "EVAL repeat\tuntil\tfalse 0"] {
        let reply = run_with(&mut partition, line, |it| limit(it, MAX_CPU_TIME, Duration::ZERO));
        assert_eq!(reply, Error::WAITS_TOO_LONG.into());
    }
    let reply = run_with(&mut partition, "KEYS none", |meter| {
        limit(meter, Duration::from_millis(200), MAX_WALL_TIME);
        std::thread::sleep(Duration::from_millis(250));
    });
    assert_eq!(reply.decoded(), Reply::Array(Vec::new()));
}

#[test]
fn the_scripts_of_a_transaction_share_one_time_limit() {
    let mut partition = Partition::new();
    let endless = " 0 3 EVAL repeat\tuntil\tfalse 0".repeat(1000);
    let reply = run_with(&mut partition, &format!("ROOST EXEC 0 0 3 SET k v{endless}"), |meter| {
        meter.script_time += MAX_SCRIPT_TIME - Duration::from_millis(50);
    });
    assert_eq!(reply, Error::SCRIPT_TOO_SLOW.into());
    assert!(partition.effects.script_time > Duration::ZERO);
    partition.check(&[("EXISTS k", ":0")]);
    assert_eq!(partition.effects.script_time, Duration::ZERO);
}

#[test]
fn deadlines_and_big_keys_are_reported() {
    let mut partition = Partition::new();
    let now_ms = partition.context.now_ms;
    for line in ["SET gone v PX 1", "SET soon v PX 50", "SET late v PX 90", "SET never v"] {
        partition.run(line);
    }
    partition.context.now_ms += 2;
    partition.run("MGET late gone soon never");
    assert_eq!(partition.effects.earliest_deadline_ms, Some(now_ms + 50));
    assert_eq!(partition.effects.big_keys.capacity(), 0);

    let big = format!("SET big {}", "x".repeat(9000));
    for (line, size) in
        [(&*big, 9019), ("STRLEN big", 9019), ("SET big v", 20), (&big, 9019), ("DEL big", 0)]
    {
        partition.run(line);
        assert_eq!(partition.effects.big_keys, [((0, "big".into()), size)], "{line:.10}");
    }
}

/// Each reply is the one that Redis 7.2 gives.
#[test]
fn a_full_tenant_refuses_only_what_adds_data() {
    let mut partition = Partition::new();
    partition.check(&[("RPUSH l a b", ":2"), ("SET k v", "+OK")]);
    partition.context.is_full = true;
    partition.run("SET k other");
    assert!(partition.effects.was_full);
    let aborted = format!("-EXECABORT Transaction discarded because of: {}", &FULL[1..]);
    partition.check(&[
        ("RPUSH l c", FULL),
        ("ROOST EXEC 0 0 2 DEL k 0 3 SET a 1", &aborted),
        ("ROOST EXEC 0 0 2 DEL k 0 3 EVAL #!lua\nreturn 0", &aborted),
        ("ROOST EXEC 0 0 2 GET k 0 2 LPOP l", "*2 $1 v $1 a"),
        ("EXPIRE k 100", ":1"),
        ("DEL k", ":1"),
    ]);
    for (source, expected) in [
        ("return redis.call('llen', 'l')", ":1"),
        ("return redis.call('set', 'a', 1)", FULL),
        ("redis.call('publish', 'c', 1) return redis.call('set', 'a', 1)", FULL),
        ("redis.call('del', 'none') return redis.call('set', 'a', 1)", "+OK"),
        ("#!lua\nreturn 1", FULL),
        ("#!lua flags=no-writes\nreturn 1", ":1"),
        ("#!lua flags=allow-oom\nreturn redis.call('set', 'a', 1)", "+OK"),
    ] {
        let reply = eval(&mut partition, source);
        assert!(reply.starts_with(expected), "{source} gave {reply}");
        assert_eq!(partition.effects.was_full, expected == FULL, "{source}");
    }
}
