//! Reads the records that queued commands will need, several at a time.
//!
//! A partition evaluates one command after another, so by itself it would keep only one read at the
//! disk. Invariant: what was read ahead is used only by the same thread, before the next apply.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use nix::sys::resource::{UsageWho, getrusage};
use roost_runtime::task::spawn_blocking;
use roost_runtime::time::Instant;

use super::ReplicaStore;
use crate::meter;
use crate::store::scope::SCOPE_BYTES;
use crate::store::view::{ReadAhead, read_unmetered};

/// Reads at a time, for one time slice in the I/O layer.
const DEPTH: usize = 8;

/// Fewer would not repay waking a thread.
const KEYS_PER_THREAD: usize = 4;

/// Reads from the page cache are CPU work, so it takes more of them, and a core that is free.
const CACHED_KEYS_PER_THREAD: usize = 24;

/// How often a time slice asks the kernel whether its reads have gone to the disk.
const READS_PER_CHECK: usize = 4;

type Fetched = (Vec<u8>, Result<Option<Bytes>, rocksdb::Error>);

/// The keys that several threads read together.
struct Reads {
    replica: ReplicaStore,
    /// With their scope.
    keys: Vec<Vec<u8>>,
    next: AtomicUsize,
}

impl Reads {
    fn read_next(&self) -> Option<Fetched> {
        let key = self.keys.get(self.next.fetch_add(1, Ordering::Relaxed))?;
        roost_engine::yield_point(Instant::now());
        let view = self.replica.data();
        let name = &key[SCOPE_BYTES..];
        let generation = view.cache.generation();
        let cache_key = view.cache.record_key(name);
        let read = read_unmetered(&view, key);
        // Making room in the cache costs about as much as the read, so that is shared out too.
        if let Ok(value) = &read
            && view.uses_cache(name)
        {
            view.cache.fill_record(generation, cache_key, value);
        }
        Some((key.clone(), read))
    }

    fn read_rest(&self) -> Vec<Fetched> {
        std::iter::from_fn(|| self.read_next()).collect()
    }
}

/// The blocks that this thread has read from a disk. Timing a read would not tell: one that loses its
/// core is as slow.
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
        let reads = Arc::new(Reads { replica: self.clone(), keys, next: 0.into() });
        let (done, results) = mpsc::channel();
        let start_helpers = |threads: Range<usize>| {
            for _ in threads {
                let (reads, done) = (reads.clone(), done.clone());
                spawn_blocking(move || done.send(reads.read_rest()));
            }
        };
        let threads = (count / CACHED_KEYS_PER_THREAD).clamp(1, cores.min(DEPTH));
        start_helpers(1..threads);
        let mut records = Vec::with_capacity(count);
        let blocks_before = blocks_read();
        while let Some(record) = reads.read_next() {
            records.push(record);
            if records.len() % READS_PER_CHECK == 1 && blocks_read() > blocks_before {
                break;
            }
        }
        let unclaimed = count.saturating_sub(reads.next.load(Ordering::Relaxed));
        start_helpers(threads..(unclaimed / KEYS_PER_THREAD).min(DEPTH));
        drop(done);
        // A helper that starts late finds nothing left, and is not waited for.
        let rest = reads.read_rest().into_iter().chain(results.into_iter().flatten());
        records.extend(rest.take(count - records.len()));
        // A read that has failed is made again by its command, on the thread that can act on that.
        let records =
            Vec::from_iter(records.into_iter().filter_map(|(key, it)| Some((key, it.ok()?))));
        // Filters answer for most records that are absent. The first read is counted already.
        records.iter().filter(|record| record.1.is_some()).skip(1).for_each(|_| meter::disk_read());
        Some(ReadAhead::of(records.into_iter().collect()))
    }
}
