//! The leaves of a tree. They are searched and edited as they are stored. Numbers are varints.
//!
//! ```text
//! 0  (2*length bytes | 2*length+1 first-bytes id whole-length)*
//! ```
//! For a long item, a leaf holds its first bytes and the id of the record that holds all of it.
//! Stored data does not depend on the limits here, so they may change.

use std::ops::Range;

use bytes::Bytes;

use crate::codec::{put_varint, take_varint};

pub const TAG: u8 = 0;

/// An edit rewrites a node of each level, and a lookup fetches one: small nodes favour the first, large
/// ones the second.
pub const MAX_BYTES: usize = 1536;
pub const MAX_ITEMS: u64 = 128;

pub const MAX_SHORT_ITEM_BYTES: usize = MAX_BYTES / 4;
const LONG_ITEM_START_BYTES: usize = 48;

/// A stored record of the tree.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub id: u64,
    pub bytes: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Item<B = Bytes> {
    /// All of the item, unless it is stored apart.
    pub(super) start: B,
    pub(super) apart: Option<Record>,
}

impl Item {
    pub fn new(bytes: Bytes) -> Self {
        Self { start: bytes, apart: None }
    }

    pub fn len(&self) -> usize {
        self.apart.map_or(self.start.len(), |record| record.bytes)
    }
}

pub struct Items<'a> {
    rest: &'a [u8],
}

impl<'a> Iterator for Items<'a> {
    type Item = Item<&'a [u8]>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let rest = &mut self.rest;
        let header = (!rest.is_empty()).then(|| take_varint(rest))?;
        let start = rest.split_off(..(header >> 1) as usize).expect("a whole item");
        let record = || Record { id: take_varint(rest), bytes: take_varint(rest) as usize };
        Some(Item { start, apart: (header & 1 == 1).then(record) })
    }
}

pub fn is_leaf(node: &[u8]) -> bool {
    node[0] == TAG
}

pub fn empty() -> Bytes {
    Bytes::from_static(&[TAG])
}

pub fn items(leaf: &[u8]) -> Items<'_> {
    Items { rest: &leaf[1..] }
}

/// Appends an item, to be put in a leaf. A long one is in the record `apart`.
pub fn encode_item(out: &mut Vec<u8>, item: &[u8], apart: Option<u64>) {
    let start = if apart.is_some() { &item[..LONG_ITEM_START_BYTES] } else { item };
    put_varint(out, (start.len() as u64) << 1 | u64::from(apart.is_some()));
    out.extend_from_slice(start);
    if let Some(id) = apart {
        put_varint(out, id);
        put_varint(out, item.len() as u64);
    }
}

/// The leaf with encoded items in place of those at `ranks`. Shows `free` the records that those had.
pub fn replace(leaf: &[u8], ranks: Range<u64>, new: &[u8], free: impl FnMut(Record)) -> Bytes {
    let mut items = items(leaf);
    items.by_ref().take(ranks.start as usize).count();
    let before = &leaf[..leaf.len() - items.rest.len()];
    let removed = items.by_ref().take((ranks.end - ranks.start) as usize);
    removed.filter_map(|item| item.apart).for_each(free);
    [before, new, items.rest].concat().into()
}

pub fn is_too_large(leaf: &[u8], count: u64) -> bool {
    leaf.len() > MAX_BYTES || count > MAX_ITEMS
}

pub fn is_too_small(leaf: &[u8], count: u64) -> bool {
    leaf.len() < MAX_BYTES / 4 && count < MAX_ITEMS / 4
}

/// Cuts a leaf that is too large into even parts, each with its number of items.
pub fn split(leaf: &[u8]) -> Vec<(Bytes, u64)> {
    // With this, weight bounds both bytes and items.
    const MIN_WEIGHT: usize = MAX_BYTES / MAX_ITEMS as usize;
    let sizes = || {
        let mut items = items(leaf);
        std::iter::from_fn(move || {
            let before = items.rest.len();
            items.next().map(|_| before - items.rest.len())
        })
    };
    let total: usize = sizes().map(|size| size.max(MIN_WEIGHT)).sum();
    // The last item of a part may pass this by a quarter of a leaf.
    let even_weight = total.div_ceil(total.div_ceil(MAX_BYTES * 2 / 3));
    let mut parts = Vec::new();
    let (mut start, mut end, mut count, mut weight) = (1, 1, 0, 0);
    for size in sizes() {
        end += size;
        count += 1;
        weight += size.max(MIN_WEIGHT);
        if weight >= even_weight * (parts.len() + 1) || end == leaf.len() {
            parts.push(([&[TAG], &leaf[start..end]].concat().into(), std::mem::take(&mut count)));
            start = end;
        }
    }
    parts
}
