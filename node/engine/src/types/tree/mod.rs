//! A counted B+tree of byte strings, which lists and sorted sets are built on.
//!
//! Items are addressed by rank. The root sits in the value's head, so a small tree needs no body.
//! Every other node, and every long item, is a record of the body; [`node`] gives their layout.
//!
//! ```text
//! in the head    next-id root             ids are varints
//! 'n' id         a node, or a long item
//! ```
//! Records are only ever fetched by id, so no read steps over a deleted one. Ids never repeat.
//!
//! Nodes are decoded when first needed and edited in memory. [`Tree::save`] writes each changed
//! one once, however many edits a command made.

#[cfg(test)]
mod costs;
mod edit;
mod node;
mod store;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::Range;

use bytes::Bytes;

use crate::Direction;
use crate::body::Body;
use crate::codec::{Reader, put_varint};
use crate::error::Result;
use crate::txn::Txn;
pub use node::Item;
use node::{Child, Node};
use store::Store;

/// Below this many, removing items one by one is cheap enough.
const MIN_REMOVED_TO_REBUILD: u64 = 1024;

/// A tree is rebuilt only if at most one part in this many survives, in items and in bytes.
const REBUILD_RATIO: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Items are only found by rank.
    Arbitrary,
    /// The owner keeps the items in order of their bytes, and may use [`Tree::rank`].
    Sorted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    /// The way from this end towards the other.
    pub fn inwards(self) -> Direction {
        match self {
            Self::Front => Direction::Forward,
            Self::Back => Direction::Backward,
        }
    }

    /// The `count` ranks nearest to this end, or all of `0..len`.
    pub fn ranks(self, count: u64, len: u64) -> Range<u64> {
        match self {
            Self::Front => 0..count.min(len),
            Self::Back => len.saturating_sub(count)..len,
        }
    }
}

#[derive(Debug)]
pub struct Tree {
    root: Node,
    len: u64,
    store: Store,
}

impl Tree {
    pub fn new(order: Order) -> Self {
        Self { root: Node::Leaf(Vec::new()), len: 0, store: Store::new(order, None, 0) }
    }

    /// Reads what [`Tree::save`] put at the end of a head.
    pub fn decode(order: Order, body: Option<Body>, mut head: Reader) -> Self {
        let store = Store::new(order, body, head.varint());
        let root = Node::decode(head);
        Self { len: root.count(), root, store }
    }

