//! Writes that lie over stored records: those of a command, of a proposal, or of a checkpoint.
//!
//! All records share one buffer, so a small write allocates nothing:
//!
//! ```text
//! key_length:4 slot:4 room:2 state:2 key value
//! ```
//! A key has one record, which never moves. Its `room` is the space for its value. A value that
//! does not fit goes to `slots`, at the index `slot`.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::Bound;
use std::sync::{LazyLock, OnceLock};

use bytes::Bytes;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::KeyRange;

const HEADER_BYTES: usize = 12;

/// A longer value is worth an allocation, which its readers can share.
const MAX_ROOM_BYTES: usize = 256;

/// A value's room is a multiple of this, so that a counter can gain a digit in place.
const ROOM_STEP_BYTES: usize = 4;

const FIRST_BUFFER_BYTES: usize = 320;

/// This many are searched faster without an index.
const UNINDEXED_RECORDS: usize = 4;

/// Sorting more than this interrupts brief work.
const BRIEF_SORT_RECORDS: usize = 2048;

/// What each index takes for a record, about.
const HASHED_BYTES: usize = 16;
const SORTED_BYTES: usize = 80;

/// Any state below these is the length of the value in its room.
const IN_SLOT: u16 = u16::MAX - 2;
const DELETED: u16 = u16::MAX - 1;
const PUT_AND_DELETED: u16 = u16::MAX;

const NO_SLOT: u32 = u32::MAX;

/// Clients choose the keys, so the seed is secret.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// A key with its value, or with none if it is deleted.
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);

#[derive(Debug, Default)]
pub struct Changes {
    /// Smaller than 4 GiB, by the limits on commands, proposals and dirty records.
    buffer: Vec<u8>,
    slots: Vec<Bytes>,
    slot_bytes: usize,
    len: usize,
    /// Empty up to [`UNINDEXED_RECORDS`], and complete beyond that.
    by_hash: HashTable<Place>,
    /// Built when a range is first read, and kept current from then on.
    by_key: OnceLock<BTreeMap<Box<[u8]>, u32>>,
    /// Deleted after the records are written. Nothing refers to these ranges or ever will again,
    /// so views need not hide them.
    pub dropped: Vec<KeyRange>,
    /// Counts a record again each time it is overwritten.
    pub written_bytes: usize,
}

#[derive(Clone, Copy, Debug)]
struct Place {
    offset: u32,
    /// Kept here so that the index can grow without reading any record.
    hash: u32,
}

#[derive(Clone, Copy)]
struct Header {
    key_length: u32,
    slot: u32,
    room: u16,
    state: u16,
}

enum NewValue<'a> {
    Deleted,
    Parts(&'a [&'a [u8]], usize),
    Shared(Bytes),
}

impl Changes {
    /// What a record counts for beyond its bytes, in prices and limits.
    pub const RECORD_OVERHEAD_BYTES: usize = 64;

    pub fn is_empty(&self) -> bool {
        self.len == 0 && self.dropped.is_empty()
    }

