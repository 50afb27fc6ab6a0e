//! Sorted sets: a [`Tree`] of items, whose order as bytes is the set's order.
//!
//! ```text
//! head   tree
//! item   score:8 member
//! ```
//! A score is its IEEE 754 bits, big-endian, with the sign bit flipped, and all the others too if
//! it is negative. Negative zero is stored as zero.
//!
//! Invariant: a set with a body also has every member in [`scores`]. One without is a single leaf,
//! which is searched for a member from end to end.

mod scores;
#[cfg(test)]
mod tests;

use std::ops::{Bound, Range};

use bytes::Bytes;
use scores::Bucket;
use smallvec::SmallVec;

use super::tree::{Order, Tree};
use crate::Direction;
use crate::codec::{Reader, put_bytes, take_bytes};
use crate::error::Result;
use crate::meter::COMPARISONS;
use crate::notifications::{Class, Event};
use crate::txn::Txn;
use crate::value::{Kind, Value};

type Item = SmallVec<[u8; 64]>;

const SCORE_BYTES: usize = 8;
const SIGN_BIT: u64 = 1 << 63;

#[derive(Clone, Debug, PartialEq)]
pub struct Element {
    pub member: Bytes,
    /// Never NaN.
    pub score: f64,
}

impl Element {
    /// Puts elements in the order of a sorted set.
    pub fn sort(elements: &mut [Self]) {
        elements.sort_unstable_by(|a, b| {
            (sortable(a.score), &a.member).cmp(&(sortable(b.score), &b.member))
        });
    }

    fn decode(item: Bytes) -> Self {
        Self { score: score_of(&item), member: item.slice(SCORE_BYTES..) }
    }
}

/// One key's sorted set. Edits must be followed by [`SortedSet::save`].
#[derive(Debug)]
pub struct SortedSet {
    name: Bytes,
    deadline_ms: Option<u64>,
    tree: Tree,
    changed: bool,
}

impl SortedSet {
    /// A missing key is an empty set.
    pub fn open(txn: &mut Txn, name: &Bytes) -> Result<Self> {
        let value = txn.get_as(name, Kind::SortedSet)?;
        Ok(value.map_or_else(|| Self::empty(name), |value| Self::of(name, value)))
    }

    /// For a caller that has already read the key, and found a sorted set.
    pub fn of(name: &Bytes, Value { kind, deadline_ms, body, head }: Value) -> Self {
        assert_eq!(kind, Kind::SortedSet);
        let tree = Tree::decode(Order::Sorted, body, Reader(head));
        Self { name: name.clone(), deadline_ms, tree, changed: false }
    }

    /// Replaces whatever the key holds, deadline included. No elements delete it. They may come in
    /// any order, but their members must be distinct.
    pub fn store(txn: &mut Txn, name: &Bytes, elements: Vec<Element>) -> Result<()> {
        let mut set = Self::empty(name);
        set.fill(txn, elements.iter().map(|element| (&element.member[..], element.score)))?;
        set.save(txn, None)
    }

    /// Builds an empty set in one go, from distinct members in any order.
    pub fn fill<'m>(
        &mut self,
        txn: &mut Txn,
        elements: impl Iterator<Item = (&'m [u8], f64)>,
    ) -> Result<()> {
        assert!(self.is_empty());
        let mut elements =
            Vec::from_iter(elements.map(|(member, score)| (sortable(score), member)));
        txn.meter.allow_sort(elements.len())?;
        elements.sort_unstable();
        self.rebuild(txn, elements.into_iter().map(|(score, member)| item(score, member)))
    }

    fn empty(name: &Bytes) -> Self {
        let tree = Tree::new(Order::Sorted);
        Self { name: name.clone(), deadline_ms: None, tree, changed: false }
    }

    /// Stores the edits, if there were any, and sends `event`. An empty set deletes its key.
    pub fn save(self, txn: &mut Txn, event: impl Into<Event>) -> Result<()> {
        if !self.changed {
            return Ok(());
        }
        let is_empty = self.is_empty();
        // A body is stored even if it is empty: it may be new, and only a key's body is retired.
        if !is_empty || self.tree.body().is_some() {
            let mut head = Vec::new();
            let body = self.tree.save(txn, &self.name, &mut head)?;
            let value = Value::new(Kind::SortedSet, head);
            txn.put(&self.name, Value { deadline_ms: self.deadline_ms, body, ..value });
        }
        txn.notify(Class::SortedSet, event, &self.name);
        if is_empty {
            txn.remove(&self.name);
        }
        Ok(())
    }

