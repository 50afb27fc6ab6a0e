use bytes::Bytes;
use proptest::prelude::*;
use roost_rdb::Encoder;
use roost_redis::Protocol;

use super::{Action, BROADCAST_COMMAND, KEYED_COMMAND, RequestId, Step};
use crate::testing::{Partition, command};

const DONE: &str = "*0";
const BEGUN: &str = "*1 :536870912";

fn encode(import: u64, number: u64, action: Action) -> Bytes {
    let mut out = Encoder(RequestId { import, number }.encode().into());
    Step { table: 0, action }.encode(&mut out);
    out.0.into()
}

fn send(partition: &mut Partition, args: Vec<Bytes>) -> String {
    let reply = partition.run_args(args).to_bytes(Protocol::Resp2);
    String::from_utf8_lossy(&reply).trim_end().replace("\r\n", " ")
}

fn span(partition: &mut Partition, import: u64, number: u64, action: Action) -> String {
    send(partition, vec![BROADCAST_COMMAND.into(), encode(import, number, action)])
}

fn apply(partition: &mut Partition, number: u64, lines: &[&'static str]) -> String {
    let pairs = lines.iter().map(|line| command(line).args);
    let pairs = pairs.flat_map(|args| [args[1].clone(), encode(1, number, Action::Command(args))]);
    send(partition, [KEYED_COMMAND.into()].into_iter().chain(pairs).collect())
}

fn begun(holds_expiry: bool) -> Partition {
    let mut partition = Partition::new();
    assert_eq!(span(&mut partition, 1, 0, Action::Begin { holds_expiry }), BEGUN);
    partition
}

#[test]
fn a_numbered_request_runs_once_under_any_leader() {
    let mut partition = begun(false);
    for number in [1, 1, 5, 1, 5] {
        assert_eq!(apply(&mut partition, number, &["INCR n", "INCR n"]), DONE);
        assert_eq!(span(&mut partition, 1, 0, Action::Begin { holds_expiry: false }), BEGUN);
        partition.change_leader();
    }
    partition.check(&[("GET n", "$1 4")]);
}

#[test]
fn a_request_that_fails_changes_nothing_and_says_where() {
    let mut partition = begun(false);
    let reply = apply(&mut partition, 1, &["INCR n", "RPUSH n a"]);
    assert!(reply.starts_with("*1 -WRONGTYPE") && reply.ends_with("in RPUSH (at the key \"n\")"));
    partition.context.sharded = true;
    assert!(apply(&mut partition, 1, &["INCR n", "RENAME n m"]).starts_with("*1 -CROSSSLOT"));
    assert_eq!(apply(&mut partition, 1, &["INCR n"]), DONE);
    partition.check(&[("GET n", "$1 1")]);
}

#[test]
fn nothing_runs_for_an_import_that_has_ended_or_was_replaced() {
    let mut ended = begun(false);
    assert_eq!(span(&mut ended, 1, 0, Action::End), DONE);
    let mut replaced = begun(false);
    assert_eq!(span(&mut replaced, 2, 0, Action::Begin { holds_expiry: false }), BEGUN);
    assert_eq!(span(&mut replaced, 2, 1, Action::Clear), DONE);
    for mut partition in [ended, replaced] {
        assert!(apply(&mut partition, 0, &["SET late 1"]).contains("another import"));
        partition.check(&[("DBSIZE", ":0")]);
    }
}

#[test]
fn a_key_waits_past_its_deadline_for_the_write_that_extends_it() {
    let mut partition = begun(true);
    let writes = ["SET a 1 PXAT 5", "RPUSH b 1", "PEXPIREAT b 1700000000005", "SET c 1 PXAT 5"];
    assert_eq!(apply(&mut partition, 1, &writes), DONE);
    partition.context.now_ms += 60_000;
    partition.check(&[("PTTL a", ":0"), ("DBSIZE", ":3")]);
    let writes = ["PEXPIREAT a 6", "INCR a", "PERSIST a", "PEXPIREAT b 1700000900000"];
    assert_eq!(apply(&mut partition, 2, &writes), DONE);
    assert_eq!(span(&mut partition, 1, 0, Action::End), DONE);
    partition.context.now_ms += 2000;
    partition.audit();
    partition.check(&[("DBSIZE", ":2"), ("GET a", "$1 2"), ("LLEN b", ":1")]);
}

#[test]
fn expiry_resumes_when_the_importer_falls_silent_and_then_it_cannot_go_on() {
    let mut partition = begun(true);
    assert_eq!(apply(&mut partition, 1, &["SET a 1 PXAT 5"]), DONE);
    partition.context.now_ms += 301_000;
    partition.audit();
    partition.check(&[("DBSIZE", ":0")]);
    assert!(apply(&mut partition, 2, &["PERSIST a"]).contains("silent for too long"));
}

#[test]
fn no_step_gives_a_default_ttl_or_revives_an_evicted_value() {
    let mut partition = begun(false);
    partition.context.default_ttls_ms = &[Some(9000); 16];
    let steps = [
        ("a", Action::Value { deadline_ms: None, encoded: b"\x00\x01x" }),
        ("a", Action::Piece(command("APPEND a y").args)),
        ("gone", Action::Piece(command("APPEND gone y").args)),
    ];
    let pairs = steps.into_iter().flat_map(|(key, action)| [key.into(), encode(1, 1, action)]);
    assert_eq!(
        send(&mut partition, [KEYED_COMMAND.into()].into_iter().chain(pairs).collect()),
        DONE
    );
    partition.check(&[("GET a", "$2 xy"), ("PTTL a", ":-1"), ("DBSIZE", ":1")]);
}

proptest! {
    #[test]
    fn any_bytes_as_a_step_leave_a_sound_partition(
        tag in 0..10u8,
        fields in prop::collection::vec(prop_oneof![0..4u8, any::<u8>()], 0..40),
    ) {
        let mut partition = begun(true);
        partition.run("XGROUP CREATE k  0 MKSTREAM");
        let request_id = RequestId { import: 1, number: 0 }.encode();
        let step = Bytes::from([&request_id[..], &[0, tag], &fields].concat());
        partition.run_args(vec![KEYED_COMMAND.into(), "k".into(), step.clone()]);
        partition.run_args(vec![BROADCAST_COMMAND.into(), step]);
        partition.audit();
    }
}
