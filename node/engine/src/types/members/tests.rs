use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::testing::Partition;

static NAME: Bytes = Bytes::from_static(b"key");

#[derive(Clone, Debug)]
enum Edit {
    Put(u8, usize),
    Add(u8, usize),
    Remove(u8),
}

fn member(number: u8) -> Bytes {
    // Includes the empty member, and members that are prefixes of each other.
    vec![number / 4; usize::from(number % 4)].into()
}

fn edits() -> impl Strategy<Value = Edit> {
    let length = || prop_oneof![40 => 0..4usize, 1 => 255..259usize];
    prop_oneof![
        (any::<u8>(), length()).prop_map(|(number, length)| Edit::Put(number, length)),
        (any::<u8>(), length()).prop_map(|(number, length)| Edit::Add(number, length)),
        any::<u8>().prop_map(Edit::Remove),
    ]
}

fn apply(txn: &mut Txn, members: &mut Members, model: &mut BTreeMap<Bytes, Bytes>, edit: &Edit) {
    let has_values = members.kind == Kind::Hash;
    let value = |length| Bytes::from(vec![length as u8; if has_values { length } else { 0 }]);
    let (actual, expected) = match *edit {
        Edit::Put(number, length) => (
            members.put(txn, &member(number), &value(length)),
            model.insert(member(number), value(length)).is_none(),
        ),
        Edit::Add(number, length) => {
            let is_new = !model.contains_key(&member(number));
            model.entry(member(number)).or_insert(value(length));
            (members.add(txn, &member(number), &value(length)), is_new)
        }
        Edit::Remove(number) => {
            (members.remove(txn, &member(number)), model.remove(&member(number)).is_some())
        }
    };
    assert_eq!(actual, Ok(expected), "{edit:?}");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn behaves_as_a_map_in_which_no_position_rises(
        kind in prop_oneof![Just(Kind::Hash), Just(Kind::Set)],
        commands in vec(vec(edits(), 1..40), 1..50),
    ) {
        let mut partition = Partition::new();
        let mut model = BTreeMap::<Bytes, Bytes>::new();
        for edits in commands {
            partition.with_txn(|txn| {
                let mut members = Members::open(txn, &NAME, kind).unwrap();
                for edit in &edits {
                    let watched = model.keys().next_back().cloned().unwrap_or_default();
                    let before = members.position(txn, &watched).unwrap_or(u64::MAX);
                    apply(txn, &mut members, &mut model, edit);
                    assert!(members.position(txn, &watched) <= Some(before));
                }
                members.save(txn, None);
            });
            partition.with_txn(|txn| {
                assert_eq!(txn.get(&NAME).is_none(), model.is_empty());
                let members = Members::open(txn, &NAME, kind).unwrap();
                let mut entries = members.range(txn, 0..members.len(), Values::Read).collect::<Result<Vec<_>>>().unwrap();
                entries.sort();
                assert_eq!(entries, Vec::from_iter(model.clone()));
                for (member, value) in entries {
                    assert_eq!(members.get(txn, &member), Ok(Some(value)));
                }
            });
        }
        partition.audit();
    }
}

#[test]
fn small_edits_among_long_values_write_little() {
    let mut partition = Partition::new();
    let long = "v".repeat(10_000);
    for field in 0..50 {
        partition.run(&format!("HSET key {field} {long}"));
    }
    for edit in ["HDEL key 0", "HSET key 1 short", "HSET key new short", "HINCRBY key n 1"] {
        partition.run(edit);
        assert!((1..600).contains(&partition.written_bytes), "{edit}: {}", partition.written_bytes);
    }
    partition.audit();
}

#[test]
fn a_churned_body_holds_elements_only_at_positions_in_use() {
    let mut partition = Partition::new();
    for member in 0..1000 {
        partition.run(&format!("SADD key {member}"));
        if member >= 200 {
            partition.run("SPOP key");
        }
    }
    partition.with_txn(|txn| {
        let set = Members::open(txn, &NAME, Kind::Set).unwrap();
        assert_eq!((set.len(), set.members(txn).count()), (200, 200));
        assert_eq!(txn.get(&NAME).unwrap().body.unwrap().records, 400);
    });
    partition.audit();
}
