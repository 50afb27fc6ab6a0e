//! The expected events were recorded from Redis 7.2.

use super::*;
use crate::testing::Partition;

fn with_classes(classes: &str) -> Partition {
    let mut partition = Partition::new();
    assert_eq!(partition.run(&format!("ROOST SET-NOTIFICATIONS {classes}")), Reply::OK);
    partition
}

/// Each message of the latest command as `channel payload`.
fn messages(partition: &Partition) -> Vec<String> {
    let messages = partition.effects.messages.iter();
    messages
        .map(|it| format!("{} {}", it.channel.escape_ascii(), it.payload.escape_ascii()))
        .collect()
}

/// Events are `event key`, after the table's number if that is not 0.
#[track_caller]
fn check_events(script: &[(&str, &str)]) {
    let mut partition = with_classes("EAnm");
    for (command, expected) in script {
        assert!(!matches!(partition.run(command), Reply::Error(_)), "{command}");
        let events = messages(&partition).join(", ").replace("__keyevent@0__:", "");
        assert_eq!(events.replace("__keyevent@", "").replace("__:", " "), *expected, "{command}");
    }
    partition.audit();
}

#[test]
fn events_of_strings() {
    check_events(&[
        ("SET a 1", "new a, set a"),
        ("SET a 1 NX", ""),
        ("SET a 2 EX 100", "set a, expire a"),
        ("SET a 3 KEEPTTL", "set a"),
        ("SETEX b 100 1", "new b, set b, expire b"),
        ("SETNX b 2", ""),
        ("MSET a 1 c 2", "set a, new c, set c"),
        ("MSETNX d 1 e 1", "new d, set d, new e, set e"),
        ("GETSET a 5", "set a"),
        ("DECR a", "incrby a"),
        ("INCRBYFLOAT a 0.5", "incrbyfloat a"),
        ("APPEND f x", "new f, append f"),
        ("SETRANGE f 0 x", "setrange f"),
        ("GETEX f EX 100", "expire f"),
        ("GETEX f PERSIST", "persist f"),
        ("GETEX f PERSIST", ""),
        ("GETEX f PXAT 1", "del f"),
        ("GETDEL a", "del a"),
        ("SETBIT g 1 1", "new g, setbit g"),
        ("SETBIT g 1 1", ""),
        ("BITFIELD g SET u2 0 3", "setbit g"),
        ("BITFIELD g OVERFLOW FAIL INCRBY u2 99 9", ""),
        ("BITOP NOT h g", "new h, set h"),
        ("PFADD p x", "new p, pfadd p"),
        ("PFADD p x", ""),
        ("PFMERGE p p", "pfadd p"),
        ("PFCOUNT p", ""),
    ]);
}

#[test]
fn events_of_keys() {
    check_events(&[
        ("MSET a 1 b 2", "new a, set a, new b, set b"),
        ("EXPIREAT a 4102444800", "expire a"),
        ("EXPIREAT a 4102444800", "expire a"),
        ("EXPIRE a 5 NX", ""),
        ("PERSIST a", "persist a"),
        ("PERSIST a", ""),
        ("RENAME a a", ""),
        ("RENAMENX a b", ""),
        ("RENAME a b", "new b, rename_from a, rename_to b"),
        ("COPY b c", "new c, copy_to c"),
        ("COPY b c REPLACE", "new c, copy_to c"),
        ("COPY b c DB 2", "2 new c, 2 copy_to c"),
        ("MOVE c 1", "1 new c, move_from c, 1 move_to c"),
        ("EXPIRE b -1", "del b"),
        ("SET a 1", "new a, set a"),
        ("UNLINK a none", "del a"),
        ("MGET none other", "keymiss none, keymiss other"),
        ("OBJECT ENCODING none", ""),
        ("FLUSHALL", ""),
    ]);
}

