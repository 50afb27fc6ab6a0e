//! Reads the records that queued commands will need, several at a time.
//!
//! A partition evaluates one command after another, so by itself it would keep only one read at the
//! disk. Invariant: what was read ahead is used only by the same thread, before the next apply.

use std::cell::RefCell;
use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use tokio::runtime::Handle;

use super::{ReplicaStore, disk};
use crate::meter;

/// Reads at a time, for one turn in the I/O layer.
const DEPTH: usize = 8;

/// Fewer would not repay waking a thread.
const KEYS_PER_THREAD: usize = 4;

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
    keys: Vec<Vec<u8>>,
    next: AtomicUsize,
}

impl Errand {
    /// Each result has its key's position, and whether it needed a file.
    fn run(&self) -> Vec<(usize, (Option<Bytes>, bool))> {
        let positions = std::iter::repeat_with(|| self.next.fetch_add(1, Ordering::Relaxed));
        let read = |position: usize| {
            let mut needs_file = false;
            let value =
                disk::read(&self.replica.data(), self.keys.get(position)?, || needs_file = true);
            Some((position, (value, needs_file)))
        };
        positions.map_while(read).collect()
    }
}

impl ReplicaStore {
    /// Takes keys of the tenant's data. `None` if too few are missing from the node's cache.
    pub fn read_ahead(&self, mut keys: Vec<Vec<u8>>, runtime: &Handle) -> Option<ReadAhead> {
        let view = self.data();
        keys.retain(|key| {
            !view.uses_cache(key) || self.cache.get(self.cache.record_key(key)).is_none()
        });
        let (count, threads) = (keys.len(), (keys.len() / KEYS_PER_THREAD).min(DEPTH));
        if threads < 2 {
            return None;
        }
        meter::disk_read();
        let (errand, (done, results)) =
            (Arc::new(Errand { replica: self.clone(), keys, next: 0.into() }), mpsc::channel());
        for _ in 1..threads {
            let (errand, done) = (errand.clone(), done.clone());
            runtime.spawn_blocking(move || done.send(errand.run()));
        }
        drop(done);
        // A helper that starts late finds nothing left, and is not waited for.
        let mut fetched = HashMap::with_capacity(count);
        for (position, (value, needed_file)) in
            errand.run().into_iter().chain(results.into_iter().flatten()).take(count)
        {
            if needed_file {
                meter::disk_read();
            }
            fetched.insert(view.scope.key(&errand.keys[position]).to_vec(), value);
        }
        FETCHED.set(fetched);
        Some(ReadAhead(PhantomData))
    }
}
