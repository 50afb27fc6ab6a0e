use std::collections::BTreeSet;

use roost_redis::Protocol;

use crate::testing::{Partition, strings};

fn with_large_set() -> Partition {
    let mut partition = Partition::new();
    let pairs: Vec<_> = (0..2000).map(|number| format!("{number} m{number}")).collect();
    partition.run(&format!("ZADD z {}", pairs.join(" ")));
    partition
}

#[test]
fn conditions_decide_what_is_added_and_counted() {
    Partition::new().check(&[
        ("ZADD z XX 1 a", ":0"),
        ("EXISTS z", ":0"),
        ("ZADD z 1 a 2 a 5 b", ":2"),
        ("ZADD z GT CH 3 a 4 b 1 c", ":2"),
        ("ZADD z LT INCR 0 a", "$-1"),
        ("ZADD z INCR 0 a", "$1 3"),
        ("ZINCRBY z inf a", "$3 inf"),
        ("ZINCRBY z -inf a", "-ERR resulting score is not a number (NaN)"),
        ("ZINCRBY z nx a", "-ERR syntax error"),
        ("ZADD z NX GT 1 a", "-ERR GT, LT, and/or NX options at the same time are not compatible"),
        ("ZMSCORE z b none c", "*3 $1 5 $-1 $1 1"),
    ]);
}

#[test]
fn an_add_that_changes_nothing_writes_nothing() {
    let mut partition = with_large_set();
    for line in ["ZADD z 7 m7", "ZREM z none", "ZPOPMIN z 0", "ZRANGESTORE none z 1 0"] {
        partition.run(line);
        assert_eq!(partition.written_bytes, 0, "{line}");
    }
}

#[test]
fn ranges_run_in_both_directions() {
    with_large_set().check(&[
        ("ZRANGE z (1500 10 BYSCORE REV LIMIT 1000 2", "*2 $4 m499 $4 m498"),
        ("ZRANGEBYSCORE z 0 9 LIMIT -1 5", "*0"),
        ("ZRANGE z -2 -1 REV LIMIT 1 -1", "*2 $2 m1 $2 m0"),
        ("ZCOUNT z (-0 1e999", ":1999"),
        ("ZREVRANK z m1990 WITHSCORE", "*2 :9 $4 1990"),
        ("ZRANK z none WITHSCORE", "*-1"),
        ("ZREMRANGEBYSCORE z (0 1000", ":1000"),
        ("ZRANGESTORE z z 0 1", ":2"),
        ("ZRANGE z 0 -1", "*2 $2 m0 $5 m1001"),
    ]);
}

#[test]
fn a_small_set_with_mixed_scores_is_walked_by_member_as_in_redis() {
    Partition::new().check(&[
        ("ZADD z 1 b 2 a 3 e 4 c 5 d", ":5"),
        ("ZRANGEBYLEX z [b [d", "*2 $1 b $1 a"),
        ("ZREVRANGEBYLEX z [d [b", "*3 $1 d $1 c $1 e"),
        ("ZLEXCOUNT z [e +", ":0"),
        ("ZLEXCOUNT z + +", ":0"),
    ]);
}

#[test]
fn pops_nest_in_resp3_only_when_given_a_count() {
    let mut partition = with_large_set();
    partition.context.protocol = Protocol::Resp3;
    partition.check(&[
        ("ZPOPMIN z", "*2 $2 m0 ,0"),
        ("ZPOPMAX z 1", "*1 *2 $5 m1999 ,1999"),
        ("ZMPOP 2 none z MIN", "*2 $1 z *1 *2 $2 m1 ,1"),
        ("ZPOPMIN none", "*0"),
    ]);
}

#[test]
fn plain_sets_combine_with_sorted_ones() {
    with_large_set().check(&[
        ("SADD s m5 other", ":2"),
        ("ZINTER 2 z s WEIGHTS 2 0.5 WITHSCORES", "*2 $2 m5 $4 10.5"),
        ("ZDIFF 2 s z WITHSCORES", "*2 $5 other $1 1"),
        ("ZDIFFSTORE out 2 z s", ":1999"),
        ("ZINTERCARD 2 z out LIMIT 7", ":7"),
        ("ZUNIONSTORE s 2 z s WEIGHTS inf 1 AGGREGATE MIN", ":2001"),
        ("ZRANGE s 0 1 WITHSCORES", "*4 $2 m0 $1 0 $2 m5 $1 1"),
        ("ZUNION 0 z", "-ERR at least 1 input key is needed for 'zunion' command"),
    ]);
}

#[test]
fn a_scan_finds_every_member_while_scores_change() {
    let mut partition = with_large_set();
    let mut cursor = "0".to_owned();
    let mut seen = BTreeSet::new();
    for round in 0.. {
        let page = strings(partition.run(&format!("ZSCAN z {cursor} COUNT 20")));
        assert!(page.len() <= 41);
        seen.extend(page.iter().skip(1).step_by(2).cloned());
        partition.run(&format!("ZADD z -1 m{}", 1999 - round));
        cursor.clone_from(&page[0]);
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(seen.len(), 2000);
    assert_eq!(strings(partition.run("ZSCAN z -1")), ["0"]);
}
