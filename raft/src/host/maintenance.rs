//! Background tasks that free the memory and the log files that groups no longer need.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use roost_runtime::task::spawn;
use roost_runtime::time::next_tick;
use tokio::sync::Semaphore;

use super::Host;

const INTERVAL: Duration = Duration::from_millis(500);

/// A log that nobody writes to is looked at only once in this many.
const IDLE_INTERVALS: u64 = 10;

/// Each may tie up a thread while its state machine flushes.
const CONCURRENT_PURGES: usize = 16;

pub fn start(host: &Arc<Host>) {
    let purges = Arc::new(Semaphore::new(CONCURRENT_PURGES));
    spawn(maintain_groups(Arc::downgrade(host), purges.clone()));
    spawn(free_files(Arc::downgrade(host), purges));
}

/// It waits for no group, so a slow one delays no other.
async fn maintain_groups(host: Weak<Host>, purges: Arc<Semaphore>) {
    loop {
        next_tick(INTERVAL).await;
        let Some(host) = host.upgrade() else { return };
        for group in host.groups_where(|group| !group.is_asleep()) {
            group.maintain(host.allows_sleep.load(Ordering::Relaxed), &purges);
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
        let is_disk_full = host.is_disk_full.load(Ordering::Relaxed);
        if host.log.count_files().await <= if is_disk_full { 1 } else { host.log.file_limit } {
            continue;
        }
        if is_disk_full {
            // First, so that little is left to move: that takes space too.
            host.all_groups().iter().for_each(|group| group.purge_what_is_due(true, &purges));
            next_tick(INTERVAL).await;
        }
        let holders: HashSet<_> = host.log.delete_unused_files().await.into_iter().collect();
        for group in holders.into_iter().filter_map(|id| host.group(id)) {
            group.purge_what_is_due(true, &purges);
        }
    }
}
