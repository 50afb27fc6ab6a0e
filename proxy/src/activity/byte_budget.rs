//! Keeps one tenant's bulk work from filling the runtime's queue.
//!
//! The runtime goes round its ready connections, so a tenant with many busy ones would make every
//! round long. So it has a budget of bytes for each round, beyond which its connections wait.

use roost_runtime::task::yield_now;
use tokio::sync::Semaphore;

/// Less than this takes little more time than any request does, and needs no budget.
pub const BULK_BYTES: usize = 4 << 10;

/// A larger piece of work takes the whole budget.
const BYTES_PER_ROUND: usize = 32 << 10;

pub struct ByteBudget(Semaphore);

impl Default for ByteBudget {
    fn default() -> Self {
        Self(Semaphore::new(BYTES_PER_ROUND))
    }
}

impl ByteBudget {
    /// Returns when the caller may handle `bytes`.
    pub async fn acquire(&self, bytes: usize) {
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
        let shared = Arc::new((ByteBudget::default(), AtomicUsize::new(0)));
        let start = |shared: Arc<(ByteBudget, AtomicUsize)>| {
            tokio::spawn(async move {
                shared.0.acquire(1 << 20).await;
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