    /// How many keys it writes or deletes.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory_bytes(&self) -> usize {
        let index_bytes = HASHED_BYTES + self.by_key.get().map_or(0, |_| SORTED_BYTES);
        self.buffer.len() + size_of_val(&self.slots[..]) + self.slot_bytes + self.len * index_bytes
    }

    /// `None` deletes. A long value is kept as it is, with all the memory that it is a part of.
    pub fn set(&mut self, key: &[u8], value: Option<Bytes>) {
        match value {
            Some(value) if value.len() <= MAX_ROOM_BYTES => self.put(key, &[&value]),
            Some(value) => self.write(key, NewValue::Shared(value)),
            None => self.write(key, NewValue::Deleted),
        }
    }

    /// Stores a copy of `parts`, joined.
    pub fn put(&mut self, key: &[u8], parts: &[&[u8]]) {
        self.write(key, NewValue::Parts(parts, parts.iter().map(|part| part.len()).sum()));
    }

    /// `Some(None)` if it is deleted here.
    pub fn get(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let offset = self.find(key)?;
        let header = self.header(offset);
        Some(match header.state {
            IN_SLOT => Some(self.slots[header.slot as usize].clone()),
            _ => self.change(offset).1.map(Bytes::copy_from_slice),
        })
    }

    /// In the order in which the keys were first written.
    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        self.offsets().map(|offset| self.change(offset))
    }

    /// Leaves out a key that was put and then deleted here, if `is_new` says that there can be none below.
    pub fn sorted(&self, is_new: impl Fn(&[u8]) -> bool) -> Vec<Change<'_>> {
        let is_needed = |&offset: &usize| {
            self.header(offset).state != PUT_AND_DELETED || !is_new(self.key(offset))
        };
        let mut changes = Vec::with_capacity(self.len);
        changes.extend(self.offsets().filter(is_needed).map(|offset| self.change(offset)));
        changes.sort_unstable_by_key(|&(key, _)| key);
        changes
    }

    pub fn within<'a>(
        &'a self,
        range: &KeyRange,
    ) -> impl DoubleEndedIterator<Item = Change<'a>> + use<'a> {
        let end = range.end.as_slice().max(&range.start);
        let bounds = (Bound::Included(&range.start[..]), Bound::Excluded(end));
        let index = (self.len > 0).then(|| self.index_by_key().range::<[u8], _>(bounds));
        index.into_iter().flatten().map(|(_, &offset)| self.change(offset as usize))
    }

    pub fn absorb(&mut self, mut later: Self) {
        let written_bytes = self.written_bytes + later.written_bytes;
        if self.is_empty() {
            *self = later;
        } else {
            self.reserve(later.len);
            let mut slots = std::mem::take(&mut later.slots);
            for offset in later.offsets() {
                let header = later.header(offset);
                let key = later.key(offset);
                match header.state {
                    IN_SLOT => {
                        self.set(key, Some(std::mem::take(&mut slots[header.slot as usize])))
                    }
                    DELETED | PUT_AND_DELETED => self.set(key, None),
                    _ => self.put(key, later.change(offset).1.as_slice()),
                }
            }
            self.dropped.append(&mut later.dropped);
        }
        self.written_bytes = written_bytes;
    }

    /// Makes room in the index for more records.
    pub fn reserve(&mut self, records: usize) {
        if self.len + records > UNINDEXED_RECORDS {
            self.by_hash.reserve(records, |place| spread(place.hash));
        }
    }

    /// Prefetches these keys' records into the CPU's cache, and flags each key that may be here.
    pub fn warm(&self, keys: &[impl AsRef<[u8]>], is_found: &mut [bool]) {
        const LINE_BYTES: usize = 64;
        let find = |key: &[u8]| {
            let hash = hash(key);
            self.by_hash.find(spread(hash), |place| place.hash == hash).copied()
        };
        let places = keys.iter().map(|key| find(key.as_ref()));
        let places = smallvec::SmallVec::<[_; 16]>::from_iter(places);
        for (place, is_found) in places.into_iter().zip(is_found) {
            let record = place.map_or(&[][..], |place| &self.buffer[place.offset as usize..]);
            record.iter().step_by(LINE_BYTES).take(3).for_each(|&it| _ = std::hint::black_box(it));
            *is_found |= place.is_some();
        }
    }

    fn write(&mut self, key: &[u8], value: NewValue) {
        let value_bytes = match &value {
            NewValue::Deleted => 0,
            NewValue::Parts(_, length) => *length,
            NewValue::Shared(value) => value.len(),
        };
        self.written_bytes += key.len() + value_bytes + Self::RECORD_OVERHEAD_BYTES;
        let room = if value_bytes <= MAX_ROOM_BYTES { value_bytes } else { 0 };
        let offset = self.find(key).unwrap_or_else(|| self.append(key, room));

        let mut header = self.header(offset);
        if header.state == IN_SLOT {
            self.slot_bytes -= std::mem::take(&mut self.slots[header.slot as usize]).len();
        }
        header.state = match value {
            NewValue::Deleted if header.state == DELETED => DELETED,
            NewValue::Deleted => PUT_AND_DELETED,
            NewValue::Parts(parts, length) if length <= header.room.into() => {
                let mut at = offset + HEADER_BYTES + key.len();
                for part in parts.iter().filter(|part| !part.is_empty()) {
                    self.buffer[at..][..part.len()].copy_from_slice(part);
                    at += part.len();
                }
                length as u16
            }
            NewValue::Parts(parts, _) => self.fill_slot(&mut header, parts.concat().into()),
            NewValue::Shared(value) => self.fill_slot(&mut header, value),
        };
        self.buffer[offset..][..HEADER_BYTES].copy_from_slice(&header.encode());
    }

    fn fill_slot(&mut self, header: &mut Header, value: Bytes) -> u16 {
        self.slot_bytes += value.len();
        if header.slot == NO_SLOT {
            header.slot = self.slots.len() as u32;
            self.slots.push(value);
        } else {
            self.slots[header.slot as usize] = value;
        }
        IN_SLOT
    }

    /// Adds the record of a new key, as deleted, and returns its offset.
    fn append(&mut self, key: &[u8], room: usize) -> usize {
        let room = room.next_multiple_of(ROOM_STEP_BYTES);
        let offset = self.buffer.len();
        let end = offset + HEADER_BYTES + key.len() + room;
        assert!(u32::try_from(end).is_ok(), "offsets fit in 32 bits");
        let key_length = key.len() as u32;
        let header = Header { key_length, slot: NO_SLOT, room: room as u16, state: DELETED };
        self.buffer.reserve(end.max(FIRST_BUFFER_BYTES) - offset);
        self.buffer.extend_from_slice(&header.encode());
        self.buffer.extend_from_slice(key);
        self.buffer.resize(end, 0);
        self.len += 1;

        let mut unindexed = offset;
        if self.len == UNINDEXED_RECORDS + 1 {
            unindexed = 0;
            self.by_hash.reserve(4 * self.len, |place| spread(place.hash));
        }
        while self.len > UNINDEXED_RECORDS && unindexed < end {
            let place = Place { offset: unindexed as u32, hash: hash(self.key(unindexed)) };
            self.by_hash.insert_unique(spread(place.hash), place, |place| spread(place.hash));
            unindexed += self.header(unindexed).record_bytes();
        }
        if let Some(by_key) = self.by_key.get_mut() {
            by_key.insert(key.into(), offset as u32);
        }
        offset
    }

    fn find(&self, key: &[u8]) -> Option<usize> {
        if self.len <= UNINDEXED_RECORDS {
            return self.offsets().find(|&offset| self.key(offset) == key);
        }
        let hash = hash(key);
        let is_its = |place: &Place| place.hash == hash && self.key(place.offset as usize) == key;
        self.by_hash.find(spread(hash), is_its).map(|place| place.offset as usize)
    }

    fn index_by_key(&self) -> &BTreeMap<Box<[u8]>, u32> {
        if self.by_key.get().is_none() && self.len > BRIEF_SORT_RECORDS {
            crate::interrupt_if_brief();
        }
        let entry = |offset| (self.key(offset).into(), offset as u32);
        self.by_key.get_or_init(|| self.offsets().map(entry).collect())
    }

    fn offsets(&self) -> impl Iterator<Item = usize> {
        let mut next = 0;
        (0..self.len).map(move |_| {
            let offset = next;
            next += self.header(offset).record_bytes();
            offset
        })
    }

    #[inline]
    fn header(&self, offset: usize) -> Header {
        Header::decode(self.buffer[offset..].first_chunk().expect("a whole record"))
    }

    #[inline]
    fn key(&self, offset: usize) -> &[u8] {
        &self.buffer[offset + HEADER_BYTES..][..self.header(offset).key_length as usize]
    }

    #[inline]
    fn change(&self, offset: usize) -> Change<'_> {
        let header = self.header(offset);
        let (key, room) = self.buffer[offset + HEADER_BYTES..].split_at(header.key_length as usize);
        match header.state {
            DELETED | PUT_AND_DELETED => (key, None),
            IN_SLOT => (key, Some(&self.slots[header.slot as usize])),
            length => (key, Some(&room[..length.into()])),
        }
    }
}

