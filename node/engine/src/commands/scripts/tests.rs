use roost_redis::limits::{
    MAX_EVALUATED_SCRIPTS_BYTES, MAX_LOADED_SCRIPTS_BYTES, MAX_SCRIPT_BYTES,
};
use roost_redis::slot::{Slot, SlotRange};

use super::*;
use crate::testing::Partition;

fn run(partition: &mut Partition, args: &[&str]) -> Reply {
    partition.run_args(args.iter().map(|arg| Bytes::copy_from_slice(arg.as_bytes())).collect())
}

fn digest(source: &str) -> String {
    Digest::of(source.as_bytes()).to_string()
}

fn library(name: &str, function: &str, result: u8) -> String {
    format!(
        "#!lua name={name}\nredis.register_function('{function}', function() return {result} end)"
    )
}

#[track_caller]
fn assert_fails(reply: Reply, with: &str) {
    let is_expected = |message: &[u8]| String::from_utf8_lossy(message).contains(with);
    assert!(matches!(&reply, Reply::Error(message) if is_expected(message)), "{reply:?}");
}

#[test]
fn an_error_keeps_the_writes_before_it_and_a_limit_keeps_none() {
    let mut partition = Partition::new();
    let failing = "redis.call('set', 'a', 'x')\nredis.call('incr', 'a')";
    let error = "ERR value is not an integer or out of range";
    let expected = format!("{error} script: {}, on @user_script:2.", digest(failing));
    assert_eq!(run(&mut partition, &["EVAL", failing, "0"]), Reply::error(expected));

    for (excess, error) in [
        ("pcall(string.rep, 'x', 2^40)", "too much memory"),
        ("while true do pcall(redis.pcall, 'set', 'b', ('x'):rep(2^20)) end", "write too much"),
    ] {
        let script = format!("redis.call('del', 'a') {excess}");
        assert_fails(run(&mut partition, &["EVAL", &script, "0"]), error);
        assert_eq!(partition.written_bytes, 0);
    }
    partition.check(&[("GET a", "$1 x")]);
}

#[test]
fn the_records_and_not_the_cache_say_what_exists() {
    let mut partition = Partition::new();
    let call = format!("EVALSHA {} 0", digest("return(1)"));
    partition.check(&[("EVAL return(1) 0", ":1"), ("FLUSHALL", "+OK"), (&call, ":1")]);
    assert_eq!(partition.written_bytes, 0);
    assert_eq!(Partition::new().run(&call), NO_SCRIPT.into());

    // Another leader has the records, but nothing compiled.
    partition.context.owner = fastrand::u64(..);
    partition.check(&[(&call, ":1"), ("SCRIPT FLUSH", "+OK")]);
    assert_eq!(partition.run(&call), NO_SCRIPT.into());
    assert!(partition.memory.records.is_empty());
}

#[test]
fn evaluated_scripts_are_evicted_and_loaded_ones_refused() {
    let script = |number: usize| format!("return {number}{}", " ".repeat(MAX_SCRIPT_BYTES / 4));
    let exists = |partition: &mut Partition, number| {
        run(partition, &["SCRIPT", "EXISTS", &digest(&script(number))])
            == Reply::Array(vec![Reply::flag(true)])
    };
    let mut partition = Partition::new();
    run(&mut partition, &["EVAL", &script(0), "0"]);
    run(&mut partition, &["SCRIPT", "LOAD", &script(0)]);
    for number in 1..=MAX_EVALUATED_SCRIPTS_BYTES / script(0).len() + 1 {
        assert_eq!(run(&mut partition, &["EVAL", &script(number), "0"]), Reply::count(number));
    }
    assert_eq!([0, 1, 2].map(|number| exists(&mut partition, number)), [true, false, true]);

    let fitting = MAX_LOADED_SCRIPTS_BYTES / script(0).len();
    for number in 0..fitting {
        assert!(matches!(
            run(&mut partition, &["SCRIPT", "LOAD", &script(number)]),
            Reply::Bulk(_)
        ));
    }
    assert_fails(run(&mut partition, &["SCRIPT", "LOAD", &script(fitting)]), "too many scripts");
}

