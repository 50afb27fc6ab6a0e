//! The limits that all of a process's snapshots share.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use roost_proto::MemberId;
use roost_runtime::rate::Pacer;
use roost_runtime::thread;
use roost_runtime::time::Instant;
use tokio::sync::Semaphore;

/// For each receiver. Each one ties up a thread and a view of the store, on both sides.
const CONCURRENT_SNAPSHOTS: usize = 4;

/// How much of the rate is saved up, and how soon a waiter notices that it need not wait any more.
const SLICE: Duration = Duration::from_millis(50);

pub struct SnapshotLimits {
    pub sent_bytes: Pacer,
    pub received_bytes: Pacer,
    /// By receiver, so that a slow one holds up no other.
    sending: Mutex<HashMap<MemberId, Arc<Semaphore>>>,
    pub receiving: Semaphore,
}

impl Default for SnapshotLimits {
    fn default() -> Self {
        Self {
            sent_bytes: Pacer::default(),
            received_bytes: Pacer::default(),
            sending: Mutex::default(),
            receiving: Semaphore::new(CONCURRENT_SNAPSHOTS),
        }
    }
}

impl SnapshotLimits {
    pub fn set_rate(&self, bytes_per_second: u64) {
        self.sent_bytes.set_rate(bytes_per_second, SLICE);
        self.received_bytes.set_rate(bytes_per_second, SLICE);
    }

    pub fn sending_to(&self, member: MemberId) -> Arc<Semaphore> {
        let permits = || Arc::new(Semaphore::new(CONCURRENT_SNAPSHOTS));
        self.sending.lock().entry(member).or_insert_with(permits).clone()
    }
}

/// Blocks until `bytes` may pass, or the limit is lifted.
pub fn pace(pacer: &Pacer, bytes: usize, is_cancelled: impl Fn() -> bool) -> io::Result<()> {
    let booked = Instant::now();
    let pause = pacer.book(bytes as f64, booked);
    while !is_cancelled() {
        let left = pause.saturating_sub(booked.elapsed());
        if left.is_zero() || !pacer.has_limit() {
            return Ok(());
        }
        thread::sleep(left.min(SLICE));
    }
    Err(io::Error::other("the snapshot was cancelled"))
}
