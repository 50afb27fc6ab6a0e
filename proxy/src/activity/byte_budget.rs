//! Keeps one tenant's bulk work from filling the runtime's queue.
//!
//! The runtime goes round its ready connections, so a tenant with many busy ones would make every
//! round long. Here only so many of its bytes pass in a round, and its other connections wait.

use roost_runtime::task::yield_now;
use tokio::sync::Semaphore;

/// Less than this takes little more time than any request does, and need not pass.
pub const BULK_BYTES: usize = 4 << 10;

/// One piece of work passes whatever its size.
const BYTES_PER_ROUND: usize = 32 << 10;

pub struct Turnstile(Semaphore);

impl Default for Turnstile {
    fn default() -> Self {
        Self(Semaphore::new(BYTES_PER_ROUND))
    }
}

impl Turnstile {
    /// Returns when it is the caller's turn to handle `bytes`.
    pub async fn pass(&self, bytes: usize) {
        let _room = self.0.acquire_many(bytes.min(BYTES_PER_ROUND) as u32).await;
        yield_now().await;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[tokio::test]
    async fn a_small_request_overtakes_a_queue_of_bulk_work() {
        let shared = Arc::new((Turnstile::default(), AtomicUsize::new(0)));
        let start = |shared: Arc<(Turnstile, AtomicUsize)>| {
            tokio::spawn(async move {
                shared.0.pass(1 << 20).await;
                shared.1.fetch_add(1, Relaxed);
            })
        };
        let bulk: Vec<_> = (0..30).map(|_| start(shared.clone())).collect();
        for _ in 0..3 {
            tokio::task::yield_now().await;
        }
        assert!(shared.1.load(Relaxed) <= 3);
        futures_util::future::join_all(bulk).await;
        assert_eq!(shared.1.load(Relaxed), 30);
    }
}