    pub fn len(&self) -> u64 {
        self.tree.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What its body takes up; nothing while it is inline.
    pub fn body_bytes(&self) -> u64 {
        self.tree.body().map_or(0, |body| body.bytes)
    }

    pub fn score(&self, txn: &Txn, member: &[u8]) -> Option<f64> {
        self.find(txn, member).0.map(|item| score_of(&item))
    }

    /// A member's rank from the lowest, and its score.
    pub fn rank(&self, txn: &Txn, member: &[u8]) -> Option<(u64, f64)> {
        self.find(txn, member).0.map(|item| (self.rank_of(txn, &item), score_of(&item)))
    }

    /// The elements at `ranks`, which must not pass the length, read as they are asked for.
    pub fn range<'a>(
        &'a self,
        txn: &'a Txn,
        ranks: Range<u64>,
        direction: Direction,
    ) -> impl Iterator<Item = Result<Element>> + use<'a> {
        let items = self.tree.items(txn, ranks, direction);
        items.map(|item| self.tree.load(txn, item).map(Element::decode))
    }

    /// Calls `visit` with the member and the score of each element at `ranks`.
    pub fn for_each(
        &self,
        txn: &Txn,
        ranks: Range<u64>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], f64),
    ) -> Result<()> {
        self.tree.for_each(txn, ranks, direction, |item| visit(member_of(item), score_of(item)))
    }

    /// Calls `visit` with the elements with `scores` from the lowest, for as long as it returns true.
    pub fn visit_scores(
        &self,
        txn: &Txn,
        scores: Range<f64>,
        mut visit: impl FnMut(&[u8], f64) -> bool,
    ) -> Result<()> {
        self.tree.visit_from(txn, &sortable(scores.start).to_be_bytes(), |item| {
            score_of(item) < scores.end && visit(member_of(item), score_of(item))
        })
    }

    /// Every element from the lowest, read as it is asked for.
    pub fn elements<'a>(&'a self, txn: &'a Txn) -> impl Iterator<Item = Result<Element>> + use<'a> {
        self.range(txn, 0..self.len(), Direction::Forward)
    }

    /// The ranks of the elements with scores between `min` and `max`, for [`SortedSet::range`].
    pub fn ranks_by_score(&self, txn: &Txn, min: Bound<f64>, max: Bound<f64>) -> Range<u64> {
        self.ranks_between(min, max, |score, past| {
            self.tree.rank(txn, 0, &(sortable(score) + u64::from(past)).to_be_bytes())
        })
    }

    /// The ranks of the members between `min` and `max`. It means something only if the members
    /// are in order, as they are when all scores are equal.
    pub fn ranks_by_member(&self, txn: &Txn, min: Bound<&[u8]>, max: Bound<&[u8]>) -> Range<u64> {
        self.ranks_between(min, max, |member, past| {
            self.tree.rank(txn, SCORE_BYTES, &[member, &[0][..usize::from(past)]].concat())
        })
    }

    /// The elements from a scan position on, each with its own. An inline set has no positions.
    pub fn scan<'a>(
        &self,
        txn: &'a Txn,
        position: u64,
    ) -> Option<impl Iterator<Item = (u64, Element)> + use<'a>> {
        self.tree.body().map(|body| scores::from_position(txn, body, position))
    }

    /// Shows `decide` the member's score, and gives the member the score that it returns, if any.
    pub fn update(
        &mut self,
        txn: &mut Txn,
        member: &[u8],
        decide: impl FnOnce(Option<f64>) -> Result<Option<f64>>,
    ) -> Result<Update> {
        let (old_item, bucket) = self.find(txn, member);
        let old = old_item.as_deref().map(score_of);
        let update = Update { old, new: decide(old)? };
        if update.is_change()
            && let Some(score) = update.new
        {
            self.replace(txn, bucket, old_item, Some(item(sortable(score), member)))?;
        }
        txn.check_limits().map(|()| update)
    }

    /// Says whether the member was there.
    pub fn remove(&mut self, txn: &mut Txn, member: &[u8]) -> Result<bool> {
        let (Some(item), bucket) = self.find(txn, member) else { return Ok(false) };
        self.replace(txn, bucket, Some(item), None).map(|()| true)
    }

    /// `ranks` must not pass the length.
    pub fn remove_ranks(&mut self, txn: &mut Txn, ranks: Range<u64>) -> Result<()> {
        // A body that was made since the set was opened has no key yet, so it cannot be abandoned.
        if !self.changed
            && let Some(survivors) = self.tree.few_survivors(txn, &ranks)?
        {
            return self.rebuild(txn, survivors);
        }
        self.changed |= !ranks.is_empty();
        if self.tree.body().is_some() {
            self.record_scores(txn, ranks.clone(), false)?;
        }
        self.tree.remove(txn, ranks)?;
        // A stored leaf may be larger than one is made today, and then even a removal splits it.
        self.leave_head_if_large(txn)
    }

    /// The member's item, and its bucket if the set has a body.
    fn find(&self, txn: &Txn, member: &[u8]) -> (Option<Item>, Option<Bucket>) {
        let Some(body) = self.tree.body() else {
            txn.meter.visit(self.len() as usize / COMPARISONS);
            let found = self.tree.inline_items().find(|item| member_of(item) == member);
            return (found.map(Item::from_slice), None);
        };
        let (bucket, item) = Bucket::read(txn, body, member);
        (item, Some(bucket))
    }

    /// Searches just past the item, so that the search ends in the item's own leaf.
    fn rank_of(&self, txn: &Txn, item: &[u8]) -> u64 {
        let mut past = Item::from_slice(item);
        past.push(0);
        self.tree.rank(txn, 0, &past) - 1
    }

    /// `rank` counts the elements before a key, and those equal to it too if told to go past them.
    fn ranks_between<T>(
        &self,
        min: Bound<T>,
        max: Bound<T>,
        rank: impl Fn(T, bool) -> u64,
    ) -> Range<u64> {
        let resolve = |bound, is_end| match bound {
            Bound::Included(key) => rank(key, is_end),
            Bound::Excluded(key) => rank(key, !is_end),
            Bound::Unbounded => u64::from(is_end) * self.len(),
        };
        let start = resolve(min, false);
        start..resolve(max, true).max(start)
    }

    fn replace(
        &mut self,
        txn: &mut Txn,
        bucket: Option<Bucket>,
        old: Option<Item>,
        new: Option<Item>,
    ) -> Result<()> {
        self.changed = true;
        if let Some((bucket, body)) = bucket.zip(self.tree.body_mut()) {
            bucket.write(txn, body, new.as_deref());
        }
        if let Some(old) = old {
            let rank = self.rank_of(txn, &old);
            self.tree.remove(txn, rank..rank + 1)?;
        }
        if let Some(new) = new {
            self.tree.insert(txn, self.tree.rank(txn, 0, &new), [new]);
        }
        self.leave_head_if_large(txn)
    }

    /// Starts afresh from `items`, which are in order.
    fn rebuild(
        &mut self,
        txn: &mut Txn,
        items: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<()> {
        self.changed = true;
        self.tree = Tree::new(Order::Sorted);
        self.tree.insert(txn, 0, items);
        self.leave_head_if_large(txn)
    }

    fn leave_head_if_large(&mut self, txn: &mut Txn) -> Result<()> {
        if self.tree.needs_body() {
            self.tree.create_body(txn, &self.name);
            self.record_scores(txn, 0..self.len(), true)?;
        }
        Ok(())
    }

    /// Makes the members at `ranks` present in [`scores`], or absent.
    fn record_scores(&mut self, txn: &mut Txn, ranks: Range<u64>, present: bool) -> Result<()> {
        let mut items = Vec::new();
        self.tree.for_each(txn, ranks, Direction::Forward, |item| put_bytes(&mut items, item))?;
        let body = self.tree.body_mut().expect("a body for the scores");
        let mut rest = &items[..];
        while !rest.is_empty() {
            let item = take_bytes(&mut rest);
            Bucket::read(txn, body, member_of(item)).0.write(txn, body, present.then_some(item));
            txn.check_limits()?;
        }
        Ok(())
    }
}

/// What [`SortedSet::update`] found, and what it was told to store.
#[derive(Clone, Copy, Debug)]
pub struct Update {
    pub old: Option<f64>,
    pub new: Option<f64>,
}

impl Update {
    pub fn is_addition(self) -> bool {
        self.old.is_none() && self.new.is_some()
    }

    /// An addition, or a new score.
    pub fn is_change(self) -> bool {
        self.new.is_some() && self.new != self.old
    }
}

fn sortable(score: f64) -> u64 {
    debug_assert!(!score.is_nan());
    if score < 0.0 { !score.to_bits() } else { score.to_bits() | SIGN_BIT }
}

fn item(sortable_score: u64, member: &[u8]) -> Item {
    let mut item = Item::from_slice(&sortable_score.to_be_bytes());
    item.extend_from_slice(member);
    item
}

fn score_of(item: &[u8]) -> f64 {
    let bits = u64::from_be_bytes(*item.first_chunk().expect("a score in every item"));
    f64::from_bits(if bits & SIGN_BIT == 0 { !bits } else { bits ^ SIGN_BIT })
}

fn member_of(item: &[u8]) -> &[u8] {
    &item[SCORE_BYTES..]
}
