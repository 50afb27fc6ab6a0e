//! Ordered records, and unapplied writes laid over them.

use std::cmp::Ordering;
use std::iter::Peekable;
use std::ops::Range;

use bytes::Bytes;

use crate::changes::{Change, Changes};
use crate::layout::KeyRange;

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

    /// Turns steps in this direction into ranks of `0..len`, and back.
    pub fn mirror(self, steps: Range<u64>, len: u64) -> Range<u64> {
        if self == Self::Forward { steps } else { len - steps.end..len - steps.start }
    }
}

/// Walks a range. A record stays borrowed until the cursor moves. It starts before the first.
pub trait Cursor {
    /// Does nothing once it has passed the last record.
    fn advance(&mut self);

    fn record(&self) -> Option<(&[u8], &[u8])>;

    /// Both of the above, in one call.
    fn next_record(&mut self) -> Option<(&[u8], &[u8])> {
        self.advance();
        self.record()
    }

    /// The record, to keep.
    fn owned_record(&self) -> Option<(Bytes, Bytes)> {
        self.record().map(copy_record)
    }
}

/// Keys with their values, fetched as they are asked for. As an iterator, it may copy them.
pub struct Records<'a>(Box<dyn Cursor + 'a>);

impl<'a> Records<'a> {
    pub fn new(cursor: impl Cursor + 'a) -> Self {
        Self(Box::new(cursor))
    }

    pub fn of(records: impl Iterator<Item = (Bytes, Bytes)> + 'a) -> Self {
        Self::new(Listed { rest: records.fuse(), current: None })
    }

    pub fn none() -> Self {
        Self::of(std::iter::empty())
    }

    #[inline]
    pub fn next_borrowed(&mut self) -> Option<(&[u8], &[u8])> {
        self.0.next_record()
    }
}

impl Iterator for Records<'_> {
    type Item = (Bytes, Bytes);

    fn next(&mut self) -> Option<Self::Item> {
        self.0.advance();
        self.0.owned_record()
    }
}

pub fn copy_record((key, value): (&[u8], &[u8])) -> (Bytes, Bytes) {
    let mut record = Bytes::from([key, value].concat());
    (record.split_to(key.len()), record)
}

struct Listed<I> {
    rest: I,
    current: Option<(Bytes, Bytes)>,
}

impl<I: Iterator<Item = (Bytes, Bytes)>> Cursor for Listed<I> {
    fn advance(&mut self) {
        self.current = self.rest.next();
    }

    fn record(&self) -> Option<(&[u8], &[u8])> {
        self.current.as_ref().map(|(key, value)| (&key[..], &value[..]))
    }
}

/// Reads cannot fail: a store that cannot be read stops the process.
pub trait View {
    fn get(&self, key: &[u8]) -> Option<Bytes>;

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_>;
}

/// `below` as it will be once `changes` are applied.
#[derive(Clone, Copy)]
pub struct Layered<'a> {
    pub changes: &'a Changes,
    pub below: &'a dyn View,
}

impl View for Layered<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.changes.get(key).unwrap_or_else(|| self.below.get(key))
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        self.changes.lay_over(self.below.range(range, direction), range, direction)
    }
}

impl Changes {
    /// `below` is the same range of what these changes lie on.
    pub fn lay_over<'a>(
        &'a self,
        below: Records<'a>,
        range: &KeyRange,
        direction: Direction,
    ) -> Records<'a> {
        let mut within = self.within(range);
        let mut changed = std::iter::from_fn(move || direction.next(&mut within)).peekable();
        if changed.peek().is_none() {
            return below;
        }
        let below = below.0;
        Records::new(Overlay { changed, below, direction, is_below_used: true, shown: None })
    }
}

struct Overlay<'a, I: Iterator> {
    changed: Peekable<I>,
    below: Box<dyn Cursor + 'a>,
    direction: Direction,
    /// The record below has been shown or hidden. It moves on only when the next one is needed.
    is_below_used: bool,
    /// The current record, unless that is the one below.
    shown: Option<(&'a [u8], &'a [u8])>,
}

impl<'a, I: Iterator<Item = Change<'a>>> Cursor for Overlay<'a, I> {
    fn advance(&mut self) {
        self.shown = None;
        for deletes in 1_usize.. {
            if self.is_below_used {
                self.below.advance();
            }
            let order = match (self.changed.peek(), self.below.record(), self.direction) {
                (None, _, _) => Ordering::Less,
                (_, None, _) => Ordering::Greater,
                (Some(changed), Some(below), Direction::Forward) => below.0.cmp(changed.0),
                (Some(changed), Some(below), Direction::Backward) => changed.0.cmp(below.0),
            };
            self.is_below_used = order.is_le();
            if order.is_lt() {
                return;
            }
            if let Some((key, Some(value))) = self.changed.next() {
                self.shown = Some((key, value));
                return;
            }
            // No meter sees these.
            if deletes.is_multiple_of(DELETES_PER_CLOCK_READ) {
                crate::brief::read_clock();
            }
        }
    }

    fn record(&self) -> Option<(&[u8], &[u8])> {
        self.shown.or_else(|| self.below.record())
    }

    fn owned_record(&self) -> Option<(Bytes, Bytes)> {
        self.shown.map(copy_record).or_else(|| self.below.owned_record())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::btree_map;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::Memory;

    fn changes(records: BTreeMap<u8, Option<u8>>) -> Changes {
        let mut changes = Changes::default();
        for (key, value) in records {
            changes.set(&[key], value.map(|value| vec![value].into()));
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
