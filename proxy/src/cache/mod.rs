//! One tenant's cached replies on this proxy (an LRU that refreshes hot entries ahead of time).
//!
//! Invariant: an entry's `as_of` is no later than some moment at which its reply was true. It is
//! served only within the TTL of that, and only to a connection that has not written its keys since.

mod budget;
mod own_writes;
mod pending;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

pub use budget::Budget;
use bytes::Bytes;
pub use own_writes::{OwnWrites, Written};
use parking_lot::{Mutex, RwLock};
pub use pending::{PendingFetch, PendingFetches};
use roost_proto::cluster::Settings;
use roost_redis::Protocol;
use roost_redis::table::Command;
use roost_runtime::time::Instant;

const MAX_REQUEST_BYTES: usize = 16 << 10;
const MAX_REPLY_BYTES: usize = 1 << 20;

/// An entry's own allocations, and its part of the cache's tables and of their history.
const OVERHEAD_BYTES: usize = 256;

/// An entry with this many hits is refreshed before it expires, if the quota has room.
const WARM_HITS: u32 = 4;

/// With this many, its refresh may overdraw the quota: a miss would cost far more.
const HOT_HITS: u32 = 32;

/// A reply from a node, with what decides how long it may be used.
pub struct Fetched {
    pub command: Command,
    pub reply: Bytes,
    pub as_of: Instant,
    /// When a key that it read expires.
    pub expires: Instant,
}

pub struct Entry {
    /// Absent if it is too large, so that nobody waits for another's fetch of it.
    pub reply: Option<Bytes>,
    pub as_of: Instant,
    valid_until: Instant,
    /// Absent if it expires with its key, where a refresh would gain nothing.
    refresh_from: Option<Instant>,
    hits: AtomicU32,
    is_refreshing: AtomicBool,
}

impl Entry {
    /// Counts a hit. Returns true at most once, and then the caller must refresh it. `may_spend` is
    /// told whether the entry is hot.
    pub fn hit(&self, now: Instant, may_spend: impl FnOnce(bool) -> bool) -> bool {
        let mut hits = self.hits.load(Ordering::Relaxed);
        if hits < HOT_HITS {
            hits = self.hits.fetch_add(1, Ordering::Relaxed) + 1;
        }
        hits >= WARM_HITS
            && self.refresh_from.is_some_and(|from| now >= from)
            && !self.is_refreshing.load(Ordering::Relaxed)
            && may_spend(hits >= HOT_HITS)
            && !self.is_refreshing.swap(true, Ordering::Relaxed)
    }
}

#[derive(Clone)]
pub struct Weigher;

impl quick_cache::Weighter<Box<[u8]>, Arc<Entry>> for Weigher {
    fn weight(&self, key: &Box<[u8]>, entry: &Arc<Entry>) -> u64 {
        (key.len() + entry.reply.as_ref().map_or(0, Bytes::len) + OVERHEAD_BYTES) as u64
    }
}

type Entries = quick_cache::sync::Cache<Box<[u8]>, Arc<Entry>, Weigher>;

/// A change of the TTL makes a new one.
pub struct Cache {
    /// Never 0, and never the same for two.
    pub generation: u64,
    pub ttl: Duration,
    /// It keeps no replies, and serves only to bound the staleness of follower reads.
    pub is_bypassed: bool,
    /// Absent while the tenant is idle.
    entries: RwLock<Option<Arc<Entries>>>,
    was_used: AtomicBool,
    /// When a table was last flushed or swapped through this proxy.
    pub flushed: Mutex<Option<Instant>>,
    pub pending: PendingFetches,
}

impl Cache {
    /// Keeps `old` if it still fits the settings.
    pub fn for_tenant(settings: &Settings, old: Option<&Arc<Self>>) -> Option<Arc<Self>> {
        static GENERATIONS: AtomicU64 = AtomicU64::new(1);
        let is_bypassed = settings.bypass_cache;
        if is_bypassed && !settings.follower_reads {
            return None;
        }
        let ttl = Duration::from_millis(settings.cache_ttl_ms?.min(u32::MAX.into()));
        let kept = old.filter(|old| old.ttl == ttl && old.is_bypassed == is_bypassed);
        Some(kept.cloned().unwrap_or_else(|| {
            Arc::new(Self {
                generation: GENERATIONS.fetch_add(1, Ordering::Relaxed),
                ttl,
                is_bypassed,
                entries: RwLock::default(),
                was_used: AtomicBool::new(false),
                flushed: Mutex::default(),
                pending: PendingFetches::default(),
            })
        }))
    }

    /// Gives its memory back.
    pub fn release(&self) {
        *self.entries.write() = None;
    }

