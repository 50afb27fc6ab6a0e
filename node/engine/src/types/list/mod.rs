//! Lists: a [`Tree`] of elements, with a short buffer at each end.
//!
//! ```text
//! head   count (length element)*  count (length element)*  tree
//!        the front buffer         the back buffer
//! ```
//! Counts and lengths are varints. The list is the front buffer, the tree, then the back buffer.
//! Most pushes and pops touch only a buffer, so they read and write the head alone.

#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;

use super::tree::{End, Item, Order, Tree};
use crate::Direction;
use crate::codec::{Reader, put_bytes, put_varint};
use crate::error::Result;
use crate::notifications::{Class, Event};
use crate::txn::Txn;
use crate::value::{Kind, Value};

/// Every edit replicates both buffers.
const MAX_BUFFER_BYTES: usize = 512;
const MAX_BUFFER_ELEMENTS: usize = 16;

/// One key's list. Edits must be followed by [`List::save`].
#[derive(Debug)]
pub struct List {
    name: Bytes,
    deadline_ms: Option<u64>,
    front: Vec<Bytes>,
    tree: Tree,
    back: Vec<Bytes>,
    changed: bool,
}

impl List {
    /// A missing key is an empty list.
    pub fn open(txn: &mut Txn, name: &Bytes) -> Result<Self> {
        let value = txn.get_as(name, Kind::List)?;
        Ok(value.map_or_else(|| Self::empty(name), |value| Self::of(name, value)))
    }

    /// For a caller that has already read the key, and found a list.
    pub fn of(name: &Bytes, Value { kind, deadline_ms, body, head }: Value) -> Self {
        assert_eq!(kind, Kind::List);
        let mut head = Reader(head);
        let mut buffer = || (0..head.varint()).map(|_| head.bytes()).collect();
        let (front, back) = (buffer(), buffer());
        let tree = Tree::decode(Order::Arbitrary, body, head);
        Self { name: name.clone(), deadline_ms, front, tree, back, changed: false }
    }

    /// Replaces whatever the key holds, deadline included. No elements delete it.
    pub fn store(txn: &mut Txn, name: &Bytes, elements: Vec<Bytes>) -> Result<()> {
        let mut list = Self { changed: true, ..Self::empty(name) };
        list.tree.insert(txn, 0, elements);
        list.save(txn, None)
    }

    fn empty(name: &Bytes) -> Self {
        let (front, back) = (Vec::new(), Vec::new());
        let tree = Tree::new(Order::Arbitrary);
        Self { name: name.clone(), deadline_ms: None, front, tree, back, changed: false }
    }

    /// Stores the edits, if there were any, and sends `event`. An empty list deletes its key.
    pub fn save(self, txn: &mut Txn, event: impl Into<Event>) -> Result<()> {
        if self.changed && self.is_empty() {
            txn.notify(Class::List, event, &self.name);
            txn.remove(&self.name);
        } else if self.changed {
            let mut head = Vec::with_capacity(2 * MAX_BUFFER_BYTES);
            for buffer in [self.front, self.back] {
                put_varint(&mut head, buffer.len() as u64);
                buffer.iter().for_each(|element| put_bytes(&mut head, element));
            }
            let body = self.tree.save(txn, &self.name, &mut head)?;
            let deadline_ms = self.deadline_ms;
            txn.put(&self.name, Value { kind: Kind::List, deadline_ms, body, head: head.into() });
            txn.notify(Class::List, event, &self.name);
        }
        Ok(())
    }

