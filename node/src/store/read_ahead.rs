//! Reads the records that queued commands will need, several at a time.
//!
//! A partition evaluates one command after another, so by itself it would keep only one read at the
//! disk. Invariant: what was read ahead is used only by the same thread, before the next apply.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use foldhash::HashMap;
use nix::sys::resource::{UsageWho, getrusage};
use roost_runtime::task::spawn_blocking;
use roost_runtime::time::Instant;

use super::view::{SCOPE_BYTES, Scope};
use super::{ReplicaStore, disk};
use crate::meter;

/// Reads at a time, for one turn in the I/O layer.
const DEPTH: usize = 8;

/// Fewer would not repay waking a thread.
const KEYS_PER_THREAD: usize = 4;

/// Reads from the page cache are CPU work, so it takes more of them, and a core that is free.
const CACHED_KEYS_PER_THREAD: usize = 24;

/// How often a turn asks the kernel whether its reads have gone to the disk.
const READS_PER_CHECK: usize = 4;

thread_local! {
    static FETCHED: RefCell<HashMap<Vec<u8>, Option<Bytes>>> = RefCell::default();
}

/// While this lives, the thread's reads of the replica's data are answered from it.
pub struct ReadAhead(PhantomData<*const ()>);

impl Drop for ReadAhead {
    fn drop(&mut self) {
        FETCHED.take();
    }
}

pub fn take(scope: Scope, key: &[u8]) -> Option<Option<Bytes>> {
    FETCHED.with_borrow_mut(|it| if it.is_empty() { None } else { it.remove(&scope.key(key)[..]) })
}

type Fetched = (Vec<u8>, Result<Option<Bytes>, rocksdb::Error>);

struct Errand {
    replica: ReplicaStore,
    /// With their scope.
    keys: Vec<Vec<u8>>,
    next: AtomicUsize,
}

impl Errand {
    fn read_next(&self) -> Option<Fetched> {
        let key = self.keys.get(self.next.fetch_add(1, Ordering::Relaxed))?;
        roost_engine::yield_point(Instant::now());
        let view = self.replica.data();
        let name = &key[SCOPE_BYTES..];
        let generation = view.cache.generation();
        let cache_key = view.cache.record_key(name);
        let read = disk::read_unmetered(&view, key);
        // Making room in the cache costs about as much as the read, so that is shared out too.
        if let Ok(value) = &read
            && view.uses_cache(name)
        {
            view.cache.fill(generation, cache_key, value.as_ref().map_or(0, Bytes::len), || {
                value.clone()
            });
        }
        Some((key.clone(), read))
    }

    fn read_rest(&self) -> Vec<Fetched> {
        std::iter::from_fn(|| self.read_next()).collect()
    }
}

/// From a disk, by this thread. Time would not tell: losing the core makes a read as slow.
fn blocks_read() -> i64 {
    getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.block_reads())
}

impl ReplicaStore {
    /// Takes keys of the tenant's data, and how many cores it may use. `None` if all are in the
    /// node's cache.
    pub fn read_ahead(&self, mut keys: Vec<Vec<u8>>, cores: usize) -> Option<ReadAhead> {
        let view = self.data();
        // A dirty record may be checkpointed before it is used, which would leave what was read stale.
        keys.retain(|key| self.in_memory(key).is_none());
        if keys.is_empty() {
            return None;
        }
        keys.iter_mut().for_each(|key| view.scope.prefix(key));
        meter::disk_read();
        let count = keys.len();
        let errand = Arc::new(Errand { replica: self.clone(), keys, next: 0.into() });
        let (done, results) = mpsc::channel();
        let start_helpers = |threads: Range<usize>| {
            for _ in threads {
                let (errand, done) = (errand.clone(), done.clone());
                spawn_blocking(move || done.send(errand.read_rest()));
            }
        };
        let threads = (count / CACHED_KEYS_PER_THREAD).clamp(1, cores.min(DEPTH));
        start_helpers(1..threads);
        let mut records = Vec::with_capacity(count);
        let blocks_before = blocks_read();
        while let Some(record) = errand.read_next() {
            records.push(record);
            if records.len() % READS_PER_CHECK == 1 && blocks_read() > blocks_before {
                break;
            }
        }
        let unclaimed = count.saturating_sub(errand.next.load(Ordering::Relaxed));
        start_helpers(threads..(unclaimed / KEYS_PER_THREAD).min(DEPTH));
        drop(done);
        // A helper that starts late finds nothing left, and is not waited for.
        let rest = errand.read_rest().into_iter().chain(results.into_iter().flatten());
        records.extend(rest.take(count - records.len()));
        // A read that has failed is made again by its command, on the thread that can act on that.
        let records =
            Vec::from_iter(records.into_iter().filter_map(|(key, it)| Some((key, it.ok()?))));
        // Filters answer for most records that are absent. The first read is counted already.
        records.iter().filter(|record| record.1.is_some()).skip(1).for_each(|_| meter::disk_read());
        FETCHED.set(records.into_iter().collect());
        Some(ReadAhead(PhantomData))
    }
}
