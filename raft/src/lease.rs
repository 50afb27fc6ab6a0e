//! When a leader may answer reads without asking its followers.
//!
//! A follower that hears from its leader votes for nobody else for one [`LEASE`], so until then no
//! other leader can exist. Three things would break that promise, and each is guarded here: a
//! restart or a sleep forgets it, a handover waives it, and a suspend hides that it has run out.

use std::sync::atomic::{AtomicU64, Ordering};

use openraft::Instant as _;
use parking_lot::Mutex;
use roost_proto::clock;
use tokio::time::Instant;

use crate::timing::{LEASE, TRUSTED_LEASE};
use crate::types::Metrics;

pub struct Lease {
    /// No lease is held in a term below this.
    lowest_term: AtomicU64,
    /// Until then, this replica votes for nobody.
    bound_until: Mutex<Instant>,
}

impl Lease {
    /// A replica that has followed a leader before may have promised it a lease just before it died.
    pub fn new(may_have_promised: bool) -> Self {
        let bound_until = Instant::now() + LEASE * u32::from(may_have_promised);
        Self { lowest_term: AtomicU64::new(0), bound_until: Mutex::new(bound_until) }
    }

    /// Votes for nobody, itself included, for one lease from now.
    pub fn abstain(&self) {
        *self.bound_until.lock() = Instant::now() + LEASE;
    }

    pub fn abstains_until(&self) -> Instant {
        *self.bound_until.lock()
    }

    pub fn may_vote(&self) -> bool {
        Instant::now() >= self.abstains_until()
    }

    /// Called before anything leaves this process that could help elect a leader in `term`.
    pub fn give_up_before(&self, term: u64) {
        self.lowest_term.fetch_max(term, Ordering::SeqCst);
    }

    pub fn was_given_up(&self, term: u64) -> bool {
        term < self.lowest_term.load(Ordering::SeqCst)
    }

    /// An only voter needs no clock.
    pub fn is_held(&self, term: u64, metrics: &Metrics, trusts_clock: bool) -> bool {
        let is_only_voter = || metrics.membership_config.voter_ids().eq([metrics.id]);
        // Counted from when the acknowledged message was sent, on the monotonic clock.
        let is_fresh = || {
            let now = std::time::Instant::now();
            let age = metrics.last_quorum_acked.map(|sent| sent.elapsed());
            age.is_some_and(|age| age < TRUSTED_LEASE && clock::is_unbroken_since(now - age))
        };
        metrics.state.is_leader()
            && metrics.current_term == term
            && (is_only_voter() || trusts_clock && is_fresh())
            && !self.was_given_up(term)
    }
}
