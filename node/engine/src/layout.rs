//! Where each record lives. Numbers are big-endian.
//!
//! ```text
//! keyspace:4 'k' slot:2    hash:4       name     a key's value
//! keyspace:4 'b' slot:2    generation:8 suffix   a record of a large value's body
//! keyspace:4 'x' stripe:2  deadline:8   name     the expiry index
//! keyspace:4 'g' slot:2    generation:8          a retired body, waiting to be collected
//! ```
//!
//! Invariant: a slot follows the area in every key, so a partition is four ranges per keyspace.
//! So the two sides of a split may hand out the same keyspaces and generations, and never meet.

use bytes::Bytes;
use roost_redis::slot::{STRIPE, Slot, SlotRange};
use smallvec::SmallVec;

/// The keys `start..end`. It is empty unless `start < end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyRange {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

impl KeyRange {
    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && *key < *self.end
    }

    /// Every key that starts with `prefix`, which must hold a byte other than 0xff.
    pub fn with_prefix(prefix: &[u8]) -> Self {
        let last = prefix.iter().rposition(|&byte| byte != 0xff).expect("a bounded prefix");
        let mut end = prefix[..=last].to_vec();
        end[last] += 1;
        Self { start: prefix.to_vec(), end }
    }
}

/// The place that a table's records currently occupy. FLUSHDB abandons it, and it is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Keyspace(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Area {
    Bodies = b'b',
    Garbage = b'g',
    Keys = b'k',
    Deadlines = b'x',
}

/// Most need no allocation.
pub type RecordKey = SmallVec<[u8; 64]>;

/// The length of `keyspace area slot`.
const PREFIX_BYTES: usize = 7;

/// The length of everything before a body record's suffix or an indexed deadline's name.
pub const NUMBERED_PREFIX_BYTES: usize = PREFIX_BYTES + 8;

/// Orders the keys of a slot, and the members of a large sorted set. Stored data depends on it.
pub fn hash(name: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(name)
}

/// The first slot of the stripe that holds `name`.
pub fn stripe_of(name: &[u8]) -> Slot {
    Slot(Slot::of(name).0 / STRIPE * STRIPE)
}

impl Keyspace {
    /// No table ever gets this one. Its records, such as scripts, are the partition's own: the node
    /// keeps them with the partition's state, and they have no area or slot.
    pub const PARTITION: Self = Self(u32::MAX);

    /// The keyspace of any record key.
    pub fn of(key: &[u8]) -> Self {
        Self(u32::from_be_bytes(field(key, 0)))
    }

    /// Sorts at or before every record of this keyspace, and after all earlier keyspaces.
    pub fn first_key(self) -> Vec<u8> {
        self.0.to_be_bytes().to_vec()
    }

    #[inline]
    pub(crate) fn key(self, area: Area, slot: u16, number: &[u8], rest: &[u8]) -> RecordKey {
        let mut start = [0; 64];
        start[..4].copy_from_slice(&self.0.to_be_bytes());
        start[4] = area as u8;
        start[5..PREFIX_BYTES].copy_from_slice(&slot.to_be_bytes());
        start[PREFIX_BYTES..][..number.len()].copy_from_slice(number);
        let mut key = RecordKey::from_buf_and_len(start, PREFIX_BYTES + number.len());
        key.extend_from_slice(rest);
        key
    }

    pub fn value_key(self, name: &[u8]) -> RecordKey {
        self.key(Area::Keys, Slot::of(name).0, &(hash(name) as u32).to_be_bytes(), name)
    }

    /// Whether `key`, which is some value's, is that of `name` here.
    pub(crate) fn is_value_key(self, key: &[u8], name: &[u8]) -> bool {
        Self::of(key) == self && key[PREFIX_BYTES + 4..] == *name
    }

    /// Sorts just before the keys at a SCAN position (see [`split_value_key`]).
    pub fn position_key(self, position: u64) -> Vec<u8> {
        let slot = u16::try_from(position >> 32).unwrap_or(u16::MAX);
        self.key(Area::Keys, slot, &(position as u32).to_be_bytes(), &[]).to_vec()
    }

    /// A key in one of the areas that sort by a generation or a deadline.
    pub fn numbered_key(self, area: Area, slot: Slot, number: u64, rest: &[u8]) -> Vec<u8> {
        self.key(area, slot.0, &number.to_be_bytes(), rest).into_vec()
    }

    pub fn area(self, area: Area, slots: SlotRange) -> KeyRange {
        KeyRange {
            start: self.key(area, slots.start, &[], &[]).to_vec(),
            end: self.key(area, slots.end, &[], &[]).to_vec(),
        }
    }

    /// A stripe of the expiry index, from a deadline and a name on.
    pub fn deadlines_from(self, stripe: Slot, deadline_ms: u64, name: &[u8]) -> KeyRange {
        KeyRange {
            start: self.numbered_key(Area::Deadlines, stripe, deadline_ms, name),
            end: self.key(Area::Deadlines, stripe.0 + STRIPE, &[], &[]).to_vec(),
        }
    }

    /// All that `slots` hold here, in key order.
    pub fn ranges(self, slots: SlotRange) -> Vec<KeyRange> {
        if slots == SlotRange::ALL {
            return vec![KeyRange::with_prefix(&self.first_key())];
        }
        let areas = [Area::Bodies, Area::Garbage, Area::Keys, Area::Deadlines];
        areas.map(|area| self.area(area, slots)).into()
    }
}

/// A key's SCAN position (slot and hash: 46 bits) and its name.
pub fn split_value_key(key: &Bytes) -> (u64, Bytes) {
    (position_in(key), key.slice_ref(name_in(key)))
}

pub(crate) fn position_in(value_key: &[u8]) -> u64 {
    let hash = u32::from_be_bytes(field(value_key, PREFIX_BYTES));
    u64::from(slot_in(value_key).0) << 32 | u64::from(hash)
}

pub(crate) fn name_in(value_key: &[u8]) -> &[u8] {
    &value_key[PREFIX_BYTES + 4..]
}

/// Undoes [`Keyspace::numbered_key`].
pub fn split_numbered_key(key: &Bytes) -> (Slot, u64, Bytes) {
    let number = u64::from_be_bytes(field(key, PREFIX_BYTES));
    (slot_in(key), number, key.slice(NUMBERED_PREFIX_BYTES..))
}

pub fn slot_in(key: &[u8]) -> Slot {
    Slot(u16::from_be_bytes(field(key, PREFIX_BYTES - 2)))
}

fn field<const N: usize>(key: &[u8], at: usize) -> [u8; N] {
    *key[at..].first_chunk().expect("a whole record key")
}
