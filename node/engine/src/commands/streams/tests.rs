use std::cell::Cell;
use std::collections::BTreeSet;

use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use roost_redis::table::Command;
use roost_redis::{Protocol, Reply};

use crate::testing::{Memory, Partition, strings};
use crate::{Direction, KeyRange, Records, View};

/// The stream `s`, with the entries `1-0` to `length-0`.
fn filled(length: u64) -> Partition {
    let mut partition = Partition::new();
    for ms in 1..=length {
        partition.run(&format!("XADD s {ms} f v"));
    }
    partition
}

/// A field of XINFO's map, or of the first of its maps.
fn field(reply: Reply, name: &'static str) -> Reply {
    match reply {
        Reply::Array(mut maps) => field(maps.remove(0), name),
        Reply::Map(fields) => fields.into_iter().find(|it| it.0 == Reply::bulk(name)).unwrap().1,
        other => panic!("{other:?} has no fields"),
    }
}

#[test]
fn ids_follow_the_clock_but_never_go_back() {
    let mut partition = Partition::new();
    partition.context.now_ms = 50;
    partition.check(&[("XADD s * f v", "$4 50-0"), ("XADD s * f v", "$4 50-1")]);
    partition.context.now_ms = 40;
    partition.check(&[
        ("XADD s * f v", "$4 50-2"),
        ("XADD s 60-18446744073709551615 f v", "$23 60-18446744073709551615"),
        ("XADD s * f v", "$4 61-0"),
        ("XADD zero 0-* f v", "$3 0-1"),
    ]);
}

#[test]
fn an_emptied_stream_keeps_its_key_and_deadline() {
    filled(2).check(&[
        ("PEXPIREAT s 4102444800000", ":1"),
        ("XDEL s 1 1 3", ":1"),
        ("XTRIM s MAXLEN 0", ":1"),
        ("XLEN s", ":0"),
        ("PEXPIRETIME s", ":4102444800000"),
    ]);
}

#[test]
fn a_bad_id_undoes_the_ones_before_it() {
    let invalid = "-ERR Invalid stream ID specified as stream command argument";
    filled(2).check(&[("XDEL s 1 x", invalid), ("XLEN s", ":2")]);
}

#[test]
fn approximate_trims_take_whole_runs() {
    filled(450).check(&[
        ("XTRIM s MAXLEN ~ 351", ":0"),
        ("XTRIM s MAXLEN ~ 0 LIMIT 199", ":100"),
        ("XTRIM s MINID 151", ":50"),
        ("XTRIM s MINID ~ 350", ":150"),
    ]);
}

#[test]
fn ids_can_be_used_again_after_xsetid_turns_them_back() {
    let mut partition = filled(100);
    partition.check(&[
        ("XDEL s 99 100", ":2"),
        ("XSETID s 100 MAXDELETEDID 1", "+OK"),
        ("XSETID s 98", "+OK"),
        ("XADD s 99 g w", "$4 99-0"),
    ]);
    assert_eq!(strings(partition.run("XRANGE s 98 +")), ["98-0", "f", "v", "99-0", "g", "w"]);
}

#[test]
fn lag_is_unknown_only_while_a_deleted_entry_is_ahead() {
    let mut partition = filled(5);
    partition.run("XGROUP CREATE s g 0 ENTRIESREAD 24");
    for (command, lag) in [
        ("XLEN s", Reply::Integer(5)),
        ("XREADGROUP GROUP g c COUNT 2 STREAMS s >", Reply::Integer(3)),
        ("XDEL s 4", Reply::Null),
        ("XREADGROUP GROUP g c STREAMS s >", Reply::Integer(0)),
        ("XADD s 6 f v", Reply::Integer(1)),
    ] {
        partition.run(command);
        assert_eq!(field(partition.run("XINFO GROUPS s"), "lag"), lag, "{command}");
    }
}

#[test]
fn claims_go_by_idle_time_and_drop_deleted_entries() {
    let mut partition = filled(3);
    partition.run("XGROUP CREATE s g 0");
    partition.run("XREADGROUP GROUP g ann STREAMS s >");
    partition.context.now_ms += 100;
    partition.check(&[
        ("XCLAIM s g bob 101 1 JUSTID", "*0"),
        ("XCLAIM s g bob 100 1 JUSTID", "*1 $3 1-0"),
        ("XDEL s 2", ":1"),
        ("XAUTOCLAIM s g cat 50 - COUNT 1 JUSTID", "*3 $3 3-0 *0 *1 $3 2-0"),
        ("XPENDING s g - + 9", "*2 *4 $3 1-0 $3 bob :0 :1 *4 $3 3-0 $3 ann :100 :1"),
        ("XPENDING s g IDLE 1 - + 9 bob", "*0"),
    ]);
    assert_eq!(field(partition.run("XINFO CONSUMERS s g"), "idle"), Reply::Integer(100));
}

#[test]
fn a_read_that_has_to_wait_still_creates_its_consumer() {
    let mut partition = filled(1);
    partition.context.protocol = Protocol::Resp3;
    partition.check(&[
        ("XGROUP CREATE s g $", "+OK"),
        ("XREAD BLOCK 0 STREAMS s 0", "%1 $1 s *1 *2 $3 1-0 *2 $1 f $1 v"),
        ("XREAD STREAMS s $", "_"),
    ]);
    assert_eq!(partition.run("XREADGROUP GROUP g c BLOCK 0 STREAMS s >"), Reply::NullArray);
    partition.check(&[("XGROUP CREATECONSUMER s g c", ":0")]);
}