    pub fn len(&self) -> u64 {
        (self.front.len() + self.back.len()) as u64 + self.tree.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The elements at `ranks`, read as they are asked for. Ranks past the end are ignored.
    pub fn range<'a>(
        &'a self,
        txn: &'a Txn,
        ranks: Range<u64>,
        direction: Direction,
    ) -> impl Iterator<Item = Result<Bytes>> + use<'a> {
        self.items(txn, ranks, direction).map(|item| self.tree.load(txn, item))
    }

    /// Calls `visit` with each element at `ranks`, from the front.
    pub fn for_each(
        &self,
        txn: &Txn,
        ranks: Range<u64>,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<()> {
        let (front, middle, back) = self.divide(ranks);
        self.front[front].iter().for_each(|element| visit(element));
        self.tree.for_each(txn, middle, Direction::Forward, &mut visit)?;
        self.back[back].iter().for_each(|element| visit(element));
        Ok(())
    }

    /// The ranks that hold `element` among the `within` nearest to `end`, nearest first.
    pub fn find<'a>(
        &'a self,
        txn: &'a Txn,
        element: &'a [u8],
        end: End,
        within: u64,
    ) -> impl Iterator<Item = Result<u64>> + use<'a> {
        let len = self.len();
        let items = self.items(txn, end.ranks(within, len), end.inwards());
        items.zip(0..).filter_map(move |(item, distance)| {
            let rank = if end == End::Front { distance } else { len - 1 - distance };
            let found = self.tree.equals(txn, item, element).then_some(rank);
            txn.reserve(found.map_or(0, |_| size_of::<Bytes>())).map(|()| found).transpose()
        })
    }

    pub fn push(&mut self, txn: &Txn, end: End, element: Bytes) {
        match end {
            End::Front => self.front.insert(0, element),
            End::Back => self.back.push(element),
        }
        self.drain_if_full(txn, end);
    }

    /// As [`List::push`] does, one after another.
    pub fn push_all(&mut self, txn: &Txn, end: End, elements: &[Bytes]) {
        if elements.len() <= MAX_BUFFER_ELEMENTS {
            return elements.iter().for_each(|element| self.push(txn, end, element.clone()));
        }
        self.changed = true;
        txn.meter.visit(elements.len());
        let buffered = std::mem::take(self.buffer(end));
        match end {
            End::Front => self.tree.insert(txn, 0, elements.iter().rev().chain(&buffered)),
            End::Back => self.tree.insert(txn, self.tree.len(), buffered.iter().chain(elements)),
        }
    }

    /// Takes up to `count` elements, the outermost first.
    pub fn pop(&mut self, txn: &Txn, end: End, count: u64) -> Result<Vec<Bytes>> {
        let ranks = end.ranks(count, self.len());
        let popped = self.range(txn, ranks.clone(), end.inwards()).collect::<Result<Vec<_>>>()?;
        let reaches_tree = popped.len() > self.buffer(end).len();
        self.remove(txn, ranks)?;
        if reaches_tree {
            self.refill(txn, end)?;
        }
        Ok(popped)
    }

    /// Gives `element` the `rank`, which must not pass the length.
    pub fn insert(&mut self, txn: &Txn, rank: u64, element: Bytes) {
        let tree_start = self.front.len() as u64;
        if rank <= tree_start {
            self.front.insert(rank as usize, element);
            self.drain_if_full(txn, End::Front);
        } else if let Some(index) = rank.checked_sub(tree_start + self.tree.len()) {
            self.back.insert(index as usize, element);
            self.drain_if_full(txn, End::Back);
        } else {
            self.changed = true;
            self.tree.insert(txn, rank - tree_start, [element]);
        }
    }

    /// Ranks past the end are ignored.
    pub fn remove(&mut self, txn: &Txn, ranks: Range<u64>) -> Result<()> {
        self.changed |= ranks.start < ranks.end.min(self.len());
        let (front, middle, back) = self.divide(ranks);
        self.front.drain(front);
        self.back.drain(back);
        let Some(survivors) = self.tree.few_survivors(txn, &middle)? else {
            return self.tree.remove(txn, middle);
        };
        self.tree = Tree::new(Order::Arbitrary);
        self.tree.insert(txn, 0, survivors);
        Ok(())
    }

    /// Removes all but `ranks`.
    pub fn trim(&mut self, txn: &Txn, ranks: Range<u64>) -> Result<()> {
        // The longer side goes last, when what survives it is all that survives.
        let after = self.len().saturating_sub(ranks.end);
        let mut sides = [(ranks.start, End::Front), (after, End::Back)];
        sides.sort_by_key(|(count, _)| *count);
        sides
            .into_iter()
            .try_for_each(|(count, end)| self.remove(txn, end.ranks(count, self.len())))
    }

    fn items<'a>(
        &'a self,
        txn: &'a Txn,
        ranks: Range<u64>,
        direction: Direction,
    ) -> impl Iterator<Item = Item> + use<'a> {
        let (front, middle, back) = self.divide(ranks);
        let buffered = move |elements: &'a [Bytes]| {
            let mut elements = elements.iter().cloned().map(Item::new);
            std::iter::from_fn(move || direction.next(&mut elements))
        };
        let (first, last) = match direction {
            Direction::Forward => (&self.front[front], &self.back[back]),
            Direction::Backward => (&self.back[back], &self.front[front]),
        };
        buffered(first).chain(self.tree.items(txn, middle, direction)).chain(buffered(last))
    }

    /// The shares of `ranks` that fall in the front buffer, the tree and the back buffer.
    fn divide(&self, ranks: Range<u64>) -> (Range<usize>, Range<u64>, Range<usize>) {
        let share = |start: u64, len: u64| {
            let within = |rank: u64| rank.saturating_sub(start).min(len);
            within(ranks.start)..within(ranks.end.max(ranks.start))
        };
        let buffered = |start: u64, buffer: &[Bytes]| {
            let share = share(start, buffer.len() as u64);
            share.start as usize..share.end as usize
        };
        let tree_start = self.front.len() as u64;
        let tree_len = self.tree.len();
        let back = buffered(tree_start + tree_len, &self.back);
        (buffered(0, &self.front), share(tree_start, tree_len), back)
    }

    fn buffer(&mut self, end: End) -> &mut Vec<Bytes> {
        match end {
            End::Front => &mut self.front,
            End::Back => &mut self.back,
        }
    }

    /// Follows every addition to a buffer.
    fn drain_if_full(&mut self, txn: &Txn, end: End) {
        self.changed = true;
        let buffer = self.buffer(end);
        let bytes: usize = buffer.iter().map(Bytes::len).sum();
        if buffer.len() > MAX_BUFFER_ELEMENTS || bytes > MAX_BUFFER_BYTES {
            let elements = std::mem::take(buffer);
            self.tree.insert(txn, end.ranks(0, self.tree.len()).start, elements);
        }
    }

    /// Moves the next elements out of the tree into an empty buffer, ready for the next pops.
    fn refill(&mut self, txn: &Txn, end: End) -> Result<()> {
        let ranks = end.ranks(MAX_BUFFER_ELEMENTS as u64, self.tree.len());
        let mut bytes = 0;
        let next = self.tree.items(txn, ranks, end.inwards()).take_while(|item| {
            bytes += item.len();
            bytes <= MAX_BUFFER_BYTES
        });
        let mut next = next.map(|item| self.tree.load(txn, item)).collect::<Result<Vec<_>>>()?;
        self.tree.remove(txn, end.ranks(next.len() as u64, self.tree.len()))?;
        if end == End::Back {
            next.reverse();
        }
        *self.buffer(end) = next;
        Ok(())
    }
}
