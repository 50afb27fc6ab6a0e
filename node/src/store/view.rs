//! Reading one tenant's data, or one partition's state.
//!
//! ```text
//! 0x00 partition:8 ...    a partition's own state
//! 0x01 tenant:8    ...    a tenant's data, as `roost_engine::layout` arranges it
//! ```
//! Commands and log entries hold keys without this prefix, so they cannot name another tenant's.

use std::sync::Arc;

use bytes::Bytes;
use rocksdb::ReadOptions;
use roost_engine::layout::Keyspace;
use roost_engine::{Direction, KeyRange, Records, View};
use roost_proto::{GroupId, TenantId};
use roost_runtime::failpoint;
use smallvec::SmallVec;

use super::cache::ReplicaCache;
use super::dirty::Layer;
use super::disk::Cursor;
use super::pages::Pages;
use super::{Store, cache, disk, read_ahead};
use crate::meter;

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

/// Sees what checkpoints have written.
#[derive(Clone, Copy)]
pub struct ScopedView<'a> {
    pub(super) store: &'a Store,
    pub(super) scope: Scope,
    pub(super) cache: &'a ReplicaCache,
}

impl ScopedView<'_> {
    pub(super) fn uses_cache(&self, key: &[u8]) -> bool {
        self.scope.caches(key) && !self.cache.is_bypassed()
    }
}

impl View for ScopedView<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        if let Some(value) = read_ahead::take(self.scope, key) {
            meter::cache_miss(value.as_ref().map_or(0, Bytes::len));
            return value;
        }
        if !self.uses_cache(key) {
            return disk::get(self, key);
        }
        let generation = self.cache.generation();
        let cache_key = self.cache.record_key(key);
        if let Some(value) = self.cache.get(cache_key) {
            meter::cache_hit();
            return value;
        }
        let value = disk::get(self, key);
        self.cache
            .fill(generation, cache_key, value.as_ref().map_or(0, Bytes::len), || value.clone());
        value
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        if range.start >= range.end {
            return Records::none();
        }
        match Pages::open(*self, range, direction) {
            Some(pages) => Records::new(pages),
            None => Records::new(Cursor::new(*self, range.clone(), direction)),
        }
    }
}

/// A partition's records as the engine sees them: its tenant's data, and its own keyspace.
pub struct EngineView<'a> {
    pub(super) data: ScopedView<'a>,
    pub(super) state: ScopedView<'a>,
    /// The newer first. They stay right even if a checkpoint writes them meanwhile.
    pub(super) dirty: [Option<Arc<Layer>>; 2],
}

impl<'a> EngineView<'a> {
    fn home_of(&self, key: &[u8]) -> &ScopedView<'a> {
        if Keyspace::of(key) == Keyspace::PARTITION { &self.state } else { &self.data }
    }
}

impl View for EngineView<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        failpoint::panic_point("panic-in-read", key);
        match self.dirty.iter().flatten().find_map(|layer| layer.data.get(key)) {
            Some(value) => {
                match self.data.cache.is_bypassed() {
                    true => meter::cache_miss(value.as_ref().map_or(0, Bytes::len)),
                    false => meter::cache_hit(),
                }
                value
            }
            None => self.home_of(key).get(key),
        }
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        let stored = self.home_of(&range.start).range(range, direction);
        let layers = self.dirty.iter().rev().flatten();
        layers.fold(stored, |below, layer| layer.data.lay_over(below, range, direction))
    }
}
