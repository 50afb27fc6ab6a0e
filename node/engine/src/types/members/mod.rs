//! Hashes and sets: distinct members, each with a value. A set's values are empty.
//!
//! Without a body, the head holds everything, as [`inline`] describes. With one, the head is the number
//! of members as a varint, and [`dense`] describes the records.
//! A collection never moves back into its head.
//!
//! Invariant: members hold the positions `0..len`, and a member's position never rises. So a
//! random member is a random number, and a scan that goes downwards misses no member.

mod dense;
mod inline;
#[cfg(test)]
mod tests;

use std::iter::{Skip, Take};
use std::ops::Range;

use bytes::Bytes;
use dense::Dense;
use inline::Inline;

use crate::Changes;
use crate::codec::{Varint, take_varint};
use crate::error::Result;
use crate::meter::COMPARISONS;
use crate::notifications::{Class, Event};
use crate::txn::Txn;
use crate::value::{Kind, Value};
use crate::view::copy_record;

/// A walk checks the limits of its command after so much.
const CHECKED_BYTES: usize = 16 << 10;

/// A member and its value.
pub type Entry = (Bytes, Bytes);

/// Whether a read needs the values. If not, it may leave them empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Values {
    Read,
    Skip,
}

/// One key's collection. Edits must be followed by [`Members::save`].
#[derive(Debug)]
pub struct Members {
    name: Bytes,
    kind: Kind,
    deadline_ms: Option<u64>,
    store: Store,
    changed: bool,
}

#[derive(Debug)]
enum Store {
    Inline(Inline),
    Large(Dense),
}

impl Members {
    /// A missing key is an empty collection.
    pub fn open(txn: &mut Txn, name: &Bytes, kind: Kind) -> Result<Self> {
        Ok(match txn.get_as(name, kind)? {
            Some(value) => Self::of(name, value),
            None => Self { changed: false, ..Self::replacing(name, kind) },
        })
    }

    /// An empty collection that, when saved, replaces whatever the key holds.
    pub fn replacing(name: &Bytes, kind: Kind) -> Self {
        let store = Store::Inline(Inline::new(kind, Bytes::new()));
        Self { name: name.clone(), kind, deadline_ms: None, store, changed: true }
    }

    /// For a caller that has already read the key, and found a hash or a set.
    pub fn of(name: &Bytes, Value { kind, deadline_ms, body, head }: Value) -> Self {
        assert!(matches!(kind, Kind::Hash | Kind::Set), "{kind:?} has no members");
        let store = match body {
            Some(body) => Store::Large(Dense { body, len: take_varint(&mut &head[..]) }),
            None => Store::Inline(Inline::new(kind, head)),
        };
        Self { name: name.clone(), kind, deadline_ms, store, changed: false }
    }

    /// Stores the edits, if there were any, and sends `event`. An empty collection deletes its key.
    pub fn save(self, txn: &mut Txn, event: impl Into<Event>) {
        if !self.changed {
            return;
        }
        let class = if self.kind == Kind::Hash { Class::Hash } else { Class::Set };
        if self.is_empty() {
            txn.notify(class, event, &self.name);
            txn.remove(&self.name);
            return;
        }
        let (head, body) = match self.store {
            Store::Inline(inline) => (inline.head, None),
            Store::Large(dense) => (Varint::new(dense.len).to_vec().into(), Some(dense.body)),
        };
        let Self { kind, deadline_ms, .. } = self;
        txn.put(&self.name, Value { kind, deadline_ms, body, head });
        txn.notify(class, event, &self.name);
    }

    pub fn len(&self) -> u64 {
        match &self.store {
            Store::Inline(inline) => inline.len as u64,
            Store::Large(dense) => dense.len,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What its body takes up; nothing while it is inline.
    pub fn body_bytes(&self) -> u64 {
        match &self.store {
            Store::Inline(_) => 0,
            Store::Large(dense) => dense.body.bytes,
        }
    }

    pub fn contains(&self, txn: &Txn, member: &[u8]) -> bool {
        self.position(txn, member).is_some()
    }

    /// Counts the value against the command's limit each time, since a reply may repeat it.
    pub fn get(&self, txn: &Txn, member: &[u8]) -> Result<Option<Bytes>> {
        let entry = self.position(txn, member).map(|position| self.at(txn, position, Values::Read));
        Ok(entry.transpose()?.map(|(_, value)| value))
    }

    /// `position` must be below the length.
    pub fn at(&self, txn: &Txn, position: u64, values: Values) -> Result<Entry> {
        match &self.store {
            Store::Inline(inline) => {
                let (member, value) = inline.at(position as usize);
                txn.reserve(member.len() + value.len()).map(|()| (member, value))
            }
            Store::Large(dense) => txn.check_limits().map(|()| dense.at(txn, position, values)),
        }
    }

    /// The entries at `positions`, which must not pass the length, read as they are asked for.
    pub fn range<'a>(
        &'a self,
        txn: &'a Txn,
        positions: Range<u64>,
        values: Values,
    ) -> impl Iterator<Item = Result<Entry>> + use<'a> {
        let mut walk = self.walk(txn, positions, values);
        std::iter::from_fn(move || walk.next().map(|entry| entry.map(copy_record)).transpose())
    }

