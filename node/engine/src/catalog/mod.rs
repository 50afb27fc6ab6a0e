//! A partition's table map, counts and settings. The node stores it with the writes that changed it.

mod split_counts;

use bytes::Bytes;
use smallvec::SmallVec;

pub use self::split_counts::SplitCounts;
use crate::codec::{Reader, put_varints};
use crate::import::Imports;
use crate::layout::Keyspace;
use crate::notifications::Notifications;
use crate::value::Value;

/// Stored in place of a table's index, to say that the imports follow.
const IMPORTS_FOLLOW: u8 = u8::MAX;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Catalog {
    /// Only tables that were written since their last flush.
    tables: SmallVec<[Table; 2]>,
    /// Neither counter ever goes back, so a dropped range is never written again.
    next_keyspace: u32,
    next_generation: u64,
    pub(crate) notifications: Notifications,
    /// Counted since the partition was created. The child of a split starts from 0.
    pub(crate) evicted_keys: u64,
    pub(crate) imports: Imports,
    /// Present while a split is prepared. It is here to be rolled back with the counts.
    pub(crate) split_counts: Unstored<Option<Box<SplitCounts>>>,
}

/// A part that only the leader has. It is neither encoded nor compared.
#[derive(Clone, Debug, Default)]
pub struct Unstored<T>(pub T);

impl<T> PartialEq for Unstored<T> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<T> Eq for Unstored<T> {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Table {
    /// The number that SELECT takes.
    pub index: u8,
    pub keyspace: Keyspace,
    pub keys: u64,
    pub expiring_keys: u64,
    /// Names, values and bodies of live keys, before compression.
    pub bytes: u64,
}

impl Table {
    fn empty(index: u8, keyspace: Keyspace) -> Self {
        Self { index, keyspace, keys: 0, expiring_keys: 0, bytes: 0 }
    }

    /// Counts a write to the key `name`.
    #[inline]
    pub(crate) fn count(&mut self, name: &[u8], old: Option<&Value>, new: Option<&Value>) {
        if let Some(new) = new {
            self.keys += 1;
            self.expiring_keys += u64::from(new.deadline_ms.is_some());
            self.bytes += new.size_bytes(name);
        }
        if let Some(old) = old {
            self.keys -= 1;
            self.expiring_keys -= u64::from(old.deadline_ms.is_some());
            self.bytes -= old.size_bytes(name);
        }
    }
}

impl Catalog {
    pub fn tables(&self) -> &[Table] {
        &self.tables
    }

    pub fn table(&self, index: u8) -> Option<&Table> {
        self.tables.iter().find(|table| table.index == index)
    }

    pub(crate) fn sorted_keyspaces(&self) -> Vec<Keyspace> {
        let mut keyspaces = Vec::from_iter(self.tables.iter().map(|table| table.keyspace));
        keyspaces.sort();
        keyspaces
    }

    /// Whether every table is in the same place in both.
    pub fn same_map(&self, other: &Self) -> bool {
        let place = |table: &Table| (table.index, table.keyspace);
        self.tables.iter().map(place).eq(other.tables.iter().map(place))
    }

    pub(crate) fn table_or_create(&mut self, index: u8) -> &mut Table {
        let position = self.tables.iter().position(|table| table.index == index);
        let position = position.unwrap_or_else(|| {
            let keyspace = Keyspace(self.next_keyspace);
            self.next_keyspace += 1;
            self.tables.push(Table::empty(index, keyspace));
            self.tables.len() - 1
        });
        &mut self.tables[position]
    }

    /// Only four billion flushes get here.
    pub(crate) fn is_out_of_keyspaces(&self) -> bool {
        self.next_keyspace >= u32::MAX - 256
    }

    pub(crate) fn remove(&mut self, index: u8) -> Option<Table> {
        let position = self.tables.iter().position(|table| table.index == index)?;
        let table = self.tables.remove(position);
        if let Some(split_counts) = &mut self.split_counts.0 {
            split_counts.forget(table.keyspace);
        }
        Some(table)
    }

    pub(crate) fn swap(&mut self, first: u8, second: u8) {
        for table in &mut self.tables {
            if table.index == first {
                table.index = second;
            } else if table.index == second {
                table.index = first;
            }
        }
    }

    /// A body of a later generation has no stored records.
    pub(crate) fn has_issued(&self, generation: u64) -> bool {
        generation <= self.next_generation
    }

    pub(crate) fn new_generation(&mut self) -> u64 {
        self.next_generation += 1;
        self.next_generation
    }

    pub fn encode(&self) -> Bytes {
        let mut out = Vec::with_capacity(32);
        put_varints(&mut out, [self.next_keyspace.into(), self.next_generation]);
        put_varints(&mut out, [self.notifications.0.into(), self.evicted_keys]);
        for &Table { index, keyspace, keys, expiring_keys, bytes } in &self.tables {
            out.push(index);
            put_varints(&mut out, [keyspace.0.into(), keys, expiring_keys, bytes]);
        }
        if !self.imports.is_empty() {
            out.push(IMPORTS_FOLLOW);
            self.imports.encode(&mut out);
        }
        out.into()
    }

    pub fn decode(record: Bytes) -> Self {
        let mut reader = Reader(record);
        let mut catalog = Self {
            next_keyspace: reader.varint() as u32,
            next_generation: reader.varint(),
            notifications: Notifications(reader.varint() as u16),
            evicted_keys: reader.varint(),
            ..Self::default()
        };
        while !reader.is_empty() {
            match reader.byte() {
                IMPORTS_FOLLOW => catalog.imports = Imports::decode(&mut reader),
                index => catalog.tables.push(Table {
                    index,
                    keyspace: Keyspace(reader.varint() as u32),
                    keys: reader.varint(),
                    expiring_keys: reader.varint(),
                    bytes: reader.varint(),
                }),
            }
        }
        catalog
    }
}