    /// Writes the changed records, appends the root to `head`, and returns the key's body.
    pub fn save(mut self, txn: &mut Txn, name: &[u8], head: &mut Vec<u8>) -> Result<Option<Body>> {
        if self.needs_body() {
            self.create_body(txn, name);
        }
        self.store.write(txn, &mut self.root)?;
        put_varint(head, self.store.next_id);
        self.root.encode(head);
        Ok(self.store.body)
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// What its root takes up once decoded, beyond the head.
    pub fn memory_bytes(&self) -> usize {
        self.root.memory_bytes()
    }

    pub fn body(&self) -> Option<&Body> {
        self.store.body.as_ref()
    }

    /// The owner may keep records of its own here, under suffixes that do not start with `n`.
    pub fn body_mut(&mut self) -> Option<&mut Body> {
        self.store.body.as_mut()
    }

    /// Whether it has outgrown the head, and has no body yet.
    pub fn needs_body(&self) -> bool {
        let fits =
            |root: &Node| matches!(root, Node::Leaf(items) if !items.iter().any(Item::is_long));
        self.store.body.is_none() && !fits(&self.root)
    }

    pub fn create_body(&mut self, txn: &mut Txn, name: &[u8]) {
        self.store.body = Some(txn.new_body(name));
    }

    /// All the items of a tree that neither has a body nor needs one.
    pub fn inline_items(&self) -> impl Iterator<Item = &Bytes> {
        let Node::Leaf(items) = &self.root else { unreachable!("a branch needs a body") };
        items.iter().map(|item| &item.start)
    }

    /// The items at `ranks`, which must not pass the length, fetched a leaf at a time.
    pub fn items<'a>(
        &'a self,
        txn: &'a Txn,
        mut ranks: Range<u64>,
        direction: Direction,
    ) -> impl Iterator<Item = Item> + use<'a> {
        // An edit often follows a short read, so the first leaf is kept. A long read keeps no more.
        let mut keep = true;
        let mut leaf = Cow::Borrowed(&[][..]);
        let mut leaf_ranks = 0..0;
        std::iter::from_fn(move || {
            let rank = direction.next(&mut ranks)?;
            txn.meter.visit(1);
            if !leaf_ranks.contains(&rank) {
                (leaf_ranks.start, leaf) = self.leaf_at(txn, rank, std::mem::take(&mut keep));
                leaf_ranks.end = leaf_ranks.start + leaf.len() as u64;
            }
            Some(leaf[(rank - leaf_ranks.start) as usize].clone())
        })
    }

    /// All of an item's bytes. Counts the memory that a reply will need for it.
    pub fn load(&self, txn: &Txn, item: Item) -> Result<Bytes> {
        let bytes = self.store.whole(txn, item);
        txn.reserve(2 * size_of::<Bytes>()).map(|()| bytes)
    }

    /// Fetches a long item only if its length and its start agree.
    pub fn equals(&self, txn: &Txn, item: Item, bytes: &[u8]) -> bool {
        item.len() == bytes.len()
            && bytes.starts_with(&item.start)
            && (item.apart.is_none() || self.store.whole(txn, item) == bytes)
    }

    /// How many items sort before `key`, ignoring the first `skip` bytes of each item.
    pub fn rank(&self, txn: &Txn, skip: usize, key: &[u8]) -> u64 {
        debug_assert_eq!(self.store.order, Order::Sorted);
        let decide = |start: &[u8]| {
            let start = start.get(skip..).unwrap_or_default();
            (start.len() >= key.len() || !key.starts_with(start)).then(|| start < key)
        };
        let precedes = |item: &Item| {
            decide(&item.start)
                .unwrap_or_else(|| &self.store.whole(txn, item.clone())[skip..] < key)
        };
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            txn.meter.visit(1);
            match node {
                Node::Leaf(items) => return rank + items.partition_point(precedes) as u64,
                Node::Branch(children) => {
                    let index = children[1..].partition_point(|child| {
                        decide(&child.hint).unwrap_or_else(|| precedes(self.first(txn, child)))
                    });
                    rank += children[..index].iter().map(|child| child.count).sum::<u64>();
                    node = self.store.node(txn, &children[index]);
                }
            }
        }
    }

    /// Inserts `items` so that the first has `rank`, which must not pass the length.
    pub fn insert(&mut self, txn: &Txn, rank: u64, items: impl IntoIterator<Item = Bytes>) {
        edit::insert(&mut self.store, txn, &mut self.root, rank, items.into_iter().map(Item::new));
        self.settle_root(txn);
    }

    /// `ranks` must not pass the length.
    pub fn remove(&mut self, txn: &Txn, ranks: Range<u64>) -> Result<()> {
        if !ranks.is_empty() {
            edit::remove(&mut self.store, txn, &mut self.root, ranks)?;
            self.settle_root(txn);
        }
        txn.check_limits()
    }

    /// The items outside `removed`, if they are so few that it is cheaper to build a new value
    /// from them and leave this one's body to be collected.
    pub fn few_survivors(&self, txn: &Txn, removed: &Range<u64>) -> Result<Option<Vec<Bytes>>> {
        let count = removed.end - removed.start;
        if count < MIN_REMOVED_TO_REBUILD || self.len - count > self.len / REBUILD_RATIO {
            return Ok(None);
        }
        let mut budget_bytes = self.body().map_or(0, |body| body.bytes) / REBUILD_RATIO;
        let mut survivors = Vec::new();
        let sides = [0..removed.start, removed.end..self.len];
        for item in sides.into_iter().flat_map(|ranks| self.items(txn, ranks, Direction::Forward)) {
            let Some(left) = budget_bytes.checked_sub(item.len() as u64) else { return Ok(None) };
            budget_bytes = left;
            survivors.push(self.load(txn, item)?);
        }
        Ok(Some(survivors))
    }

    fn settle_root(&mut self, txn: &Txn) {
        txn.meter.visit(1);
        edit::settle_root(&mut self.store, txn, &mut self.root);
        self.len = self.root.count();
    }

    fn first<'a>(&self, txn: &Txn, child: &'a Child) -> &'a Item {
        match self.store.node(txn, child) {
            Node::Leaf(items) => &items[0],
            Node::Branch(children) => self.first(txn, &children[0]),
        }
    }

    /// The leaf that holds `rank`, after the rank of its first item.
    fn leaf_at(&self, txn: &Txn, rank: u64, keep: bool) -> (u64, Cow<'_, [Item]>) {
        let (mut node, mut within) = (&self.root, rank);
        loop {
            let children = match node {
                Node::Leaf(items) => return (rank - within, Cow::Borrowed(items)),
                Node::Branch(children) => children,
            };
            let (index, before) = node::locate(children, within);
            within -= before;
            if !keep && let Some(items) = self.store.passing_leaf(txn, &children[index]) {
                return (rank - within, Cow::Owned(items));
            }
            node = self.store.node(txn, &children[index]);
        }
    }
}
