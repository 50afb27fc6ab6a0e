//! Divides the proxy's cache memory among the tenants that use it.
//!
//! Each has a cache of its own, so it evicts only its own entries. None gets less than an even part
//! if it can fill that, and what one leaves goes to the others.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::OptionsBuilder;
use roost_runtime::task::blocking;
use roost_runtime::time::{Instant, sleep, timeout};
use tokio::sync::Notify;

use super::{Cache, Entries, Weigher};

const INTERVAL: Duration = Duration::from_secs(1);
const MIN_INTERVAL: Duration = Duration::from_millis(50);

/// A cache that is unused for this long, and for its TTL, gives all of its memory back.
const IDLE: Duration = Duration::from_secs(10);

/// A cache is left room to double, and to grow by this.
const HEADROOM_BYTES: u64 = 256 << 10;
const SHARDS: usize = 4;

struct Tenant {
    cache: Weak<Cache>,
    entries: Arc<Entries>,
    last_used: Instant,
}

#[derive(Default)]
pub struct Budget {
    total_bytes: u64,
    tenants: Mutex<Vec<Tenant>>,
    joined: Notify,
}

impl Budget {
    pub fn new(total_bytes: usize) -> Self {
        Self { total_bytes: total_bytes as u64, ..Self::default() }
    }

    pub(super) fn entries_of(&self, cache: &Arc<Cache>) -> Arc<Entries> {
        if !cache.was_used.load(Ordering::Relaxed) {
            cache.was_used.store(true, Ordering::Relaxed);
        }
        if let Some(entries) = &*cache.entries.read() {
            return entries.clone();
        }
        let mut tenants = self.tenants.lock();
        let join = || {
            let even_bytes = self.total_bytes / (tenants.len() as u64 + 1);
            let entries = Arc::new(new_entries(even_bytes));
            let cache = Arc::downgrade(cache);
            let last_used = Instant::now();
            tenants.push(Tenant { cache, entries: entries.clone(), last_used });
            self.joined.notify_one();
            entries
        };
        cache.entries.write().get_or_insert_with(join).clone()
    }

    /// Divides the memory again, for as long as the proxy runs.
    pub async fn rebalance(self: Arc<Self>) {
        loop {
            if self.tenants.lock().is_empty() {
                self.joined.notified().await;
            }
            // Evicting and freeing much takes milliseconds.
            let budget = self.clone();
            blocking(move || budget.divide(Instant::now())).await;
            sleep(MIN_INTERVAL).await;
            let _ = timeout(INTERVAL, self.joined.notified()).await;
        }
    }

    fn divide(&self, now: Instant) {
        let mut tenants = self.tenants.lock();
        let left: Vec<_> = tenants.extract_if(.., |tenant| !tenant.stays(now)).collect();
        let caches: Vec<_> = tenants.iter().map(|tenant| tenant.entries.clone()).collect();
        drop(tenants);
        drop(left);

        let want = |entries: Arc<Entries>| (2 * entries.weight() + HEADROOM_BYTES, entries);
        let mut parts: Vec<_> = caches.into_iter().map(want).collect();
        parts.sort_unstable_by_key(|(wanted_bytes, _)| *wanted_bytes);
        let count = parts.len() as u64;
        let mut spare_bytes = self.total_bytes;
        for (served, (bytes, _)) in (0..).zip(&mut parts) {
            *bytes = (*bytes).min(spare_bytes / (count - served));
            spare_bytes -= *bytes;
        }
        for (bytes, entries) in parts {
            entries.set_capacity(bytes + spare_bytes / count);
            // Its tables do not shrink by themselves.
            if entries.memory_used().total() as u64 > entries.capacity() + HEADROOM_BYTES {
                let tenants = self.tenants.lock();
                let tenant = tenants.iter().find(|tenant| Arc::ptr_eq(&tenant.entries, &entries));
                tenant.and_then(|tenant| tenant.cache.upgrade()).inspect(|cache| cache.release());
            }
        }
    }
}

impl Tenant {
    fn stays(&mut self, now: Instant) -> bool {
        let Some(cache) = self.cache.upgrade() else { return false };
        if cache.was_used.swap(false, Ordering::Relaxed) {
            self.last_used = now;
        }
        let mut entries = cache.entries.write();
        let is_current = entries.as_ref().is_some_and(|own| Arc::ptr_eq(own, &self.entries));
        if is_current && now - self.last_used > IDLE.max(cache.ttl) {
            *entries = None;
            return false;
        }
        is_current
    }
}

fn new_entries(capacity_bytes: u64) -> Entries {
    let options = OptionsBuilder::new()
        .shards(SHARDS)
        .estimated_items_capacity(1024)
        .weight_capacity(capacity_bytes)
        .build()
        .expect("the options are complete");
    Entries::with_options(options, Weigher, Default::default(), Default::default())
}

#[cfg(test)]
mod tests {
    use roost_redis::Protocol;

    use super::super::View;
    use super::super::tests::{SECOND, cache, fetched};
    use super::*;

    const TOTAL_BYTES: u64 = 4 << 20;

    #[test]
    fn a_tenant_takes_what_others_leave_but_evicts_none_of_theirs() {
        let budget = Budget::new(TOTAL_BYTES as usize);
        let now = Instant::now();
        let fill = |cache: &Arc<Cache>, keys: usize| {
            let mut view = View::new(&budget, cache, 0, Protocol::Resp2);
            (0..keys).for_each(|key| view.put(&fetched(&key.to_string(), now, SECOND)));
            budget.divide(now);
        };
        let (modest, greedy) = (cache(), cache());
        fill(&modest, 200);
        let kept_bytes = modest.size_bytes();
        (0..3).for_each(|_| fill(&greedy, 10_000));
        assert!(kept_bytes > 200 * 700 && modest.size_bytes() == kept_bytes);
        assert!((TOTAL_BYTES * 3 / 4..=TOTAL_BYTES - kept_bytes).contains(&greedy.size_bytes()));

        (0..5).for_each(|_| fill(&modest, 10_000));
        for cache in [&modest, &greedy] {
            assert!((TOTAL_BYTES * 2 / 5..=TOTAL_BYTES / 2).contains(&cache.size_bytes()));
        }

        drop(greedy);
        budget.divide(now + IDLE * 2);
        assert!(budget.tenants.lock().is_empty() && modest.size_bytes() == 0);
    }
}
