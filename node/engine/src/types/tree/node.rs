//! The nodes of a tree, and their layout. Numbers are varints.
//!
//! ```text
//! leaf            0  (2*length bytes | 2*length+1 first-bytes id whole-length)*
//! branch          1  (id count)*
//! sorted branch   2  (id count shared length bytes)*
//! ```
//! A leaf holds a long item's first bytes, and the id of the record that holds all of it. A branch
//! holds the number of items under each child. A sorted one adds a hint: `shared` bytes of the
//! hint before it, then its own.
//!
//! Invariant: a hint is a prefix of the first item under its child. Any length is correct, since a
//! search that a hint cannot settle looks at the item. So no branch grows with a long item.
//!
//! Of the limits below, only `MAX_HINT_BYTES` binds stored data: it may grow, but not shrink.

use std::cell::OnceCell;

use bytes::Bytes;
use smallvec::SmallVec;

use crate::codec::{Reader, put_bytes, put_varint, take_varint};

const LEAF: u8 = 0;
const BRANCH: u8 = 1;
const SORTED_BRANCH: u8 = 2;

/// An edit replicates a node of each level, and a lookup fetches one: small nodes favour the
/// first, large ones the second. A leaf weighs about as much as its bytes.
pub const MAX_WEIGHT: usize = 1536;
pub const MIN_WEIGHT: usize = MAX_WEIGHT / 4;
const MIN_ITEM_WEIGHT: usize = MAX_WEIGHT / 128;
const CHILD_WEIGHT: usize = MAX_WEIGHT / 48;

const MAX_SHORT_ITEM_BYTES: usize = MAX_WEIGHT / 4;
pub const LONG_ITEM_START_BYTES: usize = 48;

const MIN_HINT_BYTES: usize = 8;
const MAX_HINT_BYTES: usize = 128;

const SHORT_HINT_BYTES: usize = 24;

pub type Hint = SmallVec<[u8; SHORT_HINT_BYTES]>;

/// A stored record of the tree.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub id: u64,
    pub bytes: usize,
}

#[derive(Clone, Debug)]
pub struct Item {
    /// All of the item, unless it is stored apart.
    pub(super) start: Bytes,
    pub(super) apart: Option<Record>,
}

#[derive(Debug)]
pub enum Node {
    Leaf(Vec<Item>),
    /// Never empty, and neither is anything under it.
    Branch(Vec<Child>),
}

#[derive(Debug)]
pub struct Child {
    /// None until it is first written.
    pub id: Option<u64>,
    pub count: u64,
    pub hint: Hint,
    pub loaded: OnceCell<Box<Loaded>>,
}

#[derive(Debug)]
pub struct Loaded {
    pub node: Node,
    pub record: Option<Record>,
    /// If set, it is set on all the nodes above too.
    pub changed: bool,
}

impl Item {
    pub fn new(bytes: Bytes) -> Self {
        Self { start: bytes, apart: None }
    }

    pub fn len(&self) -> usize {
        self.apart.map_or(self.start.len(), |record| record.bytes)
    }

    /// Whether it is stored apart, or will be once it is saved.
    pub fn is_long(&self) -> bool {
        self.apart.is_some() || self.start.len() > MAX_SHORT_ITEM_BYTES
    }

    fn weight(&self) -> usize {
        let bytes = if self.is_long() { LONG_ITEM_START_BYTES + 8 } else { self.start.len() + 1 };
        bytes.max(MIN_ITEM_WEIGHT)
    }
}

impl Node {
    pub fn count(&self) -> u64 {
        match self {
            Self::Leaf(items) => items.len() as u64,
            Self::Branch(children) => children.iter().map(|child| child.count).sum(),
        }
    }

    pub fn weight(&self) -> usize {
        match self {
            Self::Leaf(items) => items.iter().map(Item::weight).sum(),
            Self::Branch(children) => children.len() * CHILD_WEIGHT,
        }
    }

    /// What it takes up once decoded, beyond its record.
    pub fn memory_bytes(&self) -> usize {
        match self {
            Self::Leaf(items) => size_of_val(&items[..]),
            Self::Branch(children) => size_of_val(&children[..]),
        }
    }

    /// What tells its first two items apart will most likely tell the first from other keys too.
    pub fn hint(&self) -> Hint {
        match self {
            Self::Leaf(items) => {
                let first = &items[0].start;
                let shared =
                    items.get(1).map_or(first.len(), |next| shared_len(first, &next.start));
                let length = (shared + 2).clamp(MIN_HINT_BYTES, MAX_HINT_BYTES);
                Hint::from_slice(&first[..length.min(first.len())])
            }
            Self::Branch(children) => children[0].hint.clone(),
        }
    }