#[test]
fn events_of_hashes_and_sets() {
    check_events(&[
        ("HSET h a 1", "new h, hset h"),
        ("HSETNX h a 2", ""),
        ("HINCRBY h a 1", "hincrby h"),
        ("HINCRBYFLOAT h a 1", "hincrbyfloat h"),
        ("HDEL h b", ""),
        ("HDEL h a", "hdel h, del h"),
        ("SADD s a b c", "new s, sadd s"),
        ("SADD s a", ""),
        ("SMOVE s t a", "srem s, new t, sadd t"),
        ("SADD t b", "sadd t"),
        ("SMOVE s t b", "srem s"),
        ("SUNIONSTORE u s t", "new u, sunionstore u"),
        ("SDIFFSTORE u t s", "sdiffstore u"),
        ("SINTERSTORE u s t", "del u"),
        ("SINTERSTORE u s t", ""),
        ("SPOP t 0", ""),
        ("SPOP t", "spop t"),
        ("SPOP t 5", "spop t, del t"),
        ("SPOP t 5", ""),
        ("SREM s c", "srem s, del s"),
    ]);
}

#[test]
fn events_of_lists() {
    check_events(&[
        ("LPUSHX l a", ""),
        ("RPUSH l a b c d e", "new l, rpush l"),
        ("LPOP l 0", ""),
        ("BRPOP l 0", "rpop l"),
        ("LINSERT l BEFORE a z", "linsert l"),
        ("LSET l 0 y", "lset l"),
        ("LREM l 0 none", ""),
        ("LREM l 0 y", "lrem l"),
        ("LTRIM l 0 -1", "ltrim l"),
        ("LMOVE l l LEFT RIGHT", "rpush l, lpop l"),
        ("SORT l ALPHA STORE m", "new m, sortstore m"),
        ("SORT l ALPHA LIMIT 0 0 STORE m", "del m"),
        ("RPOPLPUSH l m", "new m, lpush m, rpop l"),
        ("RPOPLPUSH m l", "lpush l, rpop m, del m"),
        ("LMPOP 1 l LEFT", "lpop l"),
        ("LTRIM l 1 0", "ltrim l, del l"),
        ("LTRIM l 1 0", ""),
    ]);
}

#[test]
fn events_of_sorted_sets() {
    check_events(&[
        ("ZADD z 1 a 2 b 3 c 4 d 5 e 6 f", "new z, zadd z"),
        ("ZADD z 1 a", ""),
        ("ZINCRBY z 0 a", ""),
        ("ZADD z INCR 1 f", "zincr z"),
        ("ZUNIONSTORE u 1 z", "new u, zunionstore u"),
        ("ZINTERSTORE u 1 z", "zinterstore u"),
        ("ZRANGESTORE u z 0 0", "zrangestore u"),
        ("ZDIFFSTORE u 2 z z", "del u"),
        ("ZREM z a", "zrem z"),
        ("ZREMRANGEBYSCORE z 0 1", ""),
        ("ZREMRANGEBYSCORE z 0 2", "zremrangebyscore z"),
        ("ZREMRANGEBYRANK z 0 0", "zremrangebyrank z"),
        ("ZREMRANGEBYLEX z [d [d", "zremrangebylex z"),
        ("ZPOPMAX z", "zpopmax z"),
        ("BZMPOP 0 1 z MIN", "zpopmin z, del z"),
        ("GEOADD g 1 1 a", "new g, zadd g"),
        ("GEORADIUS g 1 1 1 km STORE u", "new u, georadiusstore u"),
        ("GEOSEARCHSTORE u g FROMMEMBER a BYRADIUS 1 km", "geosearchstore u"),
        ("GEORADIUS g 9 9 1 km STORE u", "del u"),
    ]);
}

