//! The fetches that are under way, so that concurrent misses make one request.
//!
//! A pending fetch carries no reply: those who waited look in the cache again. A batch finishes its
//! own fetch before it waits for any other, so two pipelines never wait for each other.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use roost_runtime::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

/// A fetch may share its batch with something slow.
const MAX_WAIT: Duration = Duration::from_secs(1);

/// The misses of one batch.
pub struct PendingFetch {
    started: Instant,
    /// Nobody waits for it after this.
    deadline: Instant,
    finished: CancellationToken,
}

impl PendingFetch {
    pub fn new(started: Instant, ttl: Duration) -> Arc<Self> {
        let deadline = started + ttl.min(MAX_WAIT);
        Arc::new(Self { started, deadline, finished: CancellationToken::new() })
    }

    pub async fn wait(&self) {
        let _ = timeout_at(self.deadline, self.finished.cancelled()).await;
    }
}

/// By the hash of a cache key. A collision costs only a wait.
#[derive(Default)]
pub struct PendingFetches(Mutex<HashMap<u64, Arc<PendingFetch>>>);

impl PendingFetches {
    /// Returns a fetch that began after `written` and is still of use, or else puts `own` there.
    pub fn join_or_lead(
        &self,
        hash: u64,
        written: Option<Instant>,
        own: &Arc<PendingFetch>,
    ) -> Option<Arc<PendingFetch>> {
        let mut pending = self.0.lock();
        let is_useful = |other: &&Arc<PendingFetch>| {
            Some(other.started) > written && own.started < other.deadline
        };
        let other = pending.get(&hash).filter(is_useful).cloned();
        if other.is_none() {
            pending.insert(hash, own.clone());
        }
        other
    }

    pub fn finish(&self, own: &Arc<PendingFetch>, hashes: &[u64]) {
        let mut pending = self.0.lock();
        for hash in hashes {
            if pending.get(hash).is_some_and(|fetch| Arc::ptr_eq(fetch, own)) {
                pending.remove(hash);
            }
        }
        if pending.is_empty() {
            pending.shrink_to(64);
        }
        drop(pending);
        own.finished.cancel();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fetch_is_joined_unless_it_is_too_old_for_the_joiner() {
        let start = Instant::now();
        let tick = Duration::from_millis(10);
        for (later, written, joins) in [(1, None, true), (2, Some(1), false), (5, None, false)] {
            let pending = PendingFetches::default();
            let first = PendingFetch::new(start, tick * 5);
            assert!(pending.join_or_lead(7, None, &first).is_none());
            let second = PendingFetch::new(start + tick * later, tick * 5);
            let written = written.map(|ticks| start + tick * ticks);
            assert_eq!(pending.join_or_lead(7, written, &second).is_some(), joins);
            pending.finish(&first, &[7]);
            assert_eq!(pending.0.lock().is_empty(), joins);
        }
    }
}
