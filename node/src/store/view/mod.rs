//! Reads one scope's records as checkpoints have written them: from the node's cache, or from RocksDB.

mod disk;
mod pages;

use std::cell::RefCell;
use std::marker::PhantomData;

use bytes::Bytes;
use foldhash::HashMap;
use pages::Pages;
use roost_engine::{Direction, KeyRange, Records, View};

pub use self::disk::{Cursor, read_unmetered};
use super::Store;
use super::cache::ReplicaCache;
use super::scope::Scope;
use crate::meter;

thread_local! {
    /// By whole key.
    static READ_AHEAD: RefCell<HashMap<Vec<u8>, Option<Bytes>>> = RefCell::default();
}

/// While this lives, the thread's reads are answered from the records that it has read ahead.
pub struct ReadAhead(PhantomData<*const ()>);

impl ReadAhead {
    pub(super) fn of(records: HashMap<Vec<u8>, Option<Bytes>>) -> Self {
        READ_AHEAD.set(records);
        Self(PhantomData)
    }
}

impl Drop for ReadAhead {
    fn drop(&mut self) {
        READ_AHEAD.take();
    }
}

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
        let read_ahead = READ_AHEAD.with_borrow_mut(|it| {
            if it.is_empty() { None } else { it.remove(&self.scope.key(key)[..]) }
        });
        if let Some(value) = read_ahead {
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
        self.cache.fill_record(generation, cache_key, &value);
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
