//! Reads the records that queued commands will need, several at a time.
//!
//! A partition evaluates one command after another, so by itself it would keep only one read at the
//! disk. Invariant: what was read ahead is used only by the same thread, before the next apply.

use std::cell::RefCell;
use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::runtime::Handle;

use super::{ReplicaStore, disk};
use crate::meter;

/// Reads at a time, for one turn in the I/O layer.
const DEPTH: usize = 8;

/// Fewer would not repay waking a thread.
const KEYS_PER_THREAD: usize = 4;

/// A read that takes this long has waited for the disk. One from the page cache is CPU work, which
/// more threads would only make dearer.
const SLOW_READ: Duration = Duration::from_micros(70);

/// A thread that loses its core makes one read slow; a disk makes most of them so.
const SLOW_READS_IN_A_ROW: usize = 2;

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

pub fn take(key: &[u8]) -> Option<Option<Bytes>> {
    FETCHED.with_borrow_mut(|fetched| if fetched.is_empty() { None } else { fetched.remove(key) })
}

struct Errand {
    replica: ReplicaStore,
    /// With their scope.
    keys: Vec<Vec<u8>>,
    next: AtomicUsize,
}

impl Errand {
    fn read_next(&self) -> Option<(Vec<u8>, Option<Bytes>)> {
        let key = self.keys.get(self.next.fetch_add(1, Ordering::Relaxed))?;
        Some((key.clone(), disk::read_unmetered(&self.replica.data(), key)))
    }

    fn read_rest(&self) -> Vec<(Vec<u8>, Option<Bytes>)> {
        std::iter::from_fn(|| self.read_next()).collect()
    }
}

impl ReplicaStore {
    /// Takes keys of the tenant's data. `None` if all are in the node's cache.
    pub fn read_ahead(&self, mut keys: Vec<Vec<u8>>, runtime: &Handle) -> Option<ReadAhead> {
        let view = self.data();
        keys.retain(|key| {
            !view.uses_cache(key) || self.cache.get(self.cache.record_key(key)).is_none()
        });
        if keys.is_empty() {
            return None;
        }
        keys.iter_mut().for_each(|key| view.scope.prefix(key));
        meter::disk_read();
        let count = keys.len();
        let errand = Arc::new(Errand { replica: self.clone(), keys, next: 0.into() });
        let (mut records, mut slow_reads, mut clock) =
            (Vec::with_capacity(count), 0, Instant::now());
        while slow_reads < SLOW_READS_IN_A_ROW
            && let Some(record) = errand.read_next()
        {
            records.push(record);
            let started = std::mem::replace(&mut clock, Instant::now());
            slow_reads = if clock - started > SLOW_READ { slow_reads + 1 } else { 0 };
        }
        let left = count - records.len();
        if left > 0 {
            let (done, results) = mpsc::channel();
            for _ in 1..(left / KEYS_PER_THREAD).min(DEPTH) {
                let (errand, done) = (errand.clone(), done.clone());
                runtime.spawn_blocking(move || done.send(errand.read_rest()));
            }
            drop(done);
            // A helper that starts late finds nothing left, and is not waited for.
            let rest = errand.read_rest().into_iter().chain(results.into_iter().flatten());
            records.extend(rest.take(left));
        }
        // Filters answer for most records that are absent. The first read is counted already.
        records.iter().filter(|record| record.1.is_some()).skip(1).for_each(|_| meter::disk_read());
        FETCHED.set(records.into_iter().collect());
        Some(ReadAhead(PhantomData))
    }
}
