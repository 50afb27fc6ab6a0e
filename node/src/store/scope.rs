//! The prefix of a RocksDB key, which says whose record it is.
//!
//! ```text
//! 0x00 partition:8 ...    a partition's own state
//! 0x01 tenant:8    ...    a tenant's data, as `roost_engine::layout` arranges it
//! ```
//! Commands and log entries hold keys without this prefix, so they cannot name another tenant's.

use rocksdb::ReadOptions;
use roost_engine::KeyRange;
use roost_proto::{GroupId, TenantId};
use smallvec::SmallVec;

use super::cache;

pub const SCOPE_BYTES: usize = 9;

const STATE: u8 = 0;
const DATA: u8 = 1;

#[derive(Clone, Copy, Debug)]
pub struct Scope([u8; SCOPE_BYTES]);

impl Scope {
    pub fn state(partition: GroupId) -> Self {
        Self::new(STATE, partition.0)
    }

    pub fn data(tenant: TenantId) -> Self {
        Self::new(DATA, tenant.0)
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

    pub fn prefix(&self, key: &mut Vec<u8>) {
        key.splice(..0, self.0);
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

    /// No key is cached in both of a replica's scopes, so the cache need not tell them apart.
    pub(super) fn caches(&self, key: &[u8]) -> bool {
        match self.0[0] {
            STATE => cache::is_cached_state(key),
            _ => cache::is_cached_data(key) && !cache::is_cached_state(key),
        }
    }
}

pub fn bounded(range: KeyRange) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_iterate_range(range.start..range.end);
    options
}
