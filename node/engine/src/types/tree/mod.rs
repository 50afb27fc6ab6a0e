//! A counted B+tree of byte strings, which lists and sorted sets are built on.
//!
//! Items are addressed by rank. The root sits in the value's head, so a small tree needs no body.
//! Every other node, and every long item, is a record of the body; [`leaf`] and [`branch`] give
//! their layout.
//!
//! ```text
//! in the head    next-id root             ids are varints
//! 'n' id         a node, or a long item
//! ```
//! Records are only ever fetched by id, so no read steps over a deleted one. Ids never repeat.
//!
//! Nodes are fetched when first needed and edited in memory. [`Tree::save`] writes each changed
//! one once, however many edits a command made.

mod branch;
mod edit;
mod leaf;
mod store;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;
use edit::Editor;
pub use leaf::Item;
use leaf::is_leaf;
use smallvec::SmallVec;
use store::Store;

use crate::Direction;
use crate::body::Body;
use crate::codec::{Reader, put_varint};
use crate::error::Result;
use crate::txn::Txn;

/// What an item takes in a reply, beyond its bytes.
const ITEM_REPLY_BYTES: usize = 2 * size_of::<Bytes>();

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

/// Where a search has ended.
struct Found {
    /// `None` if the leaf is the root.
    leaf: Option<Bytes>,
    /// The items before the leaf, and those before the key within it.
    before: u64,
    within: u64,
}

#[derive(Debug)]
pub struct Tree {
    root: Bytes,
    len: u64,
    store: Store,
}

impl Tree {
    pub fn new(order: Order) -> Self {
        Self { root: leaf::empty(), len: 0, store: Store::new(order, None, 0) }
    }

    /// Reads what [`Tree::save`] put at the end of a head.
    pub fn decode(order: Order, body: Option<Body>, mut head: Reader) -> Self {
        let store = Store::new(order, body, head.varint());
        let root = head.0;
        let len = match is_leaf(&root) {
            true => leaf::items(&root).count() as u64,
            false => branch::entries(&root).map(|entry| entry.count).sum(),
        };
        Self { root, len, store }
    }

    /// Writes the changed records, appends the root to `head`, and returns the key's body.
    pub fn save(mut self, txn: &mut Txn, name: &[u8], head: &mut Vec<u8>) -> Result<Option<Body>> {
        if self.needs_body() {
            self.create_body(txn, name);
        }
        self.store.write(txn)?;
        put_varint(head, self.store.next_id);
        head.extend_from_slice(&self.root);
        Ok(self.store.body)
    }

    pub fn len(&self) -> u64 {
        self.len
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
        self.store.body.is_none() && self.store.has_records()
    }

    pub fn create_body(&mut self, txn: &mut Txn, name: &[u8]) {
        self.store.body = Some(txn.new_body(name));
    }

    /// All the items of a tree that neither has a body nor needs one.
    pub fn inline_items(&self) -> impl Iterator<Item = &[u8]> {
        assert!(is_leaf(&self.root), "a branch needs a body");
        leaf::items(&self.root).map(|item| item.start)
    }