    /// [`Members::range`] without copies.
    pub fn walk<'a>(&'a self, txn: &'a Txn, positions: Range<u64>, values: Values) -> Walk<'a> {
        let source = match &self.store {
            Store::Inline(inline) => {
                let entries = inline.entries().take(positions.end as usize);
                Source::Inline(entries.skip(positions.start as usize))
            }
            Store::Large(dense) => Source::Large(dense.walk(txn, positions, values)),
        };
        Walk { txn, source, unchecked_bytes: CHECKED_BYTES }
    }

    pub fn walk_all<'a>(&'a self, txn: &'a Txn, values: Values) -> Walk<'a> {
        self.walk(txn, 0..self.len(), values)
    }

    /// Every member, read as it is asked for.
    pub fn members<'a>(&'a self, txn: &'a Txn) -> impl Iterator<Item = Result<Bytes>> + use<'a> {
        self.range(txn, 0..self.len(), Values::Skip).map(|entry| Ok(entry?.0))
    }

    /// Adds a member unless it is there, and says whether it did.
    pub fn add(&mut self, txn: &mut Txn, member: &[u8], value: &[u8]) -> Result<bool> {
        let is_new = !self.contains(txn, member);
        if is_new {
            self.write(txn, None, member, value)?;
        }
        Ok(is_new)
    }

    /// Adds a member or replaces its value, and says whether it is new.
    pub fn put(&mut self, txn: &mut Txn, member: &[u8], value: &[u8]) -> Result<bool> {
        let position = self.position(txn, member);
        self.write(txn, position, member, value)?;
        Ok(position.is_none())
    }

    /// Says whether the member was there.
    pub fn remove(&mut self, txn: &mut Txn, member: &[u8]) -> Result<bool> {
        let position = self.position(txn, member);
        Ok(position.map(|position| self.remove_at(txn, position)).transpose()?.is_some())
    }

    /// Returns the member that was at `position`, which must be below the length.
    pub fn remove_at(&mut self, txn: &mut Txn, position: u64) -> Result<Bytes> {
        self.changed = true;
        let member = match &mut self.store {
            Store::Inline(inline) => inline.remove(position as usize),
            Store::Large(dense) => dense.swap_remove(txn, position),
        };
        txn.check_limits().map(|()| member)
    }

    fn position(&self, txn: &Txn, member: &[u8]) -> Option<u64> {
        match &self.store {
            Store::Inline(inline) => {
                txn.meter.visit(1 + inline.len / COMPARISONS);
                inline.entries().position(|entry| entry.0 == member).map(|position| position as u64)
            }
            Store::Large(dense) => dense.position(txn, member),
        }
    }

    /// `position` is the member's, unless it is new.
    fn write(
        &mut self,
        txn: &mut Txn,
        position: Option<u64>,
        member: &[u8],
        value: &[u8],
    ) -> Result<()> {
        self.changed = true;
        if let Store::Inline(inline) = &mut self.store {
            if inline.try_write(position.map(|it| it as usize), member, value) {
                return txn.check_limits();
            }
            let mut dense = Dense { body: txn.new_body(&self.name), len: 0 };
            inline.entries().for_each(|(member, value)| dense.push(txn, member, value));
            self.store = Store::Large(dense);
        }
        if let Store::Large(dense) = &mut self.store {
            match position {
                Some(position) => dense.replace(txn, position, value),
                None => dense.push(txn, member, value),
            }
        }
        txn.check_limits()
    }
}

/// Reads entries one after another, without copying them.
pub struct Walk<'a> {
    txn: &'a Txn<'a>,
    source: Source<'a>,
    /// What it has read since it last checked the command's limits.
    unchecked_bytes: usize,
}

enum Source<'a> {
    Inline(Skip<Take<inline::Entries<'a>>>),
    Large(dense::Walk<'a>),
}

impl Walk<'_> {
    #[inline]
    pub fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        let entry = match &mut self.source {
            Source::Inline(entries) => entries.next(),
            Source::Large(walk) => walk.next(),
        };
        let Some((member, value)) = entry else { return Ok(None) };
        self.txn.meter.visit(1);
        self.unchecked_bytes += member.len() + value.len() + Changes::RECORD_OVERHEAD_BYTES;
        if self.unchecked_bytes >= CHECKED_BYTES {
            self.unchecked_bytes = 0;
            self.txn.check_limits()?;
        }
        Ok(entry)
    }
}
