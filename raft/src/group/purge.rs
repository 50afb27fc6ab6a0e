//! Frees the memory and the log entries that a replica no longer needs.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::Semaphore;

use super::Group;
use super::retention::Extent;
use crate::timing::LEASE;
use crate::types::Metrics;

impl Group {
    /// Called at intervals while the replica is awake.
    pub(crate) fn maintain(&self, may_sleep: bool, purges: &Arc<Semaphore>) {
        let applied_index = self.machine.applied_index();
        self.recent_index.store(applied_index, Ordering::Relaxed);
        self.log.release_memory(applied_index);
        self.purge_what_is_due(false, purges);
        if may_sleep {
            self.sleep_if_idle();
        }
    }

    /// A forced purge takes all that is applied, whatever the retention.
    pub(crate) fn purge_what_is_due(&self, is_forced: bool, purges: &Arc<Semaphore>) {
        let extent = Extent {
            applied_index: self.machine.applied_index(),
            purged_index: self.log.purged_index(),
            appended_bytes: self.log.appended_bytes(),
        };
        if let Some(index) = self.retention.advance(extent, is_forced)
            && !self.is_purging.swap(true, Ordering::Relaxed)
        {
            let purges = purges.clone();
            self.spawn(|group| async move {
                let permit = purges.acquire().await;
                if !group.has_stopped() {
                    // A group whose state machine is behind its purged log cannot start again.
                    group.machine.inner.persist(index).await;
                }
                drop(permit);
                group.purge(index).await;
                group.is_purging.store(false, Ordering::Relaxed);
            });
        }
    }

    /// Does not wake a replica that sleeps.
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