#[test]
fn events_of_streams() {
    check_events(&[
        ("XGROUP CREATE s g 0 MKSTREAM", "new s, xgroup-create s"),
        ("XADD s 1 f v", "xadd s"),
        ("XADD s MAXLEN 1 2 f v", "xadd s, xtrim s"),
        ("XREADGROUP GROUP g ann STREAMS s >", "xgroup-createconsumer s"),
        ("XCLAIM s g bob 0 2", "xgroup-createconsumer s"),
        ("XAUTOCLAIM s g cy 0 0", "xgroup-createconsumer s"),
        ("XACK s g 2", ""),
        ("XGROUP CREATECONSUMER s g ann", ""),
        ("XGROUP DELCONSUMER s g ann", "xgroup-delconsumer s"),
        ("XGROUP SETID s g 0", "xgroup-setid s"),
        ("XGROUP DESTROY s g", "xgroup-destroy s"),
        ("XTRIM s MAXLEN 1", ""),
        ("XDEL s 2", "xdel s"),
        ("XSETID s 9", "xsetid s"),
    ]);
}

#[test]
fn only_the_chosen_classes_and_channels_are_sent() {
    for (classes, expected) in [
        ("A", &[][..]),
        ("KEl", &[]),
        ("Kg", &["__keyspace@0__:k expire"]),
        ("KE$", &["__keyspace@0__:k set", "__keyevent@0__:set k"]),
    ] {
        let mut partition = with_classes(classes);
        partition.run("SET k v EX 9");
        assert_eq!(messages(&partition), expected, "{classes}");
    }
}

#[test]
fn the_setting_outlives_a_leader_and_prints_as_in_redis() {
    for (classes, printed) in [("", "$0 "), ("mEKnl$", "$6 $lnKEm"), ("ng$lshzxetdE", "$2 AE")] {
        let mut partition = with_classes(classes);
        assert!(matches!(partition.run("ROOST SET-NOTIFICATIONS KQ"), Reply::Error(_)));
        partition.run("FLUSHALL");
        partition.change_leader();
        partition.check(&[("ROOST NOTIFICATIONS", printed)]);
    }
}

#[test]
fn a_key_expires_once_whatever_finds_it() {
    for finder in ["GET k", "SET k new", "DEL k", "KEYS *", "RENAME k other"] {
        let mut partition = with_classes("Ex");
        partition.run("SET k v PX 1");
        partition.context.now_ms += 2;
        partition.run(finder);
        assert_eq!(messages(&partition), ["__keyevent@0__:expired k"], "{finder}");
        partition.run(finder);
        assert_eq!(partition.effects.messages, [], "{finder}");
    }
}

#[test]
fn the_reclaimer_reports_the_table_of_a_key_that_nobody_reads() {
    let mut partition = with_classes("Ex");
    partition.context.table = 3;
    partition.run("SET k v PX 1");
    partition.context.table = 0;
    partition.context.now_ms += 2;
    partition.audit();
    assert_eq!(messages(&partition), ["__keyevent@3__:expired k"]);
}

#[test]
fn a_command_that_fails_sends_nothing() {
    let mut partition = with_classes("EA");
    partition.run("XGROUP CREATE s g 0 MKSTREAM");
    assert!(matches!(partition.run("XCLAIM s g new-consumer x 1"), Reply::Error(_)));
    assert_eq!(partition.effects.messages, []);
}

#[test]
fn a_key_is_touched_only_by_what_aborts_a_watch_or_may_end_a_wait() {
    let mut partition = Partition::new();
    partition.context.tracks_keys = true;
    for (command, touches) in [
        ("SADD set a", true),
        ("SADD set a", false),
        ("SETNX set a", false),
        ("RPUSH list a", true),
        ("LPOP list 0", false),
        ("LTRIM list 0 -1", true),
        ("XGROUP CREATE s g 0 MKSTREAM", true),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS s >", false),
        ("XGROUP SETID s g 0", true),
        ("XADD s 1 f v", true),
        ("XREADGROUP GROUP g c STREAMS s >", false),
        ("XACK s g 1", false),
        ("XGROUP DESTROY s g", true),
    ] {
        partition.run(command);
        assert_eq!(!partition.effects.touched.is_empty(), touches, "{command}");
    }
    partition.run("SWAPDB 0 0");
    assert_eq!(partition.effects.touched_tables, []);
}