    /// The items at `ranks`, which must not pass the length, fetched a leaf at a time.
    pub fn items<'a>(
        &'a self,
        txn: &'a Txn,
        ranks: Range<u64>,
        direction: Direction,
    ) -> impl Iterator<Item = Item> + use<'a> {
        self.leaves(txn, ranks, direction).flat_map(move |(leaf, within)| {
            let own =
                |item: Item<&[u8]>| Item { start: leaf.slice_ref(item.start), apart: item.apart };
            let items = leaf::items(&leaf).take(within.end).skip(within.start);
            let mut items = Vec::from_iter(items.map(own)).into_iter();
            std::iter::from_fn(move || direction.next(&mut items)).inspect(|_| txn.meter.visit(1))
        })
    }

    /// Calls `visit` with all the bytes of each item at `ranks`.
    pub fn for_each(
        &self,
        txn: &Txn,
        ranks: Range<u64>,
        direction: Direction,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<()> {
        for (leaf, within) in self.leaves(txn, ranks, direction) {
            txn.meter.visit(within.len());
            txn.reserve(within.len() * ITEM_REPLY_BYTES)?;
            let mut show = |item: Item<&[u8]>| {
                let Some(record) = item.apart else {
                    visit(item.start);
                    return Ok(());
                };
                visit(&self.store.read(txn, record.id));
                txn.check_limits()
            };
            let mut items = leaf::items(&leaf).take(within.end).skip(within.start);
            match direction {
                Direction::Forward => items.try_for_each(show)?,
                Direction::Backward => {
                    let items = SmallVec::<[_; 64]>::from_iter(items);
                    items.iter().rev().try_for_each(|&item| show(item))?;
                }
            }
        }
        Ok(())
    }

    /// All of an item's bytes. Counts the memory that a reply will need for it.
    pub fn load(&self, txn: &Txn, item: Item) -> Result<Bytes> {
        let bytes = item.apart.map_or(item.start, |record| self.store.read(txn, record.id));
        txn.reserve(ITEM_REPLY_BYTES).map(|()| bytes)
    }

    /// Fetches a long item only if its length and its start agree.
    pub fn equals(&self, txn: &Txn, item: Item, bytes: &[u8]) -> bool {
        item.len() == bytes.len()
            && bytes.starts_with(&item.start)
            && item.apart.is_none_or(|record| self.store.read(txn, record.id) == bytes)
    }

    /// How many items sort before `key`, ignoring the first `skip` bytes of each item.
    pub fn rank(&self, txn: &Txn, skip: usize, key: &[u8]) -> u64 {
        let Found { before, within, .. } = self.search(txn, skip, key);
        before + within
    }

    /// Calls `visit` with the items from `key` on, for as long as it returns true.
    pub fn visit_from(
        &self,
        txn: &Txn,
        key: &[u8],
        mut visit: impl FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        let Found { leaf, before: mut rank, within } = self.search(txn, 0, key);
        let mut leaf = leaf.unwrap_or_else(|| self.root.clone());
        let mut skipped = within as usize;
        rank += within;
        loop {
            for item in leaf::items(&leaf).skip(std::mem::take(&mut skipped)) {
                txn.meter.visit(1);
                txn.reserve(ITEM_REPLY_BYTES)?;
                let whole = item.apart.map(|record| self.store.read(txn, record.id));
                if !visit(whole.as_deref().unwrap_or(item.start)) {
                    return Ok(());
                }
                rank += 1;
            }
            if rank == self.len {
                return Ok(());
            }
            leaf = self.leaf_at(txn, rank, false).0;
        }
    }

    fn search(&self, txn: &Txn, skip: usize, key: &[u8]) -> Found {
        debug_assert_eq!(self.store.order, Order::Sorted);
        let precedes = |item: &Item<&[u8]>| {
            let start = item.start.get(skip..).unwrap_or_default();
            let is_undecided = || start.len() < key.len() && key.starts_with(start);
            match item.apart {
                Some(record) if is_undecided() => &self.store.read(txn, record.id)[skip..] < key,
                _ => sorts_before(start, key),
            }
        };
        let first_precedes = |id| {
            let leaf = self.first_leaf(txn, id);
            precedes(&leaf::items(&leaf).next().expect("a child has an item"))
        };
        let mut below = None::<Bytes>;
        let mut rank = 0;
        loop {
            txn.meter.visit(1);
            let node = below.as_ref().unwrap_or(&self.root);
            if is_leaf(node) {
                let within = search_leaf(node, precedes);
                return Found { leaf: below, before: rank, within };
            }
            let entry = branch::search(node, skip, key, first_precedes);
            rank += entry.before;
            below = Some(self.store.node(txn, entry.id));
        }
    }

    /// Inserts `items` so that the first has `rank`, which must not pass the length.
    pub fn insert(
        &mut self,
        txn: &Txn,
        rank: u64,
        items: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) {
        let mut encoded = Vec::with_capacity(64);
        let mut count = 0;
        for item in items {
            let item = item.as_ref();
            let is_long = item.len() > leaf::MAX_SHORT_ITEM_BYTES;
            let apart = is_long.then(|| self.store.add(Bytes::copy_from_slice(item)));
            leaf::encode_item(&mut encoded, item, apart);
            count += 1;
        }
        debug_assert!(rank <= self.len);
        txn.meter.visit(1);
        self.len += count;
        let store = &mut self.store;
        let mut editor = Editor { store, txn, is_removal: false, is_at_start: rank == 0 };
        let root = editor.insert(&self.root, rank, &encoded, count);
        self.root = editor.fix_root(root, self.len);
    }

    /// `ranks` must not pass the length.
    pub fn remove(&mut self, txn: &Txn, ranks: Range<u64>) -> Result<()> {
        if !ranks.is_empty() {
            debug_assert!(ranks.end <= self.len);
            txn.meter.visit(1);
            self.len -= ranks.end - ranks.start;
            let store = &mut self.store;
            let mut editor = Editor { store, txn, is_removal: true, is_at_start: ranks.start == 0 };
            let root = editor.remove(&self.root, ranks)?;
            self.root = editor.fix_root(root, self.len);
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

    fn first_leaf(&self, txn: &Txn, id: u64) -> Bytes {
        let node = self.store.node(txn, id);
        if is_leaf(&node) { node } else { self.first_leaf(txn, branch::locate(&node, 0).id) }
    }

    /// The leaves that hold `ranks`, each with the places of those ranks within it.
    fn leaves<'a>(
        &'a self,
        txn: &'a Txn,
        mut ranks: Range<u64>,
        direction: Direction,
    ) -> impl Iterator<Item = (Bytes, Range<usize>)> + use<'a> {
        // An edit often follows a short read, so the first leaf is kept. A long read keeps no more.
        let mut keeps = true;
        std::iter::from_fn(move || {
            let rank = direction.next(&mut ranks.clone())?;
            let (leaf, held) = self.leaf_at(txn, rank, std::mem::take(&mut keeps));
            let wanted = ranks.start.max(held.start)..ranks.end.min(held.end);
            match direction {
                Direction::Forward => ranks.start = wanted.end,
                Direction::Backward => ranks.end = wanted.start,
            }
            Some((leaf, (wanted.start - held.start) as usize..(wanted.end - held.start) as usize))
        })
    }

    /// The leaf that holds `rank`, and all the ranks that it holds.
    fn leaf_at(&self, txn: &Txn, rank: u64, keeps_leaf: bool) -> (Bytes, Range<u64>) {
        let mut node = self.root.clone();
        let mut held = 0..self.len;
        while !is_leaf(&node) {
            let branch::Entry { id, before, count, .. } = branch::locate(&node, rank - held.start);
            held = held.start + before..held.start + before + count;
            node = self.store.read(txn, id);
            if keeps_leaf || !is_leaf(&node) {
                self.store.keep(id, &node);
            }
        }
        (node, held)
    }
}

/// How many of a leaf's items `precedes` holds for. Long items are looked at as seldom as can be.
fn search_leaf(leaf: &[u8], precedes: impl Fn(&Item<&[u8]>) -> bool) -> u64 {
    let mut rank = 0;
    let mut long = Vec::new();
    for item in leaf::items(leaf) {
        if item.apart.is_some() {
            long.push(item);
        } else if precedes(&item) {
            rank += 1 + long.len();
            long.clear();
        } else {
            break;
        }
    }
    (rank + long.partition_point(precedes)) as u64
}

/// Most items differ within their scores, and those compare as one number.
#[inline]
fn sorts_before(item: &[u8], key: &[u8]) -> bool {
    match item.first_chunk().zip(key.first_chunk()) {
        Some((&first, &second)) if first != second => {
            u64::from_be_bytes(first) < u64::from_be_bytes(second)
        }
        _ => item < key,
    }
}
