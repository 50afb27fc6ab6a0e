use proptest::collection::vec;
use proptest::prelude::*;
use roost_redis::Reply;

use super::*;
use crate::testing::{Partition, strings};
use crate::{Direction, KeyRange};

/// The tags `b` and `c` are below this slot, and `a` and `d` above.
const CUT: Slot = Slot(8192);

/// With names this long, a step of the pass covers a handful of keys.
const PADDING_BYTES: usize = 16 << 10;

fn begin(partition: &mut Partition) {
    partition.context.sharded = true;
    partition.splitter = Some(Splitter::new(&mut partition.catalog, partition.context.slots, CUT));
}

/// Says whether the split is ready.
fn step(partition: &mut Partition) -> bool {
    let Partition { splitter, memory, catalog, context, .. } = partition;
    let splitter = splitter.as_mut().unwrap();
    let effects = splitter.step(memory, catalog, *context);
    assert!(effects.changes.written_bytes < 3 * STEP_BYTES);
    assert!(effects.touched.is_empty() && effects.messages.is_empty());
    partition.commit(effects);
    partition.splitter.as_ref().unwrap().is_ready()
}

fn is_relocating(partition: &Partition) -> bool {
    partition.splitter.as_ref().unwrap().relocation.is_some()
}

/// Each half gets only the records of its own slots, as a replica on another node would.
fn cut(mut parent: Partition) -> [Partition; 2] {
    while !step(&mut parent) {}
    let mut child = Partition::new();
    child.catalog = parent.splitter.take().unwrap().finish(&mut parent.catalog);
    child.context =
        Context { slots: SlotRange { start: CUT.0, ..SlotRange::ALL }, ..parent.context };
    child.change_leader();
    parent.context.slots.end = CUT.0;
    let records = std::mem::take(&mut parent.memory.records).into_iter();
    (parent.memory.records, child.memory.records) =
        records.partition(|(key, _)| layout::slot_in(key) < CUT);
    [parent, child]
}

type BodyRecords = Vec<(Bytes, Bytes)>;

/// Every key with its value and its body's records, but not the body's place.
fn contents(partition: &mut Partition) -> BTreeMap<(u8, Bytes), (Value, BodyRecords)> {
    partition.audit();
    let mut contents = BTreeMap::new();
    for table in partition.catalog.tables().to_vec() {
        partition.context.table = table.index;
        partition.with_txn(|txn| {
            for (_, name, mut value) in txn.keys_from(0) {
                let records =
                    value.body.take().map(|it| it.range(txn, &[], None, Direction::Forward));
                contents
                    .insert((table.index, name), (value, records.into_iter().flatten().collect()));
            }
        });
    }
    partition.context.table = 0;
    contents
}

fn members(numbers: std::ops::Range<u32>) -> String {
    numbers.map(|number| format!(" m{number}")).collect()
}

/// A set of several steps' worth, at `{a}s`, whose body is in the other half.
fn with_stray() -> Partition {
    let mut partition = Partition::new();
    partition.run(&format!("SADD {{b}}s{}", members(0..1000)));
    partition.run("RENAME {b}s {a}s");
    partition.context.tracks_keys = true;
    partition
}

#[test]
fn a_stray_moves_while_it_is_written_and_renamed() {
    let mut partition = with_stray();
    begin(&mut partition);
    let mut names = ["{a}s", "{a}t"];
    let mut steps = 0;
    while !step(&mut partition) {
        partition.reclaim_a_step();
        partition.run(&format!("SREM {} m{steps}", names[0]));
        partition.run(&format!("SADD {} new{steps}", names[0]));
        assert_eq!(partition.run(&format!("RENAME {} {}", names[0], names[1])), Reply::OK);
        names.reverse();
        steps += 1;
    }
    assert!(steps >= 3);
    let expected = strings(partition.run(&format!("SMEMBERS {}", names[0])));
    assert_eq!(expected.iter().filter(|member| member.starts_with("new")).count(), steps);
    let [mut parent, mut child] = cut(partition);
    assert_eq!(strings(child.run(&format!("SMEMBERS {}", names[0]))), expected);
    child.check(&[(&format!("SISMEMBER {} m0", names[0]), ":0"), ("DBSIZE", ":1")]);
    parent.check(&[("DBSIZE", ":0")]);
    assert!(parent.memory.records.is_empty());
}

