//! Storage quotas: a full tenant refuses to grow, or evicts.

use std::collections::BTreeSet;
use std::ops::Range;

use redis::{Connection, Value};

use crate::support::{Raw, Server, command, real_redis, run, until};

const QUOTA_BYTES: u64 = 1 << 20;
const VALUE_BYTES: usize = 2000;

/// About how many values fit in the quota.
const CAPACITY: usize = 515;

const FULL: &str = "-OOM command not allowed when used memory > 'maxmemory'.";

/// Sets a key for each number, and counts those that were not refused for want of room.
fn fill(client: &mut Connection, prefix: &str, numbers: Range<usize>, ttl: Option<usize>) -> usize {
    let mut pipeline = redis::pipe();
    for number in numbers {
        pipeline.cmd("SET").arg(format!("{prefix}{number}")).arg(vec![b'x'; VALUE_BYTES]);
        pipeline.arg(ttl.map(|seconds| ("EX", seconds + number)));
    }
    let replies: Vec<Value> = pipeline.ignore_errors().query(client).unwrap();
    let is_stored = |reply: &&Value| match reply {
        Value::Okay => true,
        Value::ServerError(error) if error.code() == "OOM" => false,
        other => panic!("SET gave {other:?}"),
    };
    replies.iter().filter(is_stored).count()
}

fn count(client: &mut Connection, prefix: &str, numbers: Range<usize>) -> usize {
    let keys = Vec::from_iter(numbers.map(|number| format!("{prefix}{number}")));
    command("EXISTS").arg(keys).query(client).unwrap()
}

fn used_bytes(client: &mut Connection) -> u64 {
    run::<redis::InfoDict>(client, "INFO memory").get("used_memory").unwrap()
}

/// As in Redis, the last write may pass the limit.
fn is_about_full(client: &mut Connection) -> bool {
    (QUOTA_BYTES * 9 / 10..QUOTA_BYTES + 2 * VALUE_BYTES as u64).contains(&used_bytes(client))
}

#[test]
fn a_full_tenant_reads_and_deletes_and_then_writes_again() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", " --storage 1MiB");
    let mut other = server.create_tenant("other", "");
    run::<()>(&mut shop, "RPUSH queue a b");
    let stored = fill(&mut shop, "k", 0..600, None);
    assert!(is_about_full(&mut shop));
    assert_eq!((count(&mut shop, "k", 0..stored), count(&mut shop, "k", stored..600)), (stored, 0));
    assert_eq!(fill(&mut other, "k", 0..600, None), 600);

    let aborted = format!("-EXECABORT Transaction discarded because of: {}", &FULL[1..]);
    Raw::connect(server.address()).check(&[
        ("AUTH shop secret", "+OK"),
        ("INCR counter", FULL),
        ("STRLEN k0", ":2000"),
        ("LPOP queue", "$1\r\na"),
        ("EVAL \"return redis.call('llen', 'queue')\" 0", ":1"),
        ("EVAL \"return redis.pcall('rpush', 'queue', 'c')\" 0", FULL),
        ("MULTI", "+OK"),
        ("DEL k0", "+QUEUED"),
        ("INCR counter", "+QUEUED"),
        ("EXEC", &aborted),
        ("DEL k0 k1", ":2"),
        ("INCR counter", ":1"),
    ]);

    assert!(fill(&mut shop, "again", 0..10, None) < 10);
    server.admin("tenant set shop --storage 2MiB");
    assert_eq!(fill(&mut shop, "again", 0..10, None), 10);
}

#[test]
fn a_sharded_tenant_has_one_quota_however_its_keys_are_spread() {
    let server = Server::serve();
    let mut feed = server.create_tenant("feed", " --storage 1MiB --partitions 4");
    assert_eq!(fill(&mut feed, "{one}", 0..400, None), 400);
    let mut next = 0;
    until("every partition refuses", || {
        next += 20;
        (fill(&mut feed, "k", next - 20..next, None) == 0).then_some(())
    });
    let used = used_bytes(&mut feed);
    assert!((QUOTA_BYTES..QUOTA_BYTES * 11 / 10).contains(&used), "{used}");

    run::<()>(&mut feed, "FLUSHALL");
    until("every partition accepts", || (fill(&mut feed, "k", 0..20, None) == 20).then_some(()));
}

