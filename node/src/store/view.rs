//! Reading one tenant's data, or one partition's state.
//!
//! ```text
//! 0x00 partition:8 ...    a partition's own state
//! 0x01 tenant:8    ...    a tenant's data, as `roost_engine::layout` arranges it
//! ```
//! Commands and log entries hold keys without this prefix, so they cannot name another tenant's.

use bytes::Bytes;
use rocksdb::ReadOptions;
use roost_engine::layout::Keyspace;
use roost_engine::{Direction, KeyRange, Records, View};
use roost_proto::{GroupId, TenantId};
use smallvec::SmallVec;

use super::Store;

pub const SCOPE_BYTES: usize = 9;

#[derive(Clone, Copy, Debug)]
pub struct Scope([u8; SCOPE_BYTES]);

impl Scope {
    pub fn state(partition: GroupId) -> Self {
        Self::new(0, partition.0)
    }

    pub fn data(tenant: TenantId) -> Self {
        Self::new(1, tenant.0)
    }

    fn new(kind: u8, id: u64) -> Self {
        let mut prefix = [kind; SCOPE_BYTES];
        prefix[1..].copy_from_slice(&id.to_be_bytes());
        Self(prefix)
    }

    pub fn key(&self, key: &[u8]) -> SmallVec<[u8; 96]> {
        let mut whole = SmallVec::from_slice(&self.0);
        whole.extend_from_slice(key);
        whole
    }

    pub fn range(&self, range: &KeyRange) -> KeyRange {
        KeyRange { start: self.key(&range.start).to_vec(), end: self.key(&range.end).to_vec() }
    }

    pub fn everything(&self) -> KeyRange {
        KeyRange::with_prefix(&self.0)
    }

    pub fn holds(&self, key: &[u8]) -> bool {
        key.starts_with(&self.0)
    }
}

pub fn bounded(range: KeyRange) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_iterate_range(range.start..range.end);
    options
}

/// Sees the latest writes. It is consistent because a partition never applies while it evaluates.
#[derive(Clone, Copy)]
pub struct ScopedView<'a> {
    pub(super) store: &'a Store,
    pub(super) scope: Scope,
}

impl View for ScopedView<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        thread_local! {
            static OPTIONS: ReadOptions = ReadOptions::default();
        }
        let value =
            OPTIONS.with(|options| self.store.db.get_pinned_opt(self.scope.key(key), options));
        self.store.expect(value).map(|value| Bytes::copy_from_slice(&value))
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        if range.start >= range.end {
            return Box::new(std::iter::empty());
        }
        let mut cursor = self.store.db.raw_iterator_opt(bounded(self.scope.range(range)));
        let (mut started, mut ended) = (false, false);
        // Moves only when asked, so it never steps over tombstones beyond the last record wanted.
        Box::new(std::iter::from_fn(move || {
            match (std::mem::replace(&mut started, true), direction) {
                _ if ended => return None,
                (false, Direction::Forward) => cursor.seek_to_first(),
                (false, Direction::Backward) => cursor.seek_to_last(),
                (true, Direction::Forward) => cursor.next(),
                (true, Direction::Backward) => cursor.prev(),
            }
            let Some((key, value)) = cursor.item() else {
                self.store.expect(cursor.status());
                ended = true;
                return None;
            };
            let mut record = Bytes::from([&key[SCOPE_BYTES..], value].concat());
            Some((record.split_to(key.len() - SCOPE_BYTES), record))
        }))
    }
}

/// A partition's records as the engine sees them: its tenant's data, and its own keyspace.
pub struct EngineView<'a> {
    pub(super) data: ScopedView<'a>,
    pub(super) state: ScopedView<'a>,
}

impl<'a> EngineView<'a> {
    pub(super) fn home_of(&self, key: &[u8]) -> &ScopedView<'a> {
        if Keyspace::of(key) == Keyspace::PARTITION { &self.state } else { &self.data }
    }
}

impl View for EngineView<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.home_of(key).get(key)
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        self.home_of(&range.start).range(range, direction)
    }
}