    /// `next` must be the node to its right.
    pub fn append(&mut self, next: Self) {
        match (self, next) {
            (Self::Leaf(items), Self::Leaf(more)) => items.extend(more),
            (Self::Branch(children), Self::Branch(more)) => children.extend(more),
            _ => unreachable!("all leaves are at one depth"),
        }
    }

    /// Cuts a node that is too heavy into even parts. It keeps the first and returns the others.
    pub fn split(&mut self) -> Vec<Self> {
        let weight = self.weight();
        if weight <= MAX_WEIGHT {
            return Vec::new();
        }
        let mut second = match self {
            Self::Leaf(items) => {
                let mut sum = 0;
                let half = items.iter().take_while(|item| {
                    sum += item.weight();
                    sum <= weight / 2
                });
                Self::Leaf(split_off(items, half.count()))
            }
            Self::Branch(children) => Self::Branch(split_off(children, children.len() / 2)),
        };
        let (mut others, last) = (self.split(), second.split());
        others.push(second);
        others.extend(last);
        others
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.reserve(self.weight());
        match self {
            Self::Leaf(items) => encode_leaf(items, out),
            Self::Branch(children) => encode_branch(children, out),
        }
    }

    pub fn decode(mut reader: Reader) -> Self {
        match reader.byte() {
            LEAF => Self::Leaf(decode_leaf(reader)),
            tag => Self::Branch(decode_branch(&reader.0, tag == SORTED_BRANCH)),
        }
    }
}

/// The child that holds `rank`, and the number of items before that child.
pub fn locate(children: &[Child], rank: u64) -> (usize, u64) {
    let (mut index, mut before) = (0, 0);
    while before + children[index].count <= rank {
        before += children[index].count;
        index += 1;
    }
    (index, before)
}

/// Gives back the spare room too, or halving a huge node would hold many times its memory.
fn split_off<T>(parts: &mut Vec<T>, at: usize) -> Vec<T> {
    let second = parts.split_off(at);
    parts.shrink_to_fit();
    second
}

fn shared_len(first: &[u8], second: &[u8]) -> usize {
    first.iter().zip(second).take(MAX_HINT_BYTES).take_while(|(a, b)| a == b).count()
}

fn encode_leaf(items: &[Item], out: &mut Vec<u8>) {
    out.push(LEAF);
    for Item { start, apart } in items {
        put_varint(out, (start.len() as u64) << 1 | u64::from(apart.is_some()));
        out.extend_from_slice(start);
        if let Some(record) = apart {
            put_varint(out, record.id);
            put_varint(out, record.bytes as u64);
        }
    }
}

fn decode_leaf(mut reader: Reader) -> Vec<Item> {
    let mut items = Vec::with_capacity(reader.0.len() / (2 * MIN_ITEM_WEIGHT) + 1);
    while !reader.is_empty() {
        let header = reader.varint();
        let start = reader.0.split_to((header >> 1) as usize);
        let record = || Record { id: reader.varint(), bytes: reader.varint() as usize };
        items.push(Item { start, apart: (header & 1 == 1).then(record) });
    }
    items
}

fn encode_branch(children: &[Child], out: &mut Vec<u8>) {
    let sorted = children.iter().any(|child| !child.hint.is_empty());
    out.push(if sorted { SORTED_BRANCH } else { BRANCH });
    let mut previous = &[][..];
    for child in children {
        put_varint(out, child.id.expect("children are written before their parent"));
        put_varint(out, child.count);
        if sorted {
            let shared = shared_len(previous, &child.hint);
            put_varint(out, shared as u64);
            put_bytes(out, &child.hint[shared..]);
            previous = &child.hint;
        }
    }
}

fn decode_branch(mut rest: &[u8], sorted: bool) -> Vec<Child> {
    let mut children = Vec::with_capacity(MAX_WEIGHT / CHILD_WEIGHT + 1);
    let (mut hint, mut hint_bytes) = ([0; MAX_HINT_BYTES], 0);
    while !rest.is_empty() {
        let (id, count) = (Some(take_varint(&mut rest)), take_varint(&mut rest));
        if sorted {
            let (shared, own) = (take_varint(&mut rest) as usize, take_varint(&mut rest) as usize);
            hint_bytes = shared + own;
            hint[shared..hint_bytes].copy_from_slice(rest.split_off(..own).expect("a whole hint"));
        }
        let hint = match hint.first_chunk().filter(|_| hint_bytes <= SHORT_HINT_BYTES) {
            Some(&short) => Hint::from_buf_and_len(short, hint_bytes),
            None => Hint::from_slice(&hint[..hint_bytes]),
        };
        children.push(Child { id, count, hint, loaded: OnceCell::new() });
    }
    children
}