#[test]
fn recency_and_frequency_keep_a_hot_set_that_chance_loses() {
    let server = Server::serve();
    for (policy, expected) in
        [("allkeys-lru", 50..51), ("allkeys-lfu", 50..51), ("allkeys-random", 0..25)]
    {
        let mut cache =
            server.create_tenant(policy, &format!(" --storage 1MiB --eviction {policy}"));
        fill(&mut cache, "hot", 0..50, None);
        let hot = Vec::from_iter((0..50).map(|number| format!("hot{number}")));
        for start in (0..1500).step_by(100) {
            command("TOUCH").arg(&hot).exec(&mut cache).unwrap();
            assert_eq!(fill(&mut cache, "cold", start..start + 100, None), 100);
        }
        let kept = count(&mut cache, "hot", 0..50);
        assert!(expected.contains(&kept), "{policy} kept {kept}");
        assert!(is_about_full(&mut cache), "{policy}");
    }
}

#[test]
fn volatile_policies_take_only_keys_with_a_deadline_and_then_refuse() {
    let server = Server::serve();
    for policy in ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"] {
        let mut cache =
            server.create_tenant(policy, &format!(" --storage 1MiB --eviction {policy}"));
        assert_eq!(fill(&mut cache, "lasting", 0..200, None), 200);
        assert_eq!(fill(&mut cache, "late", 0..400, Some(90_000)), 400);
        assert_eq!(fill(&mut cache, "soon", 0..100, Some(9000)), 100);
        if policy == "volatile-ttl" {
            let late = count(&mut cache, "late", 200..400);
            assert_eq!((late, count(&mut cache, "soon", 0..98)), (200, 0));
        }
        let stored = 200 + fill(&mut cache, "lasting", 200..600, None);
        assert!(stored.abs_diff(CAPACITY) < 10, "{policy} stored {stored}");
        assert_eq!(count(&mut cache, "lasting", 0..600), stored);
        assert_eq!(run::<usize>(&mut cache, "DBSIZE"), stored);
    }
}

#[test]
fn a_sharded_cache_shrinks_to_a_lowered_quota_and_tells_its_subscribers() {
    let server = Server::serve();
    let mut cache = server.create_tenant("cache", " --partitions 3");
    fill(&mut cache, "k", 0..800, None);
    run::<()>(&mut cache, "CONFIG SET notify-keyspace-events Ee");
    let mut listener = server.connect("cache");
    let mut events = listener.as_pubsub();
    events.subscribe("__keyevent@0__:evicted").unwrap();

    server.admin("tenant set cache --storage 1MiB --eviction allkeys-lru --yes");
    let evicted: String = events.get_message().unwrap().get_payload().unwrap();
    assert!(!run::<bool>(&mut cache, &format!("EXISTS {evicted}")));
    until("it fits", || is_about_full(&mut cache).then_some(()));
    assert_eq!(fill(&mut cache, "new", 0..300, None), 300);
    until("it fits again", || is_about_full(&mut cache).then_some(()));

    server.admin("tenant set cache --storage none --partitions 4");
    until("each key is there or was evicted", || {
        let evicted = format!("evicted_keys:{}\r\n", 1100 - run::<usize>(&mut cache, "DBSIZE"));
        run::<String>(&mut cache, "INFO stats").contains(&evicted).then_some(())
    });
}

#[test]
fn a_full_sharded_cache_makes_room_for_new_keys_in_another_partition() {
    let server = Server::serve();
    let flags = " --partitions 2 --storage 1MiB --eviction allkeys-lru";
    let mut cache = server.create_tenant("cache", flags);
    fill(&mut cache, "{a}", 0..800, None);
    fill(&mut cache, "{b}", 0..150, None);
    until("it fits", || is_about_full(&mut cache).then_some(()));
    assert_eq!(count(&mut cache, "{b}", 0..150), 150);
}

#[test]
fn the_commands_that_a_full_tenant_refuses_are_those_of_redis() {
    fn refused(commands: &[Value]) -> BTreeSet<String> {
        let of_one = |command: &Value| {
            let fields = command.as_sequence().unwrap();
            let name: String = redis::from_redis_value_ref(&fields[0]).unwrap();
            let flags: Vec<String> = redis::from_redis_value_ref(&fields[2]).unwrap();
            let own = flags.contains(&"denyoom".into()).then_some(name);
            refused(fields[9].as_sequence().unwrap()).into_iter().chain(own)
        };
        commands.iter().flat_map(of_one).collect()
    }
    let (server, (_redis, address)) = (Server::serve(), real_redis());
    let [ours, mut theirs] = [server.address(), address].map(|address| {
        let client = redis::Client::open(format!("redis://{address}")).unwrap();
        refused(&run::<Vec<Value>>(&mut client.get_connection().unwrap(), "COMMAND"))
    });
    assert!(theirs.remove("pfdebug") && theirs.remove("restore-asking"), "Roost has neither");
    assert_eq!(ours, theirs);
}
