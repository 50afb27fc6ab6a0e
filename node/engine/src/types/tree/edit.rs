//! Insertion and removal. Each edits the leaves, then repairs the branches on the way back up.

use std::ops::Range;

use super::node::{Child, Item, MIN_WEIGHT, Node, locate};
use super::store::Store;
use crate::error::Result;
use crate::txn::Txn;

pub fn insert(
    store: &mut Store,
    txn: &Txn,
    node: &mut Node,
    rank: u64,
    new: impl Iterator<Item = Item>,
) {
    match node {
        Node::Leaf(items) => drop(items.splice(rank as usize..rank as usize, new)),
        Node::Branch(children) => {
            // Between two children it goes to the first, which is where a search ends.
            let (index, before) = locate(children, rank.saturating_sub(1));
            let child = store.node_mut(txn, &mut children[index]);
            insert(store, txn, child, rank - before, new);
            split_and_recount(store, txn, children, index);
        }
    }
}

/// `ranks` must not be empty. Only a root can be left empty: its children go whole.
pub fn remove(store: &mut Store, txn: &Txn, node: &mut Node, ranks: Range<u64>) -> Result<()> {
    let children = match node {
        Node::Leaf(items) => {
            store.free_items(items.drain(ranks.start as usize..ranks.end as usize));
            return Ok(());
        }
        Node::Branch(children) => children,
    };
    let (first, before) = locate(children, ranks.start);
    let (mut index, mut start, mut left) = (first, ranks.start - before, ranks.end - ranks.start);
    while left > 0 {
        let count = left.min(children[index].count - start);
        if count == children[index].count {
            store.free_subtree(txn, children.remove(index))?;
        } else {
            let child = store.node_mut(txn, &mut children[index]);
            remove(store, txn, child, start..start + count)?;
            split_and_recount(store, txn, children, index);
            index += 1;
        }
        (start, left) = (0, left - count);
    }
    // At most two children were cut short, and they are now neighbours.
    for index in (first..index).rev() {
        merge_if_light(store, txn, children, index);
    }
    Ok(())
}

/// Adds levels above a root that is too heavy, and drops those that have a single child.
pub fn settle_root(store: &mut Store, txn: &Txn, root: &mut Node) {
    loop {
        let others = root.split();
        match root {
            _ if !others.is_empty() => {
                let first = std::mem::replace(root, Node::Leaf(Vec::new()));
                let nodes = std::iter::once(first).chain(others);
                *root = Node::Branch(nodes.map(|node| store.new_child(node)).collect());
            }
            Node::Branch(children) if children.len() <= 1 => {
                let only = children.pop();
                *root = only.map_or(Node::Leaf(Vec::new()), |child| store.dissolve(txn, child));
            }
            _ => return,
        }
    }
}

fn split_and_recount(store: &Store, txn: &Txn, children: &mut Vec<Child>, index: usize) {
    let node = store.node_mut(txn, &mut children[index]);
    let others = node.split();
    (children[index].count, children[index].hint) = (node.count(), store.hint(node));
    children.splice(index + 1..index + 1, others.into_iter().map(|node| store.new_child(node)));
}

fn merge_if_light(store: &mut Store, txn: &Txn, children: &mut Vec<Child>, index: usize) {
    if children.len() < 2 || store.node(txn, &children[index]).weight() >= MIN_WEIGHT {
        return;
    }
    let left = index.min(children.len() - 2);
    let right = store.dissolve(txn, children.remove(left + 1));
    store.node_mut(txn, &mut children[left]).append(right);
    split_and_recount(store, txn, children, left);
}
