//! Tells whether a disk has stopped answering.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use roost_runtime::time::Instant;

/// Far above a busy disk's fsync, and short enough for clients to see a pause and no error.
const HUNG_AFTER: Duration = Duration::from_secs(4);

/// A large write gets a millisecond more for each so many bytes, and so does whatever waits behind it.
const SLOWEST_BYTES_PER_MS: u64 = 20_000;

const IDLE: u64 = u64::MAX;

/// Times are in milliseconds since the origin.
pub struct Watchdog {
    origin: Instant,
    /// When the write and the probe that are under way began, in that order.
    began_ms: [AtomicU64; 2],
    allowance_ms: AtomicU64,
}

impl Default for Watchdog {
    fn default() -> Self {
        Self { origin: Instant::now(), began_ms: [IDLE; 2].map(Into::into), allowance_ms: 0.into() }
    }
}

impl Watchdog {
    /// For the one thread that writes the log.
    pub fn time_write<T>(&self, bytes: usize, write: impl FnOnce() -> T) -> T {
        self.allowance_ms.store(bytes as u64 / SLOWEST_BYTES_PER_MS, Relaxed);
        self.time(&self.began_ms[0], write)
    }

    /// For the one thread that tries the disk while nothing else does.
    pub fn time_probe<T>(&self, probe: impl FnOnce() -> T) -> T {
        self.time(&self.began_ms[1], probe)
    }

    fn time<T>(&self, began_ms: &AtomicU64, work: impl FnOnce() -> T) -> T {
        began_ms.store(self.now_ms(), Relaxed);
        let result = work();
        began_ms.store(IDLE, Relaxed);
        result
    }

    pub fn is_hung(&self) -> bool {
        let oldest_ms = self.began_ms[0].load(Relaxed).min(self.began_ms[1].load(Relaxed));
        let limit_ms = HUNG_AFTER.as_millis() as u64 + self.allowance_ms.load(Relaxed);
        oldest_ms != IDLE && self.now_ms().saturating_sub(oldest_ms) > limit_ms
    }

    fn now_ms(&self) -> u64 {
        self.origin.elapsed().as_millis() as u64
    }
}