#[test]
fn a_script_selects_for_itself_and_cannot_run_scripts() {
    Partition::new().check(&[
        ("EVAL redis.call('select',3)return(redis.call('incr','n')) 0", ":1"),
        ("EXISTS n", ":0"),
        (
            "EVAL return(redis.pcall('eval','return',0)) 0",
            "-ERR This Redis command is not allowed from script",
        ),
        (
            "EVAL return(redis.pcall('quit')) 0",
            "-ERR This Redis command is not allowed from script",
        ),
        (
            "EVAL return(redis.pcall('roost','tables')) 0",
            "-ERR Unknown Redis command called from script",
        ),
        (
            "EVAL_RO return(redis.pcall('del','n')) 0",
            "-ERR Write commands are not allowed from read-only scripts.",
        ),
    ]);
}

#[test]
fn a_sharded_script_keeps_to_one_slot_of_its_partition() {
    let mut partition = Partition::new();
    partition.context.sharded = true;
    partition.context.slots = SlotRange { start: 0, end: Slot::of(b"a").0 };
    let mut touch = |declared: &[&str], used: &str| {
        let script = format!("return redis.call('exists', {used})");
        run(&mut partition, &[&["EVAL", &script, &declared.len().to_string()], declared].concat())
    };
    assert_eq!(touch(&["b"], "'{b}1', '{b}2'"), Reply::Integer(0));
    assert_fails(touch(&["b"], "'c'"), "do not hash to the same slot");
    assert_fails(touch(&["b"], "'a'"), "do not hash to the same slot");
    assert_fails(touch(&[], "'b'"), "must be given one of them in KEYS");
    assert_fails(touch(&[], "'a'"), "must be given one of them in KEYS");
    assert_fails(run(&mut partition, &["EVAL", "#!lua flags=no-cluster\n", "0"]), "no-cluster");
    partition.check(&[
        ("EVAL return(1) 0", ":1"),
        (&format!("SCRIPT EXISTS {}", digest("return(1)")), "*1 :0"),
    ]);
}

#[test]
fn a_library_is_replaced_whole_or_not_at_all() {
    let mut partition = Partition::new();
    let mut replace =
        |source: String| run(&mut partition, &["FUNCTION", "LOAD", "REPLACE", &source]);
    replace(library("one", "old", 0));
    replace(library("one", "f", 1));
    replace(library("two", "g", 2));
    assert_fails(replace(library("one", "G", 3)), "Function G already exists");
    partition.context.owner = fastrand::u64(..);
    partition.check(&[
        ("FCALL old 0", "-ERR Function not found"),
        ("FUNCTION LOAD odd\n code", "-ERR Unknown option given: odd"),
        ("FCALL F 0", ":1"),
        ("FCALL g 0", ":2"),
        ("FUNCTION DELETE one", "+OK"),
        ("FCALL f 0", "-ERR Function not found"),
        ("FUNCTION DELETE two", "+OK"),
    ]);
    assert!(partition.memory.records.is_empty());
}

#[test]
fn a_dump_restores_under_each_policy() {
    let mut partition = Partition::new();
    run(&mut partition, &["FUNCTION", "LOAD", &library("one", "f", 1)]);
    let Reply::Bulk(payload) = partition.run("FUNCTION DUMP") else { panic!("no payload") };
    let restore = |partition: &mut Partition, policy: &'static str| {
        partition.run_args(vec![
            "FUNCTION".into(),
            "RESTORE".into(),
            payload.clone(),
            policy.into(),
        ])
    };
    run(&mut partition, &["FUNCTION", "LOAD", "REPLACE", &library("one", "f", 9)]);
    run(&mut partition, &["FUNCTION", "LOAD", &library("two", "g", 2)]);
    assert_fails(restore(&mut partition, "APPEND"), "Library one already exists");
    assert_eq!(restore(&mut partition, "REPLACE"), Reply::OK);
    partition.check(&[("FCALL f 0", ":1"), ("FCALL g 0", ":2")]);
    assert_eq!(restore(&mut partition, "FLUSH"), Reply::OK);
    partition.check(&[("FCALL f 0", ":1"), ("FCALL g 0", "-ERR Function not found")]);
}
