//! Caps the bytes per second that several threads pass between them, first come first served.

use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use roost_runtime::thread;
use roost_runtime::time::Instant;

/// How much of its rate it saves up, and how soon a waiter notices a new rate or a cancellation.
const SLICE: Duration = Duration::from_millis(50);

pub struct Throttle(Mutex<Account>);

struct Account {
    /// 0 is no cap.
    bytes_per_second: f64,
    /// Both since the process started.
    requested_bytes: f64,
    earned_bytes: f64,
    updated: Instant,
}

impl Account {
    fn earn(&mut self) {
        let now = Instant::now();
        let earned = self.earned_bytes + (now - self.updated).as_secs_f64() * self.bytes_per_second;
        let most = self.requested_bytes + SLICE.as_secs_f64() * self.bytes_per_second;
        self.earned_bytes = if self.bytes_per_second > 0.0 { earned.min(most) } else { most };
        self.updated = now;
    }
}

impl Default for Throttle {
    fn default() -> Self {
        Self(Mutex::new(Account {
            bytes_per_second: 0.0,
            requested_bytes: 0.0,
            earned_bytes: 0.0,
            updated: Instant::now(),
        }))
    }
}

impl Throttle {
    pub fn set_rate(&self, bytes_per_second: u64) {
        let mut account = self.0.lock();
        account.earn();
        account.bytes_per_second = bytes_per_second as f64;
    }

    /// Blocks until `bytes` may pass.
    pub fn pass(&self, bytes: usize, is_cancelled: impl Fn() -> bool) -> io::Result<()> {
        let due_bytes = {
            let mut account = self.0.lock();
            account.earn();
            account.requested_bytes += bytes as f64;
            account.requested_bytes
        };
        while !is_cancelled() {
            let mut account = self.0.lock();
            account.earn();
            if account.earned_bytes >= due_bytes {
                return Ok(());
            }
            let seconds = (due_bytes - account.earned_bytes) / account.bytes_per_second;
            drop(account);
            thread::sleep(Duration::from_secs_f64(seconds.min(SLICE.as_secs_f64())));
        }
        Err(io::Error::other("the snapshot was cancelled"))
    }
}
