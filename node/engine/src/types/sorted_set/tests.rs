use std::collections::BTreeMap;
use std::ops::RangeBounds;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::testing::Partition;

const NAME: Bytes = Bytes::from_static(b"set");

fn with_set<T>(partition: &mut Partition, work: impl FnOnce(&mut SortedSet, &mut Txn) -> T) -> T {
    partition.with_txn(|txn| {
        let mut set = SortedSet::open(txn, &NAME).unwrap();
        let result = work(&mut set, txn);
        set.save(txn, None).unwrap();
        result
    })
}

fn put(set: &mut SortedSet, txn: &mut Txn, member: &[u8], score: f64) {
    set.update(txn, member, |_| Ok(Some(score))).unwrap();
}

fn member(bytes: usize, number: u32) -> Bytes {
    format!("{number:0bytes$}").into()
}

fn filled(count: u32, bytes: usize, score: fn(u32) -> f64) -> Partition {
    let mut partition = Partition::new();
    let element = |number| Element { member: member(bytes, number), score: score(number) };
    partition
        .with_txn(|txn| SortedSet::store(txn, &NAME, (0..count).map(element).collect()))
        .unwrap();
    partition
}

fn scores() -> impl Strategy<Value = f64> + Clone {
    let special = prop::sample::select(&[f64::NEG_INFINITY, -0.0, 0.0, 5e-324, f64::INFINITY][..]);
    prop_oneof![special, (-3..3).prop_map(f64::from), -1e9..1e9]
}

fn bounds() -> impl Strategy<Value = Bound<f64>> {
    let (included, excluded) =
        (scores().prop_map(Bound::Included), scores().prop_map(Bound::Excluded));
    prop_oneof![included, excluded, Just(Bound::Unbounded)]
}

fn assert_holds(set: &SortedSet, txn: &Txn, model: &BTreeMap<Bytes, f64>) {
    let element = |(member, &score): (&Bytes, _)| Element { member: member.clone(), score };
    let mut expected: Vec<_> = model.iter().map(element).collect();
    if let Some(scanned) = set.scan(txn, 0) {
        let mut scanned: Vec<_> = scanned.map(|(_, element)| element).collect();
        scanned.sort_by(|a, b| a.member.cmp(&b.member));
        assert_eq!(scanned, expected);
    }
    expected.sort_by(|a, b| a.score.partial_cmp(&b.score).unwrap());
    assert_eq!(set.elements(txn).collect::<Result<Vec<_>>>().unwrap(), expected);
    for (rank, element) in (0..).zip(expected) {
        assert_eq!(set.rank(txn, &element.member), Some((rank, element.score)));
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn agrees_with_a_map(
        commands in vec((
            prop::sample::select(&[1, 1, 100, 400][..]),
            vec((0..150u32, prop::option::weighted(0.8, scores())), 1..120),
            prop::option::weighted(0.4, (bounds(), bounds())),
        ), 1..8),
    ) {
        let mut partition = Partition::new();
        let mut model = BTreeMap::new();
        for (bytes, edits, removed) in commands {
            with_set(&mut partition, |set, txn| {
                for (number, score) in edits {
                    let member = member(bytes, number);
                    assert_eq!(set.score(txn, &member), model.get(&member).copied());
                    if let Some(score) = score {
                        put(set, txn, &member, score);
                        model.insert(member, score);
                    } else {
                        assert_eq!(set.remove(txn, &member), Ok(model.remove(&member).is_some()));
                    }
                }
                if let Some((min, max)) = removed {
                    set.remove_ranks(txn, set.ranks_by_score(txn, min, max)).unwrap();
                    model.retain(|_, score| !(min, max).contains(score));
                }
            });
            with_set(&mut partition, |set, txn| assert_holds(set, txn, &model));
        }
        partition.audit();
    }
}

#[test]
fn members_in_order_are_found_whatever_their_scores_and_lengths() {
    for (bytes, score) in [(4, f64::from as fn(u32) -> f64), (4, |_| 0.0), (500, |_| 0.0)] {
        with_set(&mut filled(3000, bytes, score), |set, txn| {
            for number in (0..2900).step_by(7) {
                let min = member(bytes, number);
                let max = member(bytes, number + 50);
                let ranks = set.ranks_by_member(txn, Bound::Excluded(&min), Bound::Included(&max));
                assert_eq!(ranks, u64::from(number) + 1..u64::from(number) + 51);
            }
        });
    }
}

#[test]
fn members_with_one_position_stay_apart() {
    let (first, second) = (b"144a50c7616d", b"6922740bedf5");
    assert_eq!(scores::position(first), scores::position(second));
    let mut partition = filled(200, 4, f64::from);
    with_set(&mut partition, |set, txn| {
        put(set, txn, first, 1.0);
        put(set, txn, second, 2.0);
        put(set, txn, first, 3.0);
        assert_eq!((set.score(txn, first), set.score(txn, second)), (Some(3.0), Some(2.0)));
        assert_eq!(set.remove(txn, first), Ok(true));
        assert_eq!((set.score(txn, first), set.score(txn, second)), (None, Some(2.0)));
    });
    partition.audit();
}

#[test]
fn an_edit_writes_little_however_large_the_set_or_its_members() {
    for (count, bytes) in [(30_000, 100), (100, 60_000)] {
        let mut partition = filled(count, bytes, f64::from);
        with_set(&mut partition, |set, txn| put(set, txn, &member(100, count), 50.5));
        assert!(partition.written_bytes < 2800, "{}", partition.written_bytes);
        with_set(&mut partition, |set, txn| set.remove_ranks(txn, 0..1)).unwrap();
        assert!(partition.written_bytes < 2800, "{}", partition.written_bytes);
    }
}

#[test]
fn removing_nearly_everything_writes_only_what_is_left() {
    let mut partition = filled(5000, 4, f64::from);
    with_set(&mut partition, |set, txn| set.remove_ranks(txn, 1..4999)).unwrap();
    assert!(partition.written_bytes < 300, "{}", partition.written_bytes);
    let model = BTreeMap::from([(member(4, 0), 0.0), (member(4, 4999), 4999.0)]);
    with_set(&mut partition, |set, txn| assert_holds(set, txn, &model));
    partition.audit();
    assert_eq!(partition.memory.records.len(), 1);
}

#[test]
fn a_stored_head_above_today_s_limit_gets_its_index_when_a_pop_splits_it() {
    let members = Vec::from_iter((0..21).map(|number| format!("{number:067}")));
    // The next id, and a leaf.
    let mut head = vec![0, 0];
    for (member, score) in members.iter().zip(0..) {
        let item = item(sortable(score.into()), member.as_bytes());
        crate::codec::put_varint(&mut head, 2 * item.len() as u64);
        head.extend_from_slice(&item);
    }
    let mut partition = Partition::new();
    partition.with_txn(|txn| txn.put(b"z", Value::new(Kind::SortedSet, head)));
    partition.run("ZPOPMIN z");
    partition.check(&[("ZCARD z", ":20"), (&format!("ZSCORE z {}", members[7]), "$1 7")]);
}
