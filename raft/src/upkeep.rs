//! Frees the memory and the log space that groups no longer need.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use roost_runtime::task::spawn;
use roost_runtime::time::next_tick;
use tokio::sync::Semaphore;

use crate::retention::Extent;
use crate::timing::LEASE;
use crate::types::Metrics;
use crate::{Group, Host};

const INTERVAL: Duration = Duration::from_millis(500);

/// A log that nobody writes to is looked at only once in this many.
const IDLE_INTERVALS: u64 = 10;

/// Each may tie up a thread while its state machine flushes.
const CONCURRENT_PURGES: usize = 16;

pub fn start(host: &Arc<Host>) {
    let purges = Arc::new(Semaphore::new(CONCURRENT_PURGES));
    spawn(keep_up(Arc::downgrade(host), purges.clone()));
    spawn(free_files(Arc::downgrade(host), purges));
}

/// Waits for no group.
async fn keep_up(host: Weak<Host>, purges: Arc<Semaphore>) {
    loop {
        next_tick(INTERVAL).await;
        let Some(host) = host.upgrade() else { return };
        for group in host.groups_where(|group| !group.is_asleep()) {
            let applied_index = group.machine.applied_index();
            group.recent_index.store(applied_index, Ordering::Relaxed);
            group.log.release_memory(applied_index);
            group.purge_what_is_due(false, &purges);
            if host.allows_sleep.load(Ordering::Relaxed) {
                group.sleep_if_idle();
            }
        }
    }
}

/// raft-engine moves a few old records out of the way by itself, and names the groups with more.
async fn free_files(host: Weak<Host>, purges: Arc<Semaphore>) {
    let mut writes = None;
    for tick in 1u64.. {
        next_tick(INTERVAL).await;
        let Some(host) = host.upgrade() else { return };
        let is_unchanged = writes.replace(host.log.writes()) == writes;
        if is_unchanged && !tick.is_multiple_of(IDLE_INTERVALS) {
            continue;
        }
        let is_disk_full = host.transport.liveness.is_disk_full.load(Ordering::Relaxed);
        if host.log.count_files().await <= if is_disk_full { 1 } else { host.log.crowded_files } {
            continue;
        }
        if is_disk_full {
            // First, so that little is left to move: that takes space too.
            host.all_groups().iter().for_each(|group| group.purge_what_is_due(true, &purges));
            next_tick(INTERVAL).await;
        }
        let crowding: HashSet<_> = host.log.delete_unused_files().await.into_iter().collect();
        for group in crowding.into_iter().filter_map(|id| host.group(id)) {
            group.purge_what_is_due(true, &purges);
        }
    }
}

impl Group {
    /// A `crowding` group gives up all of the log that it can.
    pub(crate) fn purge_what_is_due(&self, crowding: bool, purges: &Arc<Semaphore>) {
        let extent = Extent {
            applied_index: self.machine.applied_index(),
            purged_index: self.log.purged_index(),
            appended_bytes: self.log.appended_bytes(),
        };
        if let Some(index) = self.retention.advance(extent, crowding)
            && !self.is_purging.swap(true, Ordering::Relaxed)
        {
            let purges = purges.clone();
            self.spawn(|group| async move {
                let turn = purges.acquire().await;
                if !group.has_stopped() {
                    // A group whose state machine is behind its purged log cannot start again.
                    group.machine.inner.persist(index).await;
                }
                drop(turn);
                group.purge(index).await;
                group.is_purging.store(false, Ordering::Relaxed);
            });
        }
    }

    /// Wakes nobody.
    async fn purge(&self, index: u64) {
        let transition = self.transition.lock().await;
        if self.has_stopped() {
            return;
        }
        let Some(instance) = self.instance() else { return self.log.purge_through(index).await };
        let raft = &instance.raft;
        drop(transition);

        // openraft purges only what a snapshot covers. Ours cost nothing until they are sent.
        let _ = raft.trigger().snapshot().await;
        let covered = |metrics: &Metrics| metrics.snapshot.is_some_and(|last| last.index >= index);
        let _ = raft.wait(Some(LEASE)).metrics(covered, "a snapshot").await;
        let _ = raft.trigger().purge_log(index).await;
    }
}
