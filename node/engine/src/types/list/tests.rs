use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::testing::Partition;

const NAME: Bytes = Bytes::from_static(b"list");

fn with_list<T>(partition: &mut Partition, work: impl FnOnce(&mut List, &Txn) -> T) -> T {
    partition.with_txn(|txn| {
        let mut list = List::open(txn, &NAME).unwrap();
        let result = work(&mut list, txn);
        list.save(txn, None).unwrap();
        result
    })
}

fn element(bytes: usize, number: usize) -> Bytes {
    format!("{number:.>bytes$}").into()
}

fn elements(list: &List, txn: &Txn) -> Vec<Bytes> {
    list.range(txn, 0..list.len(), Direction::Forward).map(Result::unwrap).collect()
}

fn filled(count: usize, bytes: usize) -> Partition {
    let mut partition = Partition::new();
    let elements = (0..count).map(|number| element(bytes, number)).collect();
    partition.with_txn(|txn| List::store(txn, &NAME, elements)).unwrap();
    partition
}

#[derive(Clone, Debug)]
enum Edit {
    Push(End, usize),
    Pop(End, usize),
    Insert(usize),
    Remove(usize, usize),
    Trim(usize, usize),
}

fn edits() -> impl Strategy<Value = Edit> {
    let end = || prop_oneof![Just(End::Front), Just(End::Back)];
    let number = || prop_oneof![4 => 0..4usize, 2 => 0..40usize, 1 => 0..3000usize];
    prop_oneof![
        4 => (end(), number()).prop_map(|(end, count)| Edit::Push(end, count)),
        2 => (end(), number()).prop_map(|(end, count)| Edit::Pop(end, count)),
        2 => number().prop_map(Edit::Insert),
        1 => (number(), number()).prop_map(|(start, end)| Edit::Remove(start, end)),
        1 => (number(), number()).prop_map(|(start, count)| Edit::Trim(start, count)),
    ]
}

fn apply(list: &mut List, txn: &Txn, model: &mut Vec<Bytes>, edit: Edit, bytes: usize) {
    let len = model.len();
    match edit {
        Edit::Push(end, count) => (0..count).for_each(|number| {
            model.insert(if end == End::Front { 0 } else { model.len() }, element(bytes, number));
            list.push(txn, end, element(bytes, number));
        }),
        Edit::Pop(end, count) => {
            let expected: Vec<_> = match end {
                End::Front => model.drain(..count.min(len)).collect(),
                End::Back => model.drain(len.saturating_sub(count)..).rev().collect(),
            };
            assert_eq!(list.pop(txn, end, count as u64), Ok(expected));
        }
        Edit::Insert(from_back) => {
            model.insert(len.saturating_sub(from_back), element(bytes, 0));
            list.insert(txn, len.saturating_sub(from_back) as u64, element(bytes, 0));
        }
        Edit::Remove(start, end) => {
            model.drain(start.min(end).min(len)..end.min(len));
            list.remove(txn, start as u64..end as u64).unwrap();
        }
        Edit::Trim(start, count) => {
            *model = model.drain(..).skip(start).take(count).collect();
            list.trim(txn, start as u64..(start + count) as u64).unwrap();
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn agrees_with_a_vector(
        edits in vec((edits(), prop::sample::select(&[1, 100, 400, 600][..])), 1..30),
    ) {
        let mut partition = Partition::new();
        let mut model = Vec::new();
        for (edit, bytes) in edits {
            with_list(&mut partition, |list, txn| apply(list, txn, &mut model, edit, bytes));
            with_list(&mut partition, |list, txn| {
                assert_eq!(elements(list, txn), model);
                let wanted = element(bytes, 0);
                let ranks = (0..model.len() as u64).rev();
                let expected = ranks.filter(|&at| model[at as usize] == wanted);
                assert!(list.find(txn, &wanted, End::Back, u64::MAX).eq(expected.map(Ok)));
            });
        }
        partition.audit();
    }
}

#[test]
fn a_small_list_is_one_record() {
    let partition = filled(100, 10);
    assert_eq!(partition.memory.records.len(), 1);
}

#[test]
fn a_long_queue_writes_little_and_does_not_grow() {
    let mut partition = filled(50_000, 100);
    let records = partition.memory.records.len();
    let mut written_bytes = 0;
    for number in 0..1000 {
        with_list(&mut partition, |list, txn| list.push(txn, End::Back, element(100, number)));
        written_bytes += partition.written_bytes;
        let popped = with_list(&mut partition, |list, txn| list.pop(txn, End::Front, 1));
        assert_eq!(popped, Ok(vec![element(100, number)]));
        written_bytes += partition.written_bytes;
    }
    assert!(written_bytes / 2000 < 1100, "{written_bytes}");
    assert!(partition.memory.records.len() < records + 50);
    partition.audit();
}

#[test]
fn edits_do_not_rewrite_long_neighbours() {
    let mut partition = filled(40, 60_000);
    for edit in [Edit::Insert(20), Edit::Pop(End::Front, 1), Edit::Remove(5, 9), Edit::Trim(3, 2)] {
        with_list(&mut partition, |list, txn| {
            apply(list, txn, &mut elements(list, txn), edit, 1);
        });
        assert!(partition.written_bytes < 4000, "{}", partition.written_bytes);
    }
    partition.audit();
}

#[test]
fn trimming_to_a_few_elements_writes_only_those() {
    let mut partition = filled(50_000, 100);
    with_list(&mut partition, |list, txn| list.trim(txn, 0..5)).unwrap();
    assert!(partition.written_bytes < 1000, "{}", partition.written_bytes);
    partition.audit();
    assert_eq!(partition.memory.records.len(), 1);
}