#[test]
fn a_misused_subcommand_is_quoted_as_it_was_spelled() {
    let error =
        "-ERR unknown subcommand or wrong number of arguments for 'Stream'. Try XINFO HELP.";
    filled(1).check(&[("xinfo Stream s half", error)]);
}

#[test]
fn a_copy_has_its_own_groups_and_deleting_them_leaves_no_record() {
    let mut partition = filled(1500);
    partition.run("XGROUP CREATE s g 0");
    partition.run("XREADGROUP GROUP g ann COUNT 700 STREAMS s >");
    partition.run("XREADGROUP GROUP g bob STREAMS s >");
    partition.check(&[
        ("COPY s t", ":1"),
        ("XGROUP DELCONSUMER s g ann", ":700"),
        ("XPENDING s g", "*4 :800 $5 701-0 $6 1500-0 *1 *2 $3 bob $3 800"),
        ("XACK t g 1 1500", ":2"),
        ("DEL t", ":1"),
        ("XGROUP DESTROY s g", ":1"),
        ("XTRIM s MAXLEN 0", ":1500"),
    ]);
    assert_eq!(partition.memory.records.len(), 1);
}

#[test]
fn small_edits_to_a_large_stream_write_little() {
    let mut partition = filled(5000);
    partition.run("XGROUP CREATE s g 0");
    partition.run("XREADGROUP GROUP g ann STREAMS s >");
    for (command, most_bytes) in [
        ("XADD s MAXLEN 5000 5001 f v", 1500),
        ("XADD s 5002 f v", 300),
        ("XDEL s 2500", 1000),
        ("XREADGROUP GROUP g ann COUNT 1 STREAMS s >", 1500),
        ("XCLAIM s g bob 0 3000", 1500),
        ("XACK s g 2000", 1500),
    ] {
        partition.run(command);
        let written = partition.written_bytes;
        assert!((1..most_bytes).contains(&written), "{command} wrote {written}");
    }
    partition.run("XACK s g 2000");
    assert_eq!(partition.written_bytes, 0);
}

/// Counts the deleted records within the bounds of every range, as RocksDB might step over them.
#[derive(Default)]
struct Graveyard {
    memory: Memory,
    tombstones: BTreeSet<Vec<u8>>,
    crossed: Cell<usize>,
}

impl View for Graveyard {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.memory.get(key)
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        let within = self.tombstones.range(range.start.clone()..range.end.clone()).count();
        self.crossed.set(self.crossed.get() + within);
        self.memory.range(range, direction)
    }
}

#[test]
fn a_queue_with_a_stuck_entry_crosses_few_tombstones() {
    let Partition { mut catalog, context, .. } = Partition::new();
    let mut store = Graveyard::default();
    let mut run = |line: String| {
        let args = line.split(' ').map(|arg| Bytes::from(arg.to_owned())).collect();
        let command = Command::resolve(args).unwrap();
        let (reply, effects) = crate::execute(&store, &mut catalog, context, &command);
        assert!(!matches!(reply, Reply::Error(_)), "{line}: {reply:?}");
        assert!(store.crossed.take() <= 300, "{line}");
        let deleted = effects.changes.iter().filter(|record| record.1.is_none());
        store.tombstones.extend(deleted.map(|record| record.0.to_vec()));
        store.memory.apply(effects.changes);
    };
    run("XGROUP CREATE s g 0 MKSTREAM".into());
    for ms in 1..1000 {
        run(format!("XADD capped MAXLEN 10 {ms} f v"));
        run(format!("XADD s {ms} f v"));
        run("XREADGROUP GROUP g c STREAMS s >".into());
        for read in ["XRANGE s - +", "XREVRANGE capped + -", "XPENDING s g", "XAUTOCLAIM s g c 0 -"]
        {
            run(read.into());
        }
        if ms > 1 {
            run(format!("XACK s g {ms}"));
            run(format!("XDEL s {ms}"));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    /// Long values end runs early, so that there are enough of them to need pages.
    #[test]
    fn entries_behave_as_an_ordered_set(steps in vec((0..6u8, 0..400u64, 0..150u64), 1..12)) {
        let mut partition = Partition::new();
        let mut model = BTreeSet::new();
        let mut last = 0;
        for (kind, start, length) in steps {
            let span = start..=start + length;
            match kind {
                0..3 => for _ in 0..length {
                    last += 1;
                    partition.run(&format!("XADD s {last} f {}", "v".repeat(1 + 700 * kind as usize)));
                    model.insert(last);
                },
                3 => for ms in span.clone() {
                    prop_assert_eq!(partition.run(&format!("XDEL s {ms}")), Reply::flag(model.remove(&ms)));
                },
                4 => {
                    partition.run(&format!("XTRIM s MINID {start}"));
                    model.retain(|&ms| ms >= start);
                }
                _ => {
                    partition.run(&format!("XTRIM s MAXLEN {length}"));
                    model = model.into_iter().rev().take(length as usize).collect();
                }
            }
            prop_assert_eq!(partition.run("XLEN s"), Reply::count(model.len()));
            for span in [span, 0..=last] {
                let mut ids = |line: String| strings(partition.run(&line)).into_iter().step_by(3);
                let (start, end) = (span.start(), span.end());
                let expected = model.range(span.clone()).map(|ms| format!("{ms}-0"));
                prop_assert!(ids(format!("XRANGE s {start} {end}")).eq(expected.clone()), "forward");
                prop_assert!(ids(format!("XREVRANGE s {end} {start}")).eq(expected.rev()), "backward");
            }
        }
        partition.audit();
    }
}
