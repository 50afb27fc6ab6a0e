//! Lists of records in the order that they were applied, which can be read by key.
//!
//! Adding a list costs the same however many records it has. They are indexed when they are first
//! looked for, which on a follower is usually never.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::Bound;

use bytes::Bytes;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::Mutex;
use roost_cache::WARMED_KEYS;
use roost_engine::{Direction, KeyRange};
use smallvec::SmallVec;

use super::records::{self, Record};

/// A smaller list is copied, or it would keep the whole message that it came in. So is a smaller
/// value that is read, which costs less than counting its readers.
const COPIED_LIST_BYTES: usize = 64 << 10;
const COPIED_VALUE_BYTES: usize = 1 << 10;

/// Indexing more than this is no brief work.
const BRIEF_INDEXING_BYTES: usize = 128 << 10;

const LINE_BYTES: usize = 64;

#[derive(Default)]
pub struct RecordLog {
    lists: Vec<Bytes>,
    size_bytes: usize,
    hasher: RandomState,
    /// Each has the last record of every key.
    by_hash: Mutex<Index<HashTable<Place>>>,
    by_key: Mutex<Index<BTreeMap<Bytes, Place>>>,
}

#[derive(Default)]
struct Index<T> {
    entries: T,
    /// How many of the lists it covers, and their size.
    lists: usize,
    size_bytes: usize,
}

/// Where a record starts. A list is smaller than a log entry, so these suffice.
#[derive(Clone, Copy)]
struct Place {
    list: u32,
    offset: u32,
    /// Of its key, so that an index grows without looking at any record.
    hash: u32,
}

impl RecordLog {
    /// `list` must be well formed. Unless it `is_alone` in its memory, it is copied.
    pub fn push(&mut self, list: &Bytes, is_alone: bool) {
        if !list.is_empty() {
            let is_small = list.len() < COPIED_LIST_BYTES;
            self.lists.push(if is_alone && !is_small {
                list.clone()
            } else {
                Bytes::copy_from_slice(list)
            });
            self.size_bytes += list.len();
            // While it is in the CPU's cache, if this log is being read.
            let mut index = self.by_hash.lock();
            if is_small && index.lists > 0 && index.lists + 1 == self.lists.len() {
                self.catch_up(&mut index, |table, key, place| _ = self.insert(table, key, place));
            }
        }
    }

    /// `Some(None)` if it is deleted.
    pub fn get(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let mut index = self.by_hash.lock();
        self.catch_up(&mut index, |table, key, place| _ = self.insert(table, key, place));
        let hash = self.hash(key);
        let place = *index.entries.find(spread(hash), |&it| self.is_of(it, key, hash))?;
        Some(self.value_at(place))
    }

    /// Has the CPU fetch these keys' records all at once, and removes the keys that it has found.
    pub fn warm(&self, keys: &mut Vec<Vec<u8>>) {
        let index = self.by_hash.lock();
        let find = |key: &Vec<u8>| {
            let hash = self.hash(key);
            index.entries.find(spread(hash), |it| it.hash == hash).copied()
        };
        let places = SmallVec::<[_; WARMED_KEYS]>::from_iter(keys.iter().map(find));
        for place in places.iter().flatten() {
            let record = &self.lists[place.list as usize][place.offset as usize..];
            record.iter().step_by(LINE_BYTES).take(3).for_each(|&it| _ = std::hint::black_box(it));
        }
        let mut places = places.iter();
        keys.retain(|_| places.next().is_some_and(Option::is_none));
    }