#[test]
fn a_copy_that_is_cut_short_is_collected() {
    let endings: [fn(&mut Partition); 4] = [
        Partition::change_leader,
        |it| it.splitter.take().unwrap().abandon(&mut it.catalog),
        |it| assert!(it.run("DEL {a}s") == Reply::Integer(1) && step(it)),
        |it| assert!(it.run("FLUSHALL") == Reply::OK && step(it)),
    ];
    for end in endings {
        let mut partition = with_stray();
        begin(&mut partition);
        step(&mut partition);
        partition.reclaim_a_step();
        assert!(is_relocating(&partition));
        end(&mut partition);
        partition.context.now_ms += 1000;
        partition.audit();
    }
}

#[test]
fn a_write_too_large_to_repeat_starts_the_copy_again() {
    let mut partition = with_stray();
    begin(&mut partition);
    step(&mut partition);
    let command = crate::testing::command("SREM {a}s m0");
    let (_, mut effects) =
        crate::execute(&partition.memory, &mut partition.catalog, partition.context, &command);
    effects.changes.written_bytes = roost_redis::limits::MAX_WRITE_BYTES;
    partition.commit(effects);
    assert!(!is_relocating(&partition));
    let [_, mut child] = cut(partition);
    child.check(&[("SCARD {a}s", ":999"), ("SISMEMBER {a}s m0", ":0")]);
}

#[test]
fn more_strays_than_can_be_remembered_slip_behind_the_pass_and_are_found() {
    let mut partition = Partition::new();
    let padding = "x".repeat(PADDING_BYTES);
    for key in 0..40 {
        partition.run(&format!("SET {{c}}{key}{padding} v"));
        partition.run(&format!("XADD {{b}}{key} 1 f v"));
        partition.run(&format!("RENAME {{b}}{key} {{a}}{key}"));
    }
    begin(&mut partition);
    step(&mut partition);
    // A command that an outdated proxy let through.
    partition.context.sharded = false;
    for key in 0..40 {
        partition.run(&format!("RENAME {{a}}{key} {{f}}{key}{padding}"));
    }
    assert!(Slot::of(b"f") < Slot::of(b"c") && partition.splitter.as_ref().unwrap().needs_rescan);
    let [mut parent, mut child] = cut(partition);
    let stays = |(_, name, value): (u64, Bytes, Value)| {
        value.body.is_none_or(|body| body.slot == Slot::of(&name))
    };
    assert!(parent.with_txn(|txn| txn.keys_from(0).all(stays)));
    parent.check(&[("DBSIZE", ":80")]);
    child.check(&[("DBSIZE", ":0")]);
}

#[test]
fn a_sharded_tenant_makes_no_stray() {
    let mut partition = with_stray();
    partition.context.sharded = true;
    let refusal = "-CROSSSLOT Keys in request don't hash to the same slot";
    partition.check(&[("RENAME {a}s {b}s", refusal), ("RENAMENX {a}s {b}s", refusal)]);
}

#[test]
fn the_halves_go_on_in_one_store_without_meeting() {
    let mut whole = Partition::new();
    whole.run("MSET {a}1 v {b}1 v {c}1 v {d}1 v");
    whole.run("PEXPIRE {a}1 5");
    begin(&mut whole);
    let [mut parent, mut child] = cut(whole);
    parent.memory.records.extend(child.memory.records.clone());
    parent.context.now_ms += 10;
    parent.reclaim_a_step();

    let child_start = (u64::from(CUT.0) << 32).to_string();
    assert_eq!(strings(parent.run("SCAN 0")), [&child_start, "{b}1", "{c}1"]);
    assert_eq!(strings(child.run(&format!("SCAN {child_start}"))), ["0", "{d}1", "{a}1"]);
    for _ in 0..50 {
        assert!(["{b}1", "{c}1"].contains(&&*strings(parent.run("RANDOMKEY"))[0]));
    }
    let is_childs = |key: &Bytes| layout::slot_in(key) >= CUT;
    let childs = |it: &Partition| {
        let all = it.memory.range(&KeyRange { start: vec![], end: vec![0xff] }, Direction::Forward);
        Vec::from_iter(all.filter(|record| is_childs(&record.0)))
    };
    // Both now take the same keyspace and generation.
    child.run("FLUSHALL");
    parent.memory.records.retain(|key, _| !is_childs(key));
    child.run("XADD {a}x 1 f v");
    parent.memory.records.extend(child.memory.records.clone());
    for line in ["FLUSHDB", "XADD {b}x 1 f v", "DEL {b}x", "XADD {b}x 1 f v", "FLUSHDB"] {
        parent.run(line);
        parent.reclaim_a_step();
        assert_eq!(childs(&parent), childs(&child), "{line}");
    }
}

