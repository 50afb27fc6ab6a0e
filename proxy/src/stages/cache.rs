//! Answers what it can from the tenant's cache, and sends the rest on. It stands before the quota,
//! so a hit is free and waits for nothing.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use roost_runtime::task::{spawn, yield_now};
use roost_runtime::time::Instant;

use super::quota::extend_deadline;
use super::{Batch, Item, Stage};
use crate::cache::{Budget, Cache, PendingFetch, View, Written};
use crate::routing::Tenant;

/// A hot entry is refreshed until the tenant's debt takes this long to pay.
const MAX_REFRESH_DEBT: Duration = Duration::from_secs(1);

/// A batch of this many hits yields, since it has waited for nothing else.
const HITS_PER_YIELD: usize = 16;

#[derive(Clone)]
pub struct Caching<S> {
    pub inner: S,
    pub budget: Arc<Budget>,
}

impl<S: Stage> Stage for Caching<S> {
    async fn run(&self, batch: &mut Batch) {
        let cache = batch.tenant.as_ref().and_then(|tenant| tenant.cache.clone());
        let has_changed = batch.client.use_cache(cache.as_ref().map(|cache| cache.generation));
        let Some((cache, tenant)) = cache.and_then(|cache| Some((cache, batch.tenant.clone()?)))
        else {
            batch.wants_lifetimes = false;
            batch.max_staleness = None;
            return self.inner.run(batch).await;
        };
        if has_changed {
            // What it wrote under other settings was not recorded.
            batch.client.own_writes.lock().note(Written::Everything, Instant::now(), cache.ttl);
        }
        let stores = batch.may_be_stale && !cache.is_bypassed;
        let view = stores.then(|| View::new(&self.budget, &cache, batch.table, batch.protocol));
        Box::pin(CachedRun { stage: self, tenant, cache, view }.run(batch)).await;
    }
}

/// One pass of a batch whose tenant has a cache.
struct CachedRun<'a, S> {
    stage: &'a Caching<S>,
    tenant: Arc<Tenant>,
    cache: Arc<Cache>,
    /// Absent if the batch bypasses the cache.
    view: Option<View>,
}

/// A miss that another's fetch could answer.
#[derive(Clone, Copy)]
struct Shareable {
    hash: u64,
    written: Option<Instant>,
}

/// What the cache could not answer, by position in the batch.
#[derive(Default)]
struct Rest {
    unanswered: Vec<(usize, Option<Shareable>)>,
    writes: Vec<(usize, Written)>,
    refreshes: Vec<Item>,
    hits: usize,
}