impl Header {
    #[inline]
    fn decode(&[k0, k1, k2, k3, s0, s1, s2, s3, r0, r1, t0, t1]: &[u8; HEADER_BYTES]) -> Self {
        Self {
            key_length: u32::from_le_bytes([k0, k1, k2, k3]),
            slot: u32::from_le_bytes([s0, s1, s2, s3]),
            room: u16::from_le_bytes([r0, r1]),
            state: u16::from_le_bytes([t0, t1]),
        }
    }

    #[inline]
    fn encode(self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        bytes[..4].copy_from_slice(&self.key_length.to_le_bytes());
        bytes[4..8].copy_from_slice(&self.slot.to_le_bytes());
        bytes[8..10].copy_from_slice(&self.room.to_le_bytes());
        bytes[10..].copy_from_slice(&self.state.to_le_bytes());
        bytes
    }

    fn record_bytes(self) -> usize {
        HEADER_BYTES + self.key_length as usize + usize::from(self.room)
    }
}

#[inline]
fn hash(key: &[u8]) -> u32 {
    HASHER.hash_one(key) as u32
}

/// The table takes its buckets from the low bits of a hash, and its tags from the high ones.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_of_any_size_agree_with_a_map_when_they_are_read_sorted_or_absorbed() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let keys = rng.u8(1..40);
            let mut changes = Changes::default();
            let mut model = BTreeMap::new();
            for _ in 0..30 {
                let mut later = Changes::default();
                for _ in 0..rng.usize(..8) {
                    let key = vec![rng.u8(..keys); 2];
                    let length = rng.choice([0, 1, 4, 5, 256, 257, 900]).unwrap();
                    let value = (rng.u8(..4) > 0).then(|| vec![rng.u8(..); length]);
                    later.set(&key, value.clone().map(Bytes::from));
                    model.insert(key, value);
                }
                changes.absorb(later);

                let expected = || model.iter().map(|(key, value)| (&key[..], value.as_deref()));
                assert_eq!(changes.sorted(|_| false), Vec::from_iter(expected()), "seed {seed}");
                let start = vec![rng.u8(..keys); 2];
                let value = model.get(&start).cloned();
                assert_eq!(changes.get(&start), value.map(|it| it.map(Bytes::from)), "seed {seed}");
                if rng.u8(..10) == 0 {
                    let within = changes.within(&KeyRange { start: start.clone(), end: vec![99] });
                    assert!(within.eq(expected().filter(|it| *it.0 >= *start)), "seed {seed}");
                }
            }
        }
    }

    #[test]
    fn a_key_that_is_overwritten_takes_no_more_memory() {
        let mut changes = Changes::default();
        let mut sizes = (0..1000).map(|round| {
            changes.set(b"key", Some(vec![0; round].into()));
            changes.set(b"key", None);
            changes.memory_bytes()
        });
        assert_eq!(sizes.nth(1), sizes.last());
    }
}
