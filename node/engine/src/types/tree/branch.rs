//! The branches of a tree. They are searched as they are stored. Numbers are varints.
//!
//! ```text
//! branch          1  (id count)*
//! sorted branch   2  (id count shared length bytes)*
//! ```
//! A branch holds the number of items under each child. A sorted one adds a hint: `shared` bytes of
//! the hint before it, then its own.
//!
//! Invariant: a hint is a prefix of the first item under its child. Any length is correct, since a
//! search that a hint cannot settle looks at the item. So no branch grows with a long item.
//!
//! Invariant: a branch is never empty, and neither is anything under it.

use std::cmp::Ordering;

use bytes::Bytes;
use smallvec::SmallVec;

use super::leaf;
use crate::codec::{Varint, put_bytes, put_varint, take_bytes, take_varint};

const PLAIN: u8 = 1;
const SORTED: u8 = 2;

pub const MAX_CHILDREN: usize = 48;
pub const MIN_CHILDREN: usize = MAX_CHILDREN / 4;

const MIN_HINT_BYTES: usize = 8;
const MAX_HINT_BYTES: usize = 128;

pub type Hint = SmallVec<[u8; 24]>;

/// A child, taken out of its branch.
#[derive(Debug)]
pub struct Child {
    pub id: u64,
    pub count: u64,
    pub hint: Hint,
}

/// A child, where it is in its branch.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: u64,
    pub count: u64,
    pub index: usize,
    /// The items under the children before it.
    pub before: u64,
    /// The rest of the branch from its count on.
    from_count: &'a [u8],
    shared: usize,
    own: &'a [u8],
}

impl Entry<'_> {
    pub fn has_hint(&self) -> bool {
        self.shared + self.own.len() > 0
    }
}

#[inline]
pub fn entries(branch: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    let is_sorted = branch[0] == SORTED;
    let mut rest = &branch[1..];
    let (mut index, mut before) = (0, 0);
    std::iter::from_fn(move || {
        let id = (!rest.is_empty()).then(|| take_varint(&mut rest))?;
        let from_count = rest;
        let count = take_varint(&mut rest);
        let shared = if is_sorted { take_varint(&mut rest) as usize } else { 0 };
        let own = if is_sorted { take_bytes(&mut rest) } else { &[] };
        let entry = Entry { id, count, index, before, from_count, shared, own };
        index += 1;
        before += count;
        Some(entry)
    })
}

/// The child that holds `rank`.
pub fn locate(branch: &[u8], rank: u64) -> Entry<'_> {
    entries(branch).find(|it| rank < it.before + it.count).expect("the rank is in the branch")
}

/// The last child whose first item sorts before `key`, or else the first. The first `skip` bytes of
/// items are ignored. `precedes` looks at the first item under a child whose hint cannot tell.
pub fn search<'a>(
    branch: &'a [u8],
    skip: usize,
    key: &[u8],
    precedes: impl Fn(u64) -> bool,
) -> Entry<'a> {
    let mut found = None;
    let mut undecided = SmallVec::<[Entry; 4]>::new();
    // Where the last hint fell below the key. One that shares that byte is below it too.
    let mut lower_at = None;
    for entry in entries(branch) {
        if lower_at.is_none_or(|at| at >= entry.shared) {
            let verdict = compare(&entry, skip, key);
            lower_at = verdict.and_then(|(order, at)| order.is_lt().then_some(at));
            if verdict.is_some() && lower_at.is_none() {
                found.get_or_insert(entry);
                break;
            }
        }
        if lower_at.is_some() || entry.index == 0 {
            found = Some(entry);
            undecided.clear();
        } else {
            undecided.push(entry);
        }
    }
    match undecided.partition_point(|entry| precedes(entry.id)) {
        0 => found.expect("a branch has a child"),
        count => undecided[count - 1],
    }
}

/// How the items that start with a hint compare with `key`, and the byte that settles it. The hint's
/// shared bytes must agree with the key.
#[inline]
fn compare(entry: &Entry, skip: usize, key: &[u8]) -> Option<(Ordering, usize)> {
    let length = entry.shared + entry.own.len();
    for at in entry.shared.max(skip)..length {
        match key.get(at - skip).map(|byte| entry.own[at - entry.shared].cmp(byte)) {
            Some(Ordering::Equal) => {}
            order => return Some((order.unwrap_or(Ordering::Greater), at)),
        }
    }
    (length.saturating_sub(skip) >= key.len()).then_some((Ordering::Equal, length))
}

/// The branch with another count for one of its children.
pub fn with_count(branch: &[u8], entry: &Entry, count: u64) -> Bytes {
    let before = &branch[..branch.len() - entry.from_count.len()];
    let after = &entry.from_count[Varint::new(entry.count).len()..];
    [before, &Varint::new(count), after].concat().into()
}

pub fn decode(branch: &[u8]) -> Vec<Child> {
    let mut children = Vec::with_capacity(MAX_CHILDREN + 1);
    let mut hint = Hint::new();
    for Entry { id, count, shared, own, .. } in entries(branch) {
        hint.truncate(shared);
        hint.extend_from_slice(own);
        children.push(Child { id, count, hint: Hint::from_slice(&hint) });
    }
    children
}

pub fn encode(children: &[Child]) -> Bytes {
    let is_sorted = children.iter().any(|child| !child.hint.is_empty());
    let mut out = Vec::with_capacity(1 + children.len() * 16);
    out.push(if is_sorted { SORTED } else { PLAIN });
    let mut previous = &[][..];
    for child in children {
        put_varint(&mut out, child.id);
        put_varint(&mut out, child.count);
        if is_sorted {
            let shared = shared_len(previous, &child.hint);
            put_varint(&mut out, shared as u64);
            put_bytes(&mut out, &child.hint[shared..]);
            previous = &child.hint;
        }
    }
    out.into()
}

/// Cuts a branch that is too large into even parts, each with its number of items.
pub fn split(branch: &[u8]) -> Vec<(Bytes, u64)> {
    let children = decode(branch);
    let parts = children.len().div_ceil(MAX_CHILDREN * 3 / 4);
    let part = |nth| &children[children.len() * nth / parts..children.len() * (nth + 1) / parts];
    (0..parts).map(part).map(|it| (encode(it), it.iter().map(|child| child.count).sum())).collect()
}

/// A prefix that tells a leaf's first two items apart most likely settles other searches too.
pub fn hint_for(node: &[u8]) -> Hint {
    if !leaf::is_leaf(node) {
        return Hint::from_slice(entries(node).next().expect("a branch has a child").own);
    }
    let mut items = leaf::items(node);
    let first = items.next().expect("a child has an item").start;
    let shared = items.next().map_or(first.len(), |next| shared_len(first, next.start));
    let length = (shared + 2).clamp(MIN_HINT_BYTES, MAX_HINT_BYTES);
    Hint::from_slice(&first[..length.min(first.len())])
}

fn shared_len(first: &[u8], second: &[u8]) -> usize {
    first.iter().zip(second).take(MAX_HINT_BYTES).take_while(|(a, b)| a == b).count()
}
