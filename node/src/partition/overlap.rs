//! Writes a large round to the store on a spare core, while its leader evaluates the next.
//!
//! Invariant: until the write is over, the leader's workspace covers the store with that round, and
//! Raft does not count it as applied. Whatever reads the store without the workspace finishes it first.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use roost_proto::failpoint::is_planted;
use roost_proto::node::{ReplicaState, Round};
use tokio::sync::oneshot;

use super::Partition;
use crate::fair::Workers;
use crate::store::ReplicaStore;

/// Fewer would not repay waking a thread.
const MIN_RECORDS: usize = 64;

/// The chaos suite's rounds are small. This switch overlaps them all, and for longer.
const ALWAYS: &str = "overlap-every-round";
const PLANTED_DELAY: Duration = Duration::from_millis(1);

pub fn is_worthwhile(records: usize, workers: &Workers) -> bool {
    records >= MIN_RECORDS && workers.spare_cores() > 1 || records > 0 && is_planted(ALWAYS)
}

pub struct StoreWrite {
    pub store: ReplicaStore,
    pub rounds: Vec<Round>,
    pub progress: ReplicaState,
    /// Dropping it tells Raft.
    pub done: Option<oneshot::Sender<()>>,
}

/// Whoever takes the lock first does the write, and holds the lock meanwhile.
#[derive(Clone)]
pub struct Overlap(Arc<Mutex<Option<StoreWrite>>>);

impl Overlap {
    pub fn start(write: StoreWrite, partition: &Arc<Partition>) -> Self {
        let overlap = Self(Arc::new(Mutex::new(Some(write))));
        let helper = overlap.clone();
        let owner = partition.clone();
        partition.runtime.spawn_blocking(move || {
            if is_planted(ALWAYS) {
                std::thread::sleep(PLANTED_DELAY);
            }
            owner.guard(|| helper.finish());
        });
        overlap
    }

    pub fn is_over(&self) -> bool {
        self.0.try_lock().is_some_and(|write| write.is_none())
    }

    /// Blocks. After a panic the write is still to be done, so nobody takes it for stored.
    pub fn finish(&self) {
        let mut pending = self.0.lock();
        if let Some(write) = &mut *pending {
            write.store.apply(&write.rounds, &write.progress);
            drop(write.done.take());
        }
        *pending = None;
    }

    /// Returns once the write is over or will never begin.
    pub fn cancel(self) {
        *self.0.lock() = None;
    }
}
