use roost_redis::Reply;

use crate::testing::Partition;

#[test]
fn set_honours_its_conditions() {
    Partition::new().check(&[
        ("SET k one XX", "$-1"),
        ("SET k one NX GET", "$-1"),
        ("SET k two NX GET", "$3 one"),
        ("SET k two NX XX", "-ERR syntax error"),
        ("SET k two EX 1 PX 1", "-ERR syntax error"),
        ("SET k two EX 1 KEEPTTL", "-ERR syntax error"),
        ("SET k two EX 0", "-ERR invalid expire time in 'set' command"),
        ("SET k two EX nonsense EX 7", "+OK"),
        ("TTL k", ":7"),
        ("SET k three PXAT 1 GET", "$3 two"),
        ("DBSIZE", ":0"),
    ]);
}

#[test]
fn edits_keep_a_deadline_and_replacement_drops_it() {
    Partition::new().check(&[
        ("SETEX k 9 10", "+OK"),
        ("INCR k", ":11"),
        ("APPEND k 0", ":3"),
        ("INCRBYFLOAT k 0.5", "$5 110.5"),
        ("SETRANGE k 9000 x", ":9001"),
        ("SET k v KEEPTTL", "+OK"),
        ("GETEX k", "$1 v"),
        ("TTL k", ":9"),
        ("GETSET k w", "$1 v"),
        ("TTL k", ":-1"),
        ("GETEX k EXAT 1", "$1 w"),
        ("GETDEL k", "$-1"),
    ]);
}

#[test]
fn counters_refuse_overflow_and_other_text() {
    Partition::new().check(&[
        ("DECRBY k -9223372036854775808", "-ERR decrement would overflow"),
        ("INCRBY k 9223372036854775807", ":9223372036854775807"),
        ("INCR k", "-ERR increment or decrement would overflow"),
        ("INCRBYFLOAT k inf", "-ERR increment would produce NaN or Infinity"),
        ("SETRANGE k 500000000 1", ":500000001"),
        ("DECR k", "-ERR value is not an integer or out of range"),
        ("INCRBYFLOAT k 1", "-ERR value is not a valid float"),
    ]);
}

#[test]
fn ranges_are_clamped_as_in_redis() {
    let too_long = "-ERR string exceeds maximum allowed size (proto-max-bulk-len)";
    Partition::new().check(&[
        ("SETRANGE k 5 ", ":0"),
        ("SETRANGE k 536870912 x", too_long),
        ("SETRANGE k 9223372036854775807 x", too_long),
        ("EXISTS k", ":0"),
        ("APPEND k lantern", ":7"),
        ("GETRANGE k -4 -2", "$3 ter"),
        ("GETRANGE k 0 -100", "$1 l"),
        ("GETRANGE k -99 -100", "$0 "),
        ("SUBSTR k -9223372036854775808 9223372036854775807", "$7 lantern"),
    ]);
}

#[test]
fn a_key_named_twice_takes_its_last_value() {
    Partition::new().check(&[
        ("MSETNX a 1 a 2", ":1"),
        ("MSETNX b 1 a 3", ":0"),
        ("MSET a 1 b", "-ERR wrong number of arguments for 'mset' command"),
        ("MGET a b", "*2 $1 2 $-1"),
    ]);
}

#[test]
fn lcs_reports_runs_from_the_end() {
    Partition::new().check(&[
        ("MSET a ohmytext b mynewtext", "+OK"),
        ("LCS a b", "$6 mytext"),
        ("LCS a none LEN", ":0"),
        (
            "LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN",
            "*4 $7 matches *1 *3 *2 :4 :7 *2 :5 :8 :4 $3 len :6",
        ),
    ]);
}

#[test]
fn lcs_refuses_too_much_work() {
    let mut partition = Partition::new();
    partition.run("SETRANGE square 12000 x");
    partition.run("SETRANGE long 2000000 x");
    for command in ["LCS square square", "LCS long none"] {
        let reply = partition.run(command);
        assert!(matches!(reply, Reply::Error(text) if text.starts_with(b"ERR Insufficient")));
    }
}
