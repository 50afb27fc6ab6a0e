//! Ordered records, and unapplied writes laid over them.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::Instant;

use bytes::Bytes;

use crate::filter::Filter;

/// Fewer are searched as fast without one.
const MIN_FILTERED_RECORDS: usize = 16;

const DELETES_PER_CLOCK_READ: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// Takes from the end of `items` that this direction starts at.
    pub fn next<T>(self, items: &mut impl DoubleEndedIterator<Item = T>) -> Option<T> {
        match self {
            Self::Forward => items.next(),
            Self::Backward => items.next_back(),
        }
    }
}

/// The keys `start..end`. It is empty unless `start < end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyRange {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

impl KeyRange {
    /// Every key that starts with `prefix`, which must hold a byte other than 0xff.
    pub fn with_prefix(prefix: &[u8]) -> Self {
        let last = prefix.iter().rposition(|&byte| byte != 0xff).expect("a bounded prefix");
        let mut end = prefix[..=last].to_vec();
        end[last] += 1;
        Self { start: prefix.to_vec(), end }
    }
}

/// Keys with their values, fetched as they are asked for.
pub type Records<'a> = Box<dyn Iterator<Item = (Bytes, Bytes)> + 'a>;

/// Reads cannot fail: a store that cannot be read stops the process.
pub trait View {
    fn get(&self, key: &[u8]) -> Option<Bytes>;

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_>;
}

#[derive(Debug, Default)]
pub struct Changes {
    /// `None` deletes.
    records: BTreeMap<Bytes, Option<Bytes>>,
    /// A read passes several layers, and most do not have its key.
    filter: Option<Filter>,
    /// Deleted after `records` are written. Nothing refers to these ranges or ever will again,
    /// so views need not hide them.
    pub dropped: Vec<KeyRange>,
    /// Counts a record again each time it is overwritten.
    pub written_bytes: usize,
}

impl Changes {
    /// What a record costs in memory beyond its bytes.
    pub const RECORD_OVERHEAD_BYTES: usize = 64;

    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.dropped.is_empty()
    }

    pub fn set(&mut self, key: Bytes, value: Option<Bytes>) {
        let value_bytes = value.as_ref().map_or(0, Bytes::len);
        self.written_bytes += key.len() + value_bytes + Self::RECORD_OVERHEAD_BYTES;
        self.insert(key, value);
    }

    pub fn records(&self) -> &BTreeMap<Bytes, Option<Bytes>> {
        &self.records
    }

    /// `Some(None)` if it is deleted here.
    pub fn get(&self, key: &[u8]) -> Option<&Option<Bytes>> {
        self.filter.as_ref().is_none_or(|it| it.may_have(key)).then(|| self.records.get(key))?
    }

    fn insert(&mut self, key: Bytes, value: Option<Bytes>) {
        if self.filter.is_none() && self.records.len() >= MIN_FILTERED_RECORDS {
            self.filter = Some(Filter::of(self.records.keys().map(|key| &key[..])));
        }
        self.filter.iter_mut().for_each(|filter| filter.add(&key));
        self.records.insert(key, value);
    }

    pub fn absorb(&mut self, later: Self) {
        later.records.into_iter().for_each(|(key, value)| self.insert(key, value));
        self.dropped.extend(later.dropped);
        self.written_bytes += later.written_bytes;
    }

    /// `below` is the same range of what these changes lie on.
    pub fn lay_over<'a>(
        &'a self,
        below: Records<'a>,
        range: &KeyRange,
        direction: Direction,
    ) -> Records<'a> {
        let mut changed = self.within(range);
        let next = move || direction.next(&mut changed).map(|(key, it)| (key.clone(), it.clone()));
        overlay(std::iter::from_fn(next), below, direction)
    }

    pub fn within<'a>(
        &'a self,
        range: &KeyRange,
    ) -> impl DoubleEndedIterator<Item = (&'a Bytes, &'a Option<Bytes>)> + use<'a> {
        let end = range.end.as_slice().max(&range.start);
        self.records.range::<[u8], _>((Bound::Included(&range.start[..]), Bound::Excluded(end)))
    }
}

/// `below` as it will be once `changes` are applied.
#[derive(Clone, Copy)]
pub struct Layered<'a> {
    pub changes: &'a Changes,
    pub below: &'a dyn View,
}

impl View for Layered<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.changes.get(key).map_or_else(|| self.below.get(key), Clone::clone)
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        self.changes.lay_over(self.below.range(range, direction), range, direction)
    }
}

/// Both are of one range, in the same direction. `None` deletes.
pub fn overlay<'a>(
    changed: impl Iterator<Item = (Bytes, Option<Bytes>)> + 'a,
    below: Records<'a>,
    direction: Direction,
) -> Records<'a> {
    let order = move |a: &Bytes, b: &Bytes| match direction {
        Direction::Forward => a.cmp(b),
        Direction::Backward => b.cmp(a),
    };
    let mut changed = changed.peekable();
    if changed.peek().is_none() {
        return below;
    }
    let mut below = below.peekable();
    let mut deletes = 0_usize;
    Box::new(std::iter::from_fn(move || {
        loop {
            let Some((changed_key, _)) = changed.peek() else { return below.next() };
            match below.peek().map(|(key, _)| order(key, changed_key)) {
                Some(Ordering::Less) => return below.next(),
                Some(Ordering::Equal) => drop(below.next()),
                Some(Ordering::Greater) | None => {}
            }
            if let (key, Some(value)) = changed.next()? {
                return Some((key, value));
            }
            // No meter sees these.
            deletes += 1;
            if deletes.is_multiple_of(DELETES_PER_CLOCK_READ) {
                crate::give_way(Instant::now());
            }
        }
    }))
}

#[cfg(test)]
mod tests {
    use proptest::collection::btree_map;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::Memory;

    fn changes(records: BTreeMap<u8, Option<u8>>) -> Changes {
        let mut changes = Changes::default();
        for (key, value) in records {
            changes.set(vec![key].into(), value.map(|value| vec![value].into()));
        }
        changes
    }

    proptest! {
        #[test]
        fn a_layer_reads_as_if_it_were_applied(
            stored in btree_map(0..40u8, any::<Option<u8>>(), 0..30),
            pending in btree_map(0..40u8, any::<Option<u8>>(), 0..30),
            (start, end) in (0..41u8, 0..41u8),
        ) {
            let mut below = Memory::default();
            below.apply(changes(stored));
            let mut applied = below.clone();
            applied.apply(changes(pending.clone()));
            let layered = Layered { changes: &changes(pending), below: &below };

            prop_assert_eq!(layered.get(&[start]), applied.get(&[start]));
            let range = KeyRange { start: vec![start], end: vec![end] };
            for direction in [Direction::Forward, Direction::Backward] {
                prop_assert!(layered.range(&range, direction).eq(applied.range(&range, direction)));
            }
        }
    }
}
