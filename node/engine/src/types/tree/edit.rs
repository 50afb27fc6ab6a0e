//! Insertion and removal. Each edits the leaves, then repairs the branches on the way back up.
//!
//! Most edits change only one count in each branch, and then no branch is decoded.

use std::ops::Range;

use bytes::Bytes;

use super::Order;
use super::branch::{self, Child, Entry, Hint, MAX_CHILDREN, MIN_CHILDREN};
use super::leaf::{self, is_leaf};
use super::store::Store;
use crate::error::Result;
use crate::txn::Txn;

/// A node after an edit. It may be too large or too small.
pub struct Edited {
    pub node: Bytes,
    /// It is a branch with the same children as before.
    has_same_children: bool,
}

/// A child that is not empty after an edit.
struct EditedChild {
    edited: Edited,
    count: u64,
    has_new_first: bool,
}

/// One edit of a tree, from the root to the leaves and back.
pub struct Editor<'a> {
    pub store: &'a mut Store,
    pub txn: &'a Txn<'a>,
    pub is_removal: bool,
    /// The edit is at the tree's first item.
    pub is_at_start: bool,
}

impl Editor<'_> {
    /// `items` are `count` encoded ones.
    pub fn insert(&mut self, node: &[u8], rank: u64, items: &[u8], count: u64) -> Edited {
        if is_leaf(node) {
            return reshaped(leaf::replace(node, rank..rank, items, |_| ()));
        }
        // Between two children it goes to the first, which is where a search ends.
        let entry = branch::locate(node, rank.saturating_sub(1));
        let child = self.store.node(self.txn, entry.id);
        let edited = self.insert(&child, rank - entry.before, items, count);
        let child = EditedChild { edited, count: entry.count + count, has_new_first: rank == 0 };
        self.put_back(node, &entry, child)
    }

    /// `ranks` must not be empty. Only a root can be left empty: its children go whole.
    pub fn remove(&mut self, node: &[u8], ranks: Range<u64>) -> Result<Edited> {
        if is_leaf(node) {
            return Ok(reshaped(leaf::replace(node, ranks, &[], |it| self.store.free(it))));
        }
        let entries = branch::entries(node).skip_while(|it| it.before + it.count <= ranks.start);
        let mut replaced = None;
        let mut kept = Vec::new();
        for entry in entries.take_while(|it| it.before < ranks.end) {
            replaced.get_or_insert(entry.index..entry.index).end += 1;
            let start = ranks.start.saturating_sub(entry.before);
            let end = entry.count.min(ranks.end - entry.before);
            if end - start == entry.count {
                self.free_subtree(entry.id)?;
                continue;
            }
            let edited = self.remove(&self.store.node(self.txn, entry.id), start..end)?;
            let count = entry.count - (end - start);
            let child = EditedChild { edited, count, has_new_first: start == 0 };
            if end - start == ranks.end - ranks.start {
                return Ok(self.put_back(node, &entry, child));
            }
            kept.extend(self.store_node(Some(entry.id), child.edited.node, count));
        }
        Ok(self.splice(node, replaced.expect("the ranks are in the branch"), kept))
    }

    /// Adds levels above a root that is too large, and drops those that have a single child.
    pub fn fix_root(&mut self, root: Edited, count: u64) -> Bytes {
        let mut node = root.node;
        if root.has_same_children {
            return node;
        }
        loop {
            if is_too_large(&node, count) {
                node = branch::encode(&self.store_node(None, node, count));
            } else if is_leaf(&node) || branch::entries(&node).nth(1).is_some() {
                return node;
            } else {
                let only = branch::entries(&node).next().map(|only| only.id);
                node = only.map_or_else(leaf::empty, |id| self.store.take(self.txn, id));
            }
        }
    }

    /// The branch with one of its children edited.
    fn put_back(&mut self, node: &[u8], entry: &Entry, child: EditedChild) -> Edited {
        let EditedChild { edited, count, has_new_first } = child;
        let is_wrong_size = !edited.has_same_children
            && (is_too_large(&edited.node, count)
                || self.is_removal && is_too_small(&edited.node, count));
        if is_wrong_size || has_new_first && entry.has_hint() {
            let parts = self.store_node(Some(entry.id), edited.node, count);
            return self.splice(node, entry.index..entry.index + 1, parts);
        }
        self.store.replace(entry.id, edited.node);
        Edited { node: branch::with_count(node, entry, count), has_same_children: true }
    }

    /// The branch with `new` in place of the children at `replaced`.
    fn splice(&mut self, node: &[u8], replaced: Range<usize>, new: Vec<Child>) -> Edited {
        let mut children = branch::decode(node);
        let added = replaced.start..replaced.start + new.len();
        children.splice(replaced, new);
        if self.is_removal {
            added.rev().for_each(|index| self.merge_if_small(&mut children, index));
        }
        // No search needs the tree's first hint. Without one, a queue's pops change only counts.
        if self.is_at_start
            && let Some(first) = children.first_mut()
        {
            first.hint.clear();
        }
        reshaped(branch::encode(&children))
    }

    /// Stores a node, in several parts if it is too large. The first part keeps `id`.
    fn store_node(&mut self, mut id: Option<u64>, node: Bytes, count: u64) -> Vec<Child> {
        let parts = match is_too_large(&node, count) {
            true if is_leaf(&node) => leaf::split(&node),
            true => branch::split(&node),
            false => vec![(node, count)],
        };
        let store = |(part, count): (Bytes, u64)| {
            let is_sorted = self.store.order == Order::Sorted;
            let hint = if is_sorted { branch::hint_for(&part) } else { Hint::new() };
            let id = match id.take() {
                Some(id) => {
                    self.store.replace(id, part);
                    id
                }
                None => self.store.add(part),
            };
            Child { id, count, hint }
        };
        parts.into_iter().map(store).collect()
    }

    fn merge_if_small(&mut self, children: &mut Vec<Child>, index: usize) {
        let is_small = |it: &Child| is_too_small(&self.store.node(self.txn, it.id), it.count);
        if children.len() < 2 || !children.get(index).is_some_and(is_small) {
            return;
        }
        let index = index.min(children.len() - 2);
        let left = &children[index];
        let right = &children[index + 1];
        let first = self.store.node(self.txn, left.id);
        let second = self.store.take(self.txn, right.id);
        let merged = match is_leaf(&first) {
            true => [&first[..], &second[1..]].concat().into(),
            false => {
                let both = branch::decode(&first).into_iter().chain(branch::decode(&second));
                branch::encode(&Vec::from_iter(both))
            }
        };
        let parts = self.store_node(Some(left.id), merged, left.count + right.count);
        children.splice(index..index + 2, parts);
    }

    fn free_subtree(&mut self, id: u64) -> Result<()> {
        let node = self.store.take(self.txn, id);
        if is_leaf(&node) {
            leaf::items(&node).filter_map(|item| item.apart).for_each(|it| self.store.free(it));
        } else {
            branch::entries(&node).try_for_each(|entry| self.free_subtree(entry.id))?;
        }
        self.txn.check_limits()
    }
}

fn reshaped(node: Bytes) -> Edited {
    Edited { node, has_same_children: false }
}

pub fn is_too_large(node: &[u8], count: u64) -> bool {
    match is_leaf(node) {
        true => leaf::is_too_large(node, count),
        false => branch::entries(node).nth(MAX_CHILDREN).is_some(),
    }
}

fn is_too_small(node: &[u8], count: u64) -> bool {
    match is_leaf(node) {
        true => leaf::is_too_small(node, count),
        false => branch::entries(node).nth(MIN_CHILDREN - 1).is_none(),
    }
}