    pub fn size_bytes(&self) -> u64 {
        self.entries.read().as_ref().map_or(0, |entries| entries.weight())
    }
}

/// The cache, as the commands of one table and protocol see it.
pub struct View {
    entries: Arc<Entries>,
    ttl: Duration,
    /// That of the latest command. The table and the protocol stay in front.
    key: Vec<u8>,
}

impl View {
    const PREFIX_BYTES: usize = 2;

    pub fn new(budget: &Budget, cache: &Arc<Cache>, table: u8, protocol: Protocol) -> Self {
        let key = vec![table, u8::from(protocol == Protocol::Resp3)];
        Self { entries: budget.entries_of(cache), ttl: cache.ttl, key }
    }

    pub fn accepts(command: &Command) -> bool {
        command.spec.is_cacheable && command.size_bytes() <= MAX_REQUEST_BYTES
    }

    fn select(&mut self, command: &Command) {
        self.key.truncate(Self::PREFIX_BYTES);
        self.key.extend((command.row as u16).to_le_bytes());
        for arg in &command.args[1..] {
            self.key.extend((arg.len() as u16).to_le_bytes());
            self.key.extend_from_slice(arg);
        }
    }

    /// For a command that it accepts.
    pub fn get(&mut self, command: &Command, now: Instant) -> Option<Arc<Entry>> {
        self.select(command);
        self.entries.get(&self.key[..]).filter(|entry| {
            now < entry.valid_until && roost_runtime::clock::is_unbroken_since(entry.as_of)
        })
    }

    /// Of the command that was last looked up.
    pub fn hash(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&self.key)
    }

    pub fn put(&mut self, &Fetched { ref command, ref reply, as_of, expires }: &Fetched) {
        self.select(command);
        if self.entries.peek(&self.key[..]).is_some_and(|newer| newer.as_of > as_of) {
            return;
        }
        let room_bytes = MAX_REPLY_BYTES.min(self.entries.shard_capacity() as usize / 2);
        let entry = Entry {
            // A copy, since a slice would pin the replies of its whole batch.
            reply: (reply.len() <= room_bytes).then(|| Bytes::copy_from_slice(reply)),
            as_of,
            valid_until: expires.min(as_of + self.ttl),
            refresh_from: (expires > as_of + self.ttl).then(|| as_of + self.ttl * 2 / 3),
            hits: AtomicU32::new(0),
            is_refreshing: AtomicBool::new(false),
        };
        self.entries.insert(self.key[..].into(), Arc::new(entry));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    pub const SECOND: Duration = Duration::from_secs(1);

    pub fn cache() -> Arc<Cache> {
        let settings = Settings { cache_ttl_ms: Some(3000), ..Settings::default() };
        Cache::for_tenant(&settings, None).unwrap()
    }

    pub fn fetched(key: &str, as_of: Instant, lifetime: Duration) -> Fetched {
        let command = Command::resolve(vec!["GET".into(), key.to_owned().into()]).unwrap();
        Fetched { command, reply: vec![b'x'; 700].into(), as_of, expires: as_of + lifetime }
    }

    #[test]
    fn an_entry_expires_with_the_ttl_or_its_key_and_a_warm_one_is_refreshed_once() {
        let cache = cache();
        let start = Instant::now();
        let mut view = View::new(&Budget::new(1 << 20), &cache, 0, Protocol::Resp2);
        for (key, lifetime, seconds, refreshes) in [("stays", 60, 3, 1), ("expires", 2, 2, 0)] {
            let fetched = fetched(key, start, SECOND * lifetime);
            view.put(&fetched);
            let last_moment = start + SECOND * seconds - Duration::from_nanos(1);
            let entry = view.get(&fetched.command, last_moment).unwrap();
            assert!(view.get(&fetched.command, start + SECOND * seconds).is_none());
            assert!(!(0..10).any(|_| entry.hit(start + SECOND, |_| true)));
            assert!(!entry.hit(last_moment, |is_hot| is_hot));
            assert_eq!((0..10).filter(|_| entry.hit(last_moment, |_| true)).count(), refreshes);
        }
    }

    #[test]
    fn a_slow_fetch_does_not_replace_a_newer_one() {
        let cache = cache();
        let start = Instant::now();
        let mut view = View::new(&Budget::new(1 << 20), &cache, 0, Protocol::Resp2);
        let old = fetched("k", start, SECOND * 9);
        let new = fetched("k", start + SECOND, SECOND * 9);
        view.put(&new);
        view.put(&old);
        assert_eq!(view.get(&old.command, start + SECOND).unwrap().as_of, new.as_of);
    }
}
