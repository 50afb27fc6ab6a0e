//! Tests of how much the commands on lists and sorted sets ask of the store.

use std::cell::Cell;

use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::table::Command;

use crate::testing::{Memory, Partition};
use crate::types::list::List;
use crate::types::sorted_set::{Element, SortedSet};
use crate::{Direction, KeyRange, Records, View};

/// Counts point reads, and allows no other kind.
struct Counting<'a>(&'a Memory, Cell<usize>);

impl View for Counting<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.1.update(|reads| reads + 1);
        self.0.get(key)
    }

    fn range(&self, _: &KeyRange, _: Direction) -> Records<'_> {
        panic!("a range could step over deleted records")
    }
}

/// The reads of a command, whose writes are thrown away.
fn reads(partition: &Partition, line: &str) -> usize {
    let args = line.split(' ').map(|arg| Bytes::copy_from_slice(arg.as_bytes()));
    let command = Command::resolve(args.collect()).unwrap();
    let view = Counting(&partition.memory, Cell::new(0));
    let mut catalog = partition.catalog.clone();
    let (reply, _) = crate::execute(&view, &mut catalog, partition.context, &command);
    assert!(!matches!(reply, Reply::Error(_) | Reply::Null), "{line}: {reply:?}");
    view.1.get()
}

fn member(number: u32) -> String {
    format!("{number:0100}")
}

/// The list `list`, and the sorted sets `scored` and `level`, whose scores are all zero.
fn filled(count: u32) -> Partition {
    let mut partition = Partition::new();
    let members: Vec<Bytes> = (0..count).map(|number| member(number).into()).collect();
    partition.with_txn(|txn| {
        for (name, step) in [("scored", 1.0), ("level", 0.0)] {
            let element = |(member, rank)| Element { member, score: f64::from(rank) * step };
            let elements = members.iter().cloned().zip(0..count).map(element).collect();
            SortedSet::store(txn, &name.into(), elements).unwrap();
        }
        List::store(txn, &"list".into(), members).unwrap();
    });
    partition
}

#[test]
fn a_hundred_times_the_elements_cost_a_few_more_point_reads() {
    let (small, large) = (filled(1000), filled(100_000));
    let member = member(777);
    for line in [
        "LINDEX list 777",
        "LSET list 777 new",
        "LPOP list",
        "ZPOPMIN scored",
        "ZRANGE scored 777 786",
        "ZRANGE scored 5 +inf BYSCORE LIMIT 900 1",
        "ZCOUNT scored 5 +inf",
        "ZADD scored 777.5 new",
        &format!("ZRANK scored {member}"),
        &format!("ZRANK level {member}"),
        &format!("ZLEXCOUNT level [{member} +"),
    ] {
        let (few, many) = (reads(&small, line), reads(&large, line));
        assert!(many <= 2 * few && many <= 10, "{line}: {few} reads, then {many}");
    }
    assert_eq!(reads(&large, "LPUSH list new"), 1);
}