#[derive(Clone, Debug)]
enum Event {
    /// A table, and a command in which `~` stands for the padding.
    Run(u8, String),
    Step,
    Reclaim,
    Wait,
    ChangeLeader,
    Abandon,
}

fn command() -> impl Strategy<Value = Event> {
    let (tag, name) = ("[a-d]", "[0-3]~");
    let forms = (tag, name, name, 0..40u32, 0..1000u32).prop_map(|(tag, one, other, form, n)| {
        let (key, other) = (format!("{{{tag}}}{one}"), format!("{{{tag}}}{other}"));
        match form {
            0..3 => format!("SADD {key}{}", members(n..n + 300)),
            3..12 => format!("SREM {key}{}", members(n % 300..n % 300 + 20)),
            12..16 => format!("SADD {key} n{n}"),
            16..18 => format!("RPUSH {key}{}", members(0..300)),
            18..20 => format!("LPOP {key} 40"),
            20..22 => format!("SETRANGE {key} {} x", n * 100),
            22 => format!("SET {key} v PX {}", n + 1),
            23 => format!("SET {key} ~~~"),
            24..26 => format!("PEXPIRE {key} {}", n * 10),
            26 => format!("PERSIST {key}"),
            27 => format!("DEL {key}"),
            28..34 => format!("RENAME {key} {other}"),
            34 => format!("COPY {key} {other} REPLACE"),
            35 => format!("MOVE {key} 1"),
            // It fails after it has deleted the key.
            36..38 => format!("RESTORE {key} 0 garbage REPLACE"),
            38 => {
                format!("ROOST EXEC 0 0 3 RENAME {key} {other} 0 2 INCR {other} 0 3 SADD {other} x")
            }
            _ if n < 300 => "FLUSHDB".into(),
            _ => format!("XADD {key} 1-* f v"),
        }
    });
    (prop_oneof![5 => Just(0), 1 => Just(1)], forms)
        .prop_map(|(table, line)| Event::Run(table, line))
}

fn run(partition: &mut Partition, table: u8, line: &str) -> Reply {
    partition.context.table = table;
    partition.run(&line.replace('~', &"x".repeat(PADDING_BYTES)))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn both_halves_are_exact_whatever_happens_during_the_split(
        strays in vec(("[a-d]", r"\{[a-d]\}[0-3]~"), 1..4),
        events in vec(prop_oneof![
            60 => command(),
            14 => Just(Event::Step),
            6 => Just(Event::Reclaim),
            3 => Just(Event::Wait),
            2 => Just(Event::ChangeLeader),
            1 => Just(Event::Abandon),
        ], 0..120),
    ) {
        let (mut split, mut model) = (Partition::new(), Partition::new());
        for partition in [&mut split, &mut model] {
            for (table, tag) in [0, 1].into_iter().flat_map(|it| ['a', 'b', 'c', 'd'].map(|tag| (it, tag))) {
                run(partition, table, &format!("MSET {{{tag}}}0~ v {{{tag}}}8~ v {{{tag}}}9~ v"));
            }
            for (tag, target) in &strays {
                run(partition, 0, &format!("SADD {{{tag}}}new{}", members(0..600)));
                run(partition, 0, &format!("RENAME {{{tag}}}new {target}"));
            }
            partition.context.sharded = true;
        }
        begin(&mut split);
        for event in events {
            match event {
                Event::Run(table, line) => {
                    prop_assert_eq!(run(&mut split, table, &line), run(&mut model, table, &line));
                }
                Event::Step => _ = step(&mut split),
                Event::Reclaim => split.reclaim_a_step(),
                Event::Wait => {
                    split.context.now_ms += 700;
                    model.context.now_ms += 700;
                }
                Event::ChangeLeader => {
                    split.change_leader();
                    begin(&mut split);
                }
                Event::Abandon => {
                    split.splitter.take().unwrap().abandon(&mut split.catalog);
                    begin(&mut split);
                }
            }
        }
        let [mut parent, mut child] = cut(split);
        for partition in [&mut parent, &mut child, &mut model] {
            partition.context.now_ms += 1000;
        }
        let mut halves = contents(&mut parent);
        halves.extend(contents(&mut child));
        prop_assert!(halves == contents(&mut model));
    }
}
