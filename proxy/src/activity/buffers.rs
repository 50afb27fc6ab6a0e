//! The memory that one tenant's connections hold: input, queued commands, unsent replies and pushes.
//!
//! Over the limit, a connection that holds much must send before it runs more, and such connections
//! read one at a time. Those that hold the most are closed only once that has stopped helping.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use roost_runtime::time::Instant;
use tokio::sync::Notify;

/// Connections count in steps of this, so most never touch the shared count or are held back.
pub const STEP_BYTES: usize = 16 << 10;

/// Once a connection has been held back this long without progress, the worst holders are closed.
pub const STALL: Duration = Duration::from_secs(2);

/// Finding the worst holders looks at every client.
const SEARCH_GAP: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Buffers {
    limit_bytes: AtomicUsize,
    held_bytes: AtomicUsize,
    /// The tenant is within its limit again.
    pub relieved: Notify,
    /// Lets one connection finish its request, or all might wait with half of one.
    pub read_permit: Arc<tokio::sync::Mutex<()>>,
    /// Since when the permit's holder has been waiting for its client. Absent while its commands run.
    pub reader_idle_since: Mutex<Option<Instant>>,
    last_search: Mutex<Option<Instant>>,
}

impl Buffers {
    pub fn set_limit(&self, bytes: u64) {
        self.limit_bytes.store(bytes.try_into().unwrap_or(usize::MAX), Ordering::Relaxed);
        self.relieved.notify_waiters();
    }

    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes.load(Ordering::Relaxed)
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes.load(Ordering::Relaxed)
    }

    pub fn is_over(&self) -> bool {
        self.held_bytes() > self.limit_bytes()
    }

    /// One holder has gone from `old_bytes` to `new_bytes`.
    pub fn change(&self, old_bytes: usize, new_bytes: usize) {
        if new_bytes > old_bytes {
            self.held_bytes.fetch_add(new_bytes - old_bytes, Ordering::Relaxed);
        } else if new_bytes < old_bytes {
            let before = self.held_bytes.fetch_sub(old_bytes - new_bytes, Ordering::Relaxed);
            if before > self.limit_bytes() && !self.is_over() {
                self.relieved.notify_waiters();
            }
        }
    }

    /// Whether the clients that hold the most may be searched for now. If so, it counts as done.
    pub fn may_search(&self) -> bool {
        let mut last_search = self.last_search.lock();
        let is_due = last_search.is_none_or(|last| last.elapsed() >= SEARCH_GAP);
        if is_due {
            *last_search = Some(Instant::now());
        }
        is_due
    }
}