    pub fn range(
        &self,
        range: &KeyRange,
        direction: Direction,
    ) -> impl Iterator<Item = (Bytes, Option<Bytes>)> + use<'_> {
        let mut index = self.by_key.lock();
        self.catch_up(&mut index, |map, key, place| {
            map.insert(self.lists[place.list as usize].slice_ref(key), place);
        });
        let end = range.end.as_slice().max(&range.start);
        let within = (Bound::Included(&range.start[..]), Bound::Excluded(end));
        // Most ranges have no dirty record, and then nothing is copied.
        let mut found = index.entries.range::<[u8], _>(within).map(|(key, &at)| (key.clone(), at));
        let mut next = direction.next(&mut found);
        let last = direction.next(&mut found.rev()).map(|(key, _)| key);
        drop(index);
        std::iter::from_fn(move || {
            let (key, place) = next.take()?;
            if let Some(last) = last.as_ref().filter(|&last| *last != key) {
                let rest = match direction {
                    Direction::Forward => (Bound::Excluded(&key), Bound::Included(last)),
                    Direction::Backward => (Bound::Included(last), Bound::Excluded(&key)),
                };
                let index = self.by_key.lock();
                let mut rest = index.entries.range::<Bytes, _>(rest);
                next = direction.next(&mut rest).map(|(key, &place)| (key.clone(), place));
            }
            Some((key, self.value_at(place)))
        })
    }

    /// The last record of every key, sorted. It leaves out a key that was put and then deleted here, if
    /// `is_new` says that there can be none below.
    pub fn latest(&self, is_new: impl Fn(&[u8]) -> bool) -> Vec<Record<'_>> {
        // An index of its own, so that no reader waits for this.
        let mut index = Index::<HashTable<Place>>::default();
        self.catch_up(&mut index, |table, key, place| {
            if self.insert(table, key, place) && is_new(key) && self.record_at(place).1.is_none() {
                let is_same = |&it: &Place| self.is_of(it, key, place.hash);
                let _ = table.find_entry(spread(place.hash), is_same).map(|it| it.remove());
            }
        });
        let mut latest = Vec::from_iter(index.entries.into_iter().map(|at| self.record_at(at)));
        latest.sort_unstable_by_key(|&(key, _)| key);
        latest
    }

    /// Returns whether the key was there already.
    fn insert(&self, table: &mut HashTable<Place>, key: &[u8], place: Place) -> bool {
        let known = table.find_mut(spread(place.hash), |&it| self.is_of(it, key, place.hash));
        let is_known = known.map(|known| *known = place).is_some();
        if !is_known {
            table.insert_unique(spread(place.hash), place, |it| spread(it.hash));
        }
        is_known
    }

    fn catch_up<T>(&self, index: &mut Index<T>, mut add: impl FnMut(&mut T, &[u8], Place)) {
        if self.size_bytes - index.size_bytes > BRIEF_INDEXING_BYTES {
            roost_engine::interrupt_if_brief();
        }
        for (list, whole) in self.lists.iter().enumerate().skip(index.lists) {
            let mut rest = &whole[..];
            while !rest.is_empty() {
                let offset = (whole.len() - rest.len()) as u32;
                let (key, _) = records::next(&mut rest).expect("the list is well formed");
                add(
                    &mut index.entries,
                    key,
                    Place { list: list as u32, offset, hash: self.hash(key) },
                );
            }
        }
        index.lists = self.lists.len();
        index.size_bytes = self.size_bytes;
    }

    fn hash(&self, key: &[u8]) -> u32 {
        self.hasher.hash_one(key) as u32
    }

    fn is_of(&self, place: Place, key: &[u8], hash: u32) -> bool {
        place.hash == hash && self.record_at(place).0 == key
    }

    fn record_at(&self, Place { list, offset, .. }: Place) -> Record<'_> {
        let mut rest = &self.lists[list as usize][offset as usize..];
        records::next(&mut rest).expect("the list is well formed")
    }

    fn value_at(&self, place: Place) -> Option<Bytes> {
        self.record_at(place).1.map(|value| match value.len() {
            ..=COPIED_VALUE_BYTES => Bytes::copy_from_slice(value),
            _ => self.lists[place.list as usize].slice_ref(value),
        })
    }
}

/// The table takes its buckets from the low bits of a hash, and its tags from the high ones.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
