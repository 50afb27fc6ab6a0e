//! Metered reads from RocksDB.
//!
//! A read first asks only RocksDB's memory. If that does not suffice, it waits for a slot in the
//! I/O layer and asks again.

use std::sync::LazyLock;

use bytes::Bytes;
use rocksdb::{DBRawIterator, Error, ErrorKind, ReadOptions, ReadTier};
use roost_engine::{Direction, KeyRange};

use super::ScopedView;
use crate::meter;
use crate::store::scope::{SCOPE_BYTES, bounded};

/// A range that needs files counts as one read for each so many bytes.
const BYTES_PER_DISK_READ: usize = 64 << 10;

const BRIEF_TOMBSTONES: u64 = 1000;

fn configure(mut options: ReadOptions, tier: ReadTier, fills_cache: bool) -> ReadOptions {
    options.set_read_tier(tier);
    options.fill_cache(fills_cache);
    options
}

fn needs_disk<T>(result: &Result<T, Error>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Incomplete)
}

type Options = LazyLock<ReadOptions>;
static MEMORY: Options = Options::new(|| configure(Default::default(), ReadTier::BlockCache, true));
static FILES: Options = Options::new(|| configure(Default::default(), ReadTier::All, true));
static BYPASS: Options = Options::new(|| configure(Default::default(), ReadTier::All, false));

pub fn get(view: &ScopedView, key: &[u8]) -> Option<Bytes> {
    let key = view.scope.key(key);
    let value = view.store.db.get_pinned_opt(&key, &MEMORY);
    let value = if needs_disk(&value) {
        meter::disk_read();
        view.store.expect_read(read_unmetered(view, &key))
    } else {
        view.store.expect_read(value).map(|value| Bytes::copy_from_slice(&value))
    };
    meter::cache_miss(value.as_ref().map_or(0, Bytes::len));
    value
}

/// For a caller that has its slot in the I/O layer. `key` includes its scope.
pub fn read_unmetered(view: &ScopedView, key: &[u8]) -> Result<Option<Bytes>, Error> {
    let options = if view.cache.is_bypassed() { &BYPASS } else { &FILES };
    Ok(view.store.db.get_pinned_opt(key, options)?.map(|value| Bytes::copy_from_slice(&value)))
}

/// Narrows `range` to what comes after `key`.
pub fn skip_past(range: &mut KeyRange, key: &[u8], direction: Direction) {
    match direction {
        Direction::Forward => range.start = [key, &[0]].concat(),
        Direction::Backward => range.end = key.to_vec(),
    }
}

/// Moves only when asked, so it never steps over tombstones beyond the last record wanted.
pub struct Cursor<'a> {
    view: ScopedView<'a>,
    range: KeyRange,
    direction: Direction,
    inner: Option<DBRawIterator<'a>>,
    /// Empty before the first record.
    last_key: Vec<u8>,
    /// Bytes since the last metered read, once it has needed a file.
    disk_bytes: Option<usize>,
    is_ended: bool,
}

impl<'a> Cursor<'a> {
    pub fn new(view: ScopedView<'a>, range: KeyRange, direction: Direction) -> Self {
        Self {
            view,
            range,
            direction,
            inner: None,
            last_key: Vec::new(),
            disk_bytes: None,
            is_ended: false,
        }
    }

    /// Returns the size of the next record.
    fn step(&mut self) -> Result<Option<usize>, Error> {
        match (&mut self.inner, self.direction) {
            (Some(inner), Direction::Forward) => inner.next(),
            (Some(inner), Direction::Backward) => inner.prev(),
            (None, _) => self.inner = self.open(),
        }
        let Some(inner) = &self.inner else { return Ok(None) };
        let Some((key, value)) = inner.item() else { return inner.status().map(|()| None) };
        self.last_key.clear();
        self.last_key.extend_from_slice(&key[SCOPE_BYTES..]);
        Ok(Some(self.last_key.len() + value.len()))
    }

    fn open(&mut self) -> Option<DBRawIterator<'a>> {
        if !self.last_key.is_empty() {
            skip_past(&mut self.range, &self.last_key, self.direction);
        }
        if self.range.start >= self.range.end {
            return None;
        }
        let ScopedView { store, scope, cache } = self.view;
        let tier = if self.disk_bytes.is_some() { ReadTier::All } else { ReadTier::BlockCache };
        let mut options = configure(bounded(scope.range(&self.range)), tier, !cache.is_bypassed());
        if roost_engine::is_brief() {
            // Past these it answers as if it needed a file, which interrupts the command.
            options.set_max_skippable_internal_keys(BRIEF_TOMBSTONES);
        }
        let mut inner = store.db.raw_iterator_opt(options);
        match self.direction {
            Direction::Forward => inner.seek_to_first(),
            Direction::Backward => inner.seek_to_last(),
        }
        Some(inner)
    }
}

impl roost_engine::Cursor for Cursor<'_> {
    fn advance(&mut self) {
        if self.is_ended {
            return;
        }
        if self.disk_bytes >= Some(BYTES_PER_DISK_READ) {
            self.disk_bytes = Some(0);
            meter::disk_read();
        }
        let mut size = self.step();
        if needs_disk(&size) {
            self.inner = None;
            self.disk_bytes = Some(0);
            meter::disk_read();
            size = self.step();
        }
        let Some(bytes) = self.view.store.expect_read(size) else {
            if self.last_key.is_empty() {
                meter::cache_miss(0);
            }
            self.is_ended = true;
            return;
        };
        meter::cache_miss(bytes);
        self.disk_bytes = self.disk_bytes.map(|before| before + bytes);
    }

    fn record(&self) -> Option<(&[u8], &[u8])> {
        Some((&self.last_key, self.inner.as_ref()?.value()?))
    }
}