impl<S: Stage> CachedRun<'_, S> {
    async fn run(mut self, batch: &mut Batch) {
        let rest = self.look_up(batch);
        self.tenant.activity.proxy_cache.add(rest.hits as u64, 0);
        if !rest.refreshes.is_empty() {
            self.refresh(batch.part(rest.refreshes));
        }
        if rest.unanswered.is_empty() {
            if rest.hits >= HITS_PER_YIELD {
                yield_now().await;
            }
            return;
        }
        if batch.items[0].is_answered() && self.tenant.activity.quota.delay().is_some() {
            return;
        }

        let own = PendingFetch::new(batch.started, self.cache.ttl);
        let mut going = Vec::new();
        let mut led = Vec::new();
        let mut joined = Vec::new();
        for (position, shareable) in rest.unanswered {
            // A read that waits must not see a write that comes after it.
            if !joined.is_empty() && rest.writes.binary_search_by_key(&position, |w| w.0).is_ok() {
                break;
            }
            // A batch waits only once, or it could follow one failing fetch after another.
            if let Some(Shareable { hash, written }) = shareable {
                match self.cache.pending.join_or_lead(hash, written, &own) {
                    None => led.push(hash),
                    Some(_) if batch.has_joined => {}
                    Some(other) => {
                        joined.push(other);
                        continue;
                    }
                }
            }
            going.push(position);
        }
        if !going.is_empty() {
            let may_lag = rest.writes.is_empty() && batch.may_be_stale && !self.wrote_lately(batch);
            batch.max_staleness = if may_lag { self.max_staleness() } else { None };
            self.fetch(batch, &going).await;
        }
        if !led.is_empty() {
            self.cache.pending.finish(&own, &led);
        }
        self.note_writes(batch, rest.writes);
        batch.has_joined |= !joined.is_empty();
        joined.dedup_by(|one, other| Arc::ptr_eq(one, other));
        for fetch in joined {
            let quota = &self.tenant.activity.quota;
            let since = Instant::now();
            // Otherwise the fetch may be waiting for the quota, and not for a node.
            let waits_for_node = quota.delay().is_none();
            fetch.wait().await;
            if waits_for_node {
                extend_deadline(quota, batch, since);
            }
        }
    }

    fn look_up(&mut self, batch: &mut Batch) -> Rest {
        let own_writes = batch.client.own_writes.lock();
        let flushed = *self.cache.flushed.lock();
        let quota = &self.tenant.activity.quota;
        let now = batch.started;
        let mut rest = Rest::default();
        // What earlier commands of the batch are about to write.
        let mut pending = HashSet::new();
        let mut is_all_pending = false;
        for (position, item) in batch.items.iter_mut().enumerate() {
            let Some(command) = item.command() else { continue };
            Written::by(command, |written| {
                rest.writes.push((position, written));
                is_all_pending |= !matches!(written, Written::Key(_));
                pending.insert(written);
            });
            let is_pending = || command.keys().any(|key| pending.contains(&Written::key(key)));
            let may_hit =
                View::accepts(command) && !is_all_pending && (pending.is_empty() || !is_pending());
            let view = if may_hit { self.view.as_mut() } else { None };
            let Some(view) = view else {
                rest.unanswered.push((position, None));
                continue;
            };
            let written = own_writes.affecting(command).max(flushed);
            let Some(entry) = view.get(command, now).filter(|entry| Some(entry.as_of) > written)
            else {
                rest.unanswered.push((position, Some(Shareable { hash: view.hash(), written })));
                continue;
            };
            let Some(reply) = entry.reply.clone() else {
                rest.unanswered.push((position, None));
                continue;
            };
            rest.hits += 1;
            let asked = std::mem::replace(item, Item::Answered(reply));
            let may_spend =
                |is_hot| quota.delay().is_none_or(|delay| is_hot && delay < MAX_REFRESH_DEBT);
            if entry.hit(now, may_spend) {
                rest.refreshes.push(asked);
            }
        }
        rest
    }

    /// Sends the items at `positions` on, and keeps their replies.
    async fn fetch(&mut self, batch: &mut Batch, positions: &[usize]) {
        let mut all = std::mem::take(&mut batch.items);
        batch.items.extend(positions.iter().map(|&position| all[position].take()));
        batch.wants_lifetimes = self.view.is_some();
        self.stage.inner.run(batch).await;
        let mut misses = 0;
        for (&position, item) in positions.iter().zip(batch.items.drain(..)) {
            all[position] = match item {
                Item::Fetched(fetched) => {
                    misses += 1;
                    self.view.iter_mut().for_each(|view| view.put(&fetched));
                    Item::Answered(fetched.reply)
                }
                other => other,
            };
        }
        self.tenant.activity.proxy_cache.add(0, misses);
        batch.items = all;
    }

    fn note_writes(&self, batch: &Batch, writes: Vec<(usize, Written)>) {
        if writes.is_empty() {
            return;
        }
        let mut own_writes = batch.client.own_writes.lock();
        let now = Instant::now();
        for (_, written) in writes.into_iter().filter(|write| batch.items[write.0].is_answered()) {
            own_writes.note(written, now, self.cache.ttl);
            if written == Written::Tables {
                let mut flushed = self.cache.flushed.lock();
                *flushed = flushed.max(Some(now));
            }
        }
    }

    fn wrote_lately(&self, batch: &Batch) -> bool {
        batch.client.own_writes.lock().latest.is_some_and(|at| batch.started - at <= self.cache.ttl)
    }

    /// A follower's lag comes off an entry's life, so some of the bound is left for that.
    fn max_staleness(&self) -> Option<Duration> {
        let bound = if self.cache.is_bypassed { self.cache.ttl } else { self.cache.ttl / 2 };
        self.tenant.intent.settings.follower_reads.then_some(bound)
    }

    /// In the background. If it fails, the entries expire and are fetched like any others.
    fn refresh(&self, mut batch: Batch) {
        batch.is_admitted = true;
        batch.wants_lifetimes = true;
        batch.max_staleness = self.max_staleness();
        let mut view = View::new(&self.stage.budget, &self.cache, batch.table, batch.protocol);
        let inner = self.stage.inner.clone();
        spawn(async move {
            while !batch.items.is_empty() && !batch.has_moved {
                inner.run(&mut batch).await;
                batch.items.retain(|item| {
                    if let Item::Fetched(fetched) = item {
                        view.put(fetched);
                    }
                    !item.is_answered()
                });
            }
        });
    }
}
