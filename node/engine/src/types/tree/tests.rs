use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::testing::Partition;
use crate::value::{Kind, Value};

/// Opens the one tree of a partition, lets `work` edit it, and saves it.
fn with_tree<T>(
    partition: &mut Partition,
    order: Order,
    work: impl FnOnce(&mut Tree, &Txn) -> T,
) -> T {
    partition.with_txn(|txn| {
        let decode = |value: Value| Tree::decode(order, value.body, Reader(value.head));
        let mut tree = txn.get(b"tree").map_or(Tree::new(order), decode);
        let result = work(&mut tree, txn);
        let mut head = Vec::new();
        let body = tree.save(txn, b"tree", &mut head).unwrap();
        txn.put(b"tree", Value { body, ..Value::new(Kind::List, head) });
        result
    })
}

fn read(tree: &Tree, txn: &Txn, ranks: Range<u64>, direction: Direction) -> Vec<Bytes> {
    let mut lent = Vec::new();
    let note = |item: &[u8]| lent.push(Bytes::copy_from_slice(item));
    tree.for_each(txn, ranks.clone(), direction, note).unwrap();
    assert!(
        tree.items(txn, ranks, direction).map(|it| tree.load(txn, it).unwrap()).eq(lent.clone())
    );
    lent
}

/// Asserts the invariants under `node`, and returns its height and the records that it refers to.
fn check(tree: &Tree, txn: &Txn, node: &[u8], count: u64) -> (u32, u64) {
    assert!(!edit::is_too_large(node, count));
    if is_leaf(node) {
        assert_eq!(leaf::items(node).count() as u64, count);
        return (0, leaf::items(node).filter(|item| item.apart.is_some()).count() as u64);
    }
    let children = branch::decode(node);
    assert_eq!(children.iter().map(|child| child.count).sum::<u64>(), count);
    let below = children.iter().map(|child| {
        assert!(child.count > 0);
        let leaf = tree.first_leaf(txn, child.id);
        assert!(leaf::items(&leaf).next().unwrap().start.starts_with(&child.hint));
        check(tree, txn, &tree.store.node(txn, child.id), child.count)
    });
    let below: Vec<_> = below.collect();
    assert!(below.iter().all(|(height, _)| *height == below[0].0));
    (below[0].0 + 1, below.iter().map(|(_, records)| records + 1).sum())
}

fn assert_holds(partition: &mut Partition, order: Order, model: &[Bytes]) {
    with_tree(partition, order, |tree, txn| {
        assert_eq!(read(tree, txn, 0..tree.len(), Direction::Forward), model);
        let (_, records) = check(tree, txn, &tree.root, tree.len());
        assert_eq!(
            records,
            tree.body().map_or(0, |body| body.records),
            "records that nothing refers to"
        );
    });
}

/// Items of one padding differ only at their ends, beyond the reach of hints when it is long.
fn item(padding: usize, number: u32) -> Bytes {
    [&vec![b'x'; padding][..], &number.to_be_bytes()].concat().into()
}

fn paddings() -> impl Strategy<Value = usize> {
    prop::sample::select(&[0, 30, 200, 380, 381, 1000][..])
}

/// Places count from the start or the end as often as they fall anywhere.
fn places() -> impl Strategy<Value = f64> {
    prop_oneof![Just(0.0), Just(1.0), 0.0..1.0]
}

fn counts() -> impl Strategy<Value = usize> {
    prop_oneof![1..4usize, 1..60usize, 1..1500usize]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn edits_by_rank_agree_with_a_vector(
        commands in vec(vec((any::<bool>(), places(), counts(), paddings()), 1..4), 1..16),
    ) {
        let mut partition = Partition::new();
        let mut model = Vec::new();
        let mut numbers = 0..;
        for edits in commands {
            with_tree(&mut partition, Order::Arbitrary, |tree, txn| {
                for (inserts, place, count, padding) in edits {
                    if inserts {
                        let rank = (model.len() as f64 * place) as usize;
                        let new = numbers.by_ref().take(count).map(|number| item(padding, number));
                        model.splice(rank..rank, new);
                        tree.insert(txn, rank as u64, model[rank..rank + count].to_vec());
                    } else {
                        let count = count.min(model.len());
                        let rank = ((model.len() - count) as f64 * place) as usize;
                        let ranks = rank as u64..(rank + count) as u64;
                        let removed: Vec<_> = model.drain(rank..rank + count).rev().collect();
                        assert_eq!(read(tree, txn, ranks.clone(), Direction::Backward), removed);
                        tree.remove(txn, ranks).unwrap();
                    }
                }
            });
            assert_holds(&mut partition, Order::Arbitrary, &model);
        }
        partition.audit();
    }

    #[test]
    fn searches_agree_with_a_sorted_vector(
        commands in vec((paddings(), vec(0..400u32, 1..300)), 1..8),
    ) {
        let mut partition = Partition::new();
        let mut model = Vec::new();
        for (padding, numbers) in commands {
            with_tree(&mut partition, Order::Sorted, |tree, txn| {
                for key in numbers.into_iter().map(|number| item(padding, number)) {
                    let rank = tree.rank(txn, 0, &key);
                    let found = model.binary_search(&key);
                    assert_eq!(rank as usize, found.unwrap_or_else(|rank| rank));
                    if found.is_ok() {
                        model.remove(rank as usize);
                        tree.remove(txn, rank..rank + 1).unwrap();
                    } else {
                        model.insert(rank as usize, key.clone());
                        tree.insert(txn, rank, [key]);
                    }
                }
            });
            assert_holds(&mut partition, Order::Sorted, &model);
        }
        partition.audit();
    }
}

#[test]
fn a_tree_that_is_thinned_out_gets_shallow_again() {
    let mut partition = Partition::new();
    let height = |tree: &mut Tree, txn: &Txn| check(tree, txn, &tree.root, tree.len()).0;
    with_tree(&mut partition, Order::Arbitrary, |tree, txn| {
        tree.insert(txn, 0, (0..20_000).map(|number| item(300, number)));
    });
    assert_eq!(with_tree(&mut partition, Order::Arbitrary, height), 3);

    with_tree(&mut partition, Order::Arbitrary, |tree, txn| {
        (1..=20).for_each(|kept| tree.remove(txn, kept..kept + 999).unwrap());
    });
    assert_eq!(with_tree(&mut partition, Order::Arbitrary, height), 1);
    let model: Vec<_> = (0..20).map(|kept| item(300, kept * 1000)).collect();
    assert_holds(&mut partition, Order::Arbitrary, &model);
}
