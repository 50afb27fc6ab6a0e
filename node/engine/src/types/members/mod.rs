//! Hashes and sets: distinct members, each with a value. A set's values are empty.
//!
//! Without a body, the head holds everything in order of insertion. Lengths are varints.
//!
//! ```text
//! hash   (length member length value)*
//! set    (length member)*
//! ```
//! With a body, the head is the number of members as a varint, and [`dense`] describes the records.
//! A collection never moves back into its head.
//!
//! Invariant: members hold the positions `0..len`, and a member's position never rises. So a
//! random member is a random number, and a scan that goes downwards misses no member.

mod dense;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;

use crate::codec::{Reader, put_bytes, put_varint};
use crate::error::Result;
use crate::meter::COMPARISONS;
use crate::notifications::Class;
use crate::txn::Txn;
use crate::value::{Kind, Value};
use dense::Dense;

/// Every edit replicates the whole head, and every lookup walks it.
const MAX_INLINE_BYTES: usize = 1024;
const MAX_INLINE_MEMBERS: usize = 128;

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
    Inline(Vec<Entry>),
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
        let store = Store::Inline(Vec::new());
        Self { name: name.clone(), kind, deadline_ms: None, store, changed: true }
    }

    /// For a caller that has already read the key, and found a hash or a set.
    pub fn of(name: &Bytes, Value { kind, deadline_ms, body, head }: Value) -> Self {
        assert!(matches!(kind, Kind::Hash | Kind::Set), "{kind:?} has no members");
        let mut head = Reader(head);
        let store = match body {
            Some(body) => Store::Large(Dense { body, len: head.varint() }),
            None => Store::Inline(decode_inline(kind, head)),
        };
        Self { name: name.clone(), kind, deadline_ms, store, changed: false }
    }

    /// [`Members::save`], and `event` if there were edits.
    pub fn save_as(self, txn: &mut Txn, event: &'static str) {
        let class = if self.kind == Kind::Hash { Class::Hash } else { Class::Set };
        let (name, changed, is_empty) = (self.name.clone(), self.changed, self.is_empty());
        if changed {
            txn.save_with_event((class, event, &name), is_empty, |txn| self.save(txn));
        }
    }

    /// Stores the edits, if there were any. An empty collection deletes its key.
    pub fn save(self, txn: &mut Txn) {
        if !self.changed {
            return;
        }
        if self.is_empty() {
            txn.remove(&self.name);
            return;
        }
        let mut head = Vec::new();
        let mut body = None;
        match self.store {
            Store::Inline(entries) => {
                for (member, value) in entries {
                    put_bytes(&mut head, &member);
                    if self.kind == Kind::Hash {
                        put_bytes(&mut head, &value);
                    }
                }
            }
            Store::Large(dense) => {
                put_varint(&mut head, dense.len);
                body = Some(dense.body);
            }
        }
        let Self { kind, deadline_ms, .. } = self;
        txn.put(&self.name, Value { kind, deadline_ms, body, head: head.into() });
    }

    pub fn len(&self) -> u64 {
        match &self.store {
            Store::Inline(entries) => entries.len() as u64,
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

    /// What holding it open takes, beyond the bytes that were read.
    pub fn memory_bytes(&self) -> usize {
        match &self.store {
            Store::Inline(entries) => entries.capacity() * size_of::<Entry>(),
            Store::Large(_) => 0,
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
            Store::Inline(entries) => {
                let (member, value) = entries[position as usize].clone();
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
        let entries: Box<dyn Iterator<Item = Entry>> = match &self.store {
            Store::Inline(entries) => {
                Box::new(entries[positions.start as usize..positions.end as usize].iter().cloned())
            }
            Store::Large(dense) => Box::new(dense.range(txn, positions, values)),
        };
        entries.inspect(|_| txn.meter.visit(1)).map(|entry| txn.check_limits().map(|()| entry))
    }

    pub fn entries(&self, txn: &Txn, values: Values) -> Result<Vec<Entry>> {
        self.range(txn, 0..self.len(), values).collect()
    }

    /// Every member, read as it is asked for.
    pub fn members<'a>(&'a self, txn: &'a Txn) -> impl Iterator<Item = Result<Bytes>> + use<'a> {
        self.range(txn, 0..self.len(), Values::Skip).map(|entry| Ok(entry?.0))
    }

    /// Adds a member unless it is there, and says whether it did.
    pub fn add(&mut self, txn: &mut Txn, member: &Bytes, value: Bytes) -> Result<bool> {
        let is_new = !self.contains(txn, member);
        if is_new {
            self.write(txn, None, member, value)?;
        }
        Ok(is_new)
    }

    /// Adds a member or replaces its value, and says whether it is new.
    pub fn put(&mut self, txn: &mut Txn, member: &Bytes, value: Bytes) -> Result<bool> {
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
            Store::Inline(entries) => entries.remove(position as usize).0,
            Store::Large(dense) => dense.swap_remove(txn, position),
        };
        txn.check_limits().map(|()| member)
    }

    fn position(&self, txn: &Txn, member: &[u8]) -> Option<u64> {
        match &self.store {
            Store::Inline(entries) => {
                txn.meter.visit(1 + entries.len() / COMPARISONS);
                entries.iter().position(|entry| entry.0 == member).map(|position| position as u64)
            }
            Store::Large(dense) => dense.position(txn, member),
        }
    }

    /// `position` is the member's, unless it is new.
    fn write(
        &mut self,
        txn: &mut Txn,
        position: Option<u64>,
        member: &Bytes,
        value: Bytes,
    ) -> Result<()> {
        self.changed = true;
        match (&mut self.store, position) {
            (Store::Inline(entries), Some(position)) => entries[position as usize].1 = value,
            (Store::Inline(entries), None) => entries.push((member.clone(), value)),
            (Store::Large(dense), Some(position)) => dense.replace(txn, position, value),
            (Store::Large(dense), None) => dense.push(txn, member, value),
        }
        if let Store::Inline(entries) = &mut self.store
            && !fits_inline(entries)
        {
            let mut dense = Dense { body: txn.new_body(&self.name), len: 0 };
            entries.drain(..).for_each(|(member, value)| dense.push(txn, &member, value));
            self.store = Store::Large(dense);
        }
        txn.check_limits()
    }
}

fn fits_inline(entries: &[Entry]) -> bool {
    let bytes: usize = entries.iter().map(|(member, value)| member.len() + value.len()).sum();
    entries.len() <= MAX_INLINE_MEMBERS && bytes <= MAX_INLINE_BYTES
}

fn decode_inline(kind: Kind, mut head: Reader) -> Vec<Entry> {
    let mut entries = Vec::new();
    while !head.is_empty() {
        let member = head.bytes();
        entries.push((member, if kind == Kind::Hash { head.bytes() } else { Bytes::new() }));
    }
    entries
}
