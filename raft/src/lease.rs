//! When a leader may answer reads without asking its followers, and when a replica may vote.
//!
//! A leader holds its lease while a majority has [promised](crate::promise) not to vote in its group.
//! Three things would break such a promise, and each is guarded here: a restart forgets it, a
//! handover waives it, and a suspend hides that it has run out.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use roost_proto::{GroupId, MemberId};
use roost_runtime::time::{Instant, sleep_until};

use crate::promise::Promises;
use crate::timing::LEASE;
use crate::types::Vote;

pub struct Lease {
    group: GroupId,
    promises: Arc<Promises>,
    /// No lease is held in a term below this.
    lowest_term: AtomicU64,
    /// No leader of a term below this is supported: it has resigned, or is being voted out.
    live_term: AtomicU64,
    /// When all that an earlier run of this process promised has run out.
    restart_until: Option<Instant>,
}

impl Lease {
    pub fn new(group: GroupId, promises: Arc<Promises>, stored: Option<Vote>) -> Self {
        // A replica that starts never leads in a term that it has voted in.
        let lowest_term = stored.map_or(0, |vote| vote.leader_id.term + 1);
        Self {
            group,
            promises,
            lowest_term: lowest_term.into(),
            live_term: 0.into(),
            restart_until: stored.map(|_| Instant::now() + LEASE),
        }
    }

    /// Called before anything leaves this process that could help elect a leader in `term`.
    pub fn give_up_before(&self, term: u64) {
        self.lowest_term.fetch_max(term, Ordering::SeqCst);
    }

    pub fn was_given_up(&self, term: u64) -> bool {
        term < self.lowest_term.load(Ordering::SeqCst)
    }

    /// For a follower that has accepted an append. Returns the epoch that now covers its group.
    pub fn support(&self, leader: MemberId, term: u64) -> Option<u64> {
        // Under the promise's lock, so a vote either is seen here or sees the group covered.
        self.promises
            .to(leader, |promise| self.is_live(term).then(|| promise.cover(self.group, term)))
    }

    /// Whether its leader may be supported. An append can be answered after its term is over.
    pub fn is_live(&self, term: u64) -> bool {
        term >= self.live_term.load(Ordering::SeqCst)
    }

    /// `leader` has given up its lease in `term`.
    pub fn release(&self, leader: MemberId, term: u64) {
        self.live_term.fetch_max(term + 1, Ordering::SeqCst);
        self.promises.to(leader, |promise| promise.release(self.group, term));
    }

    /// Until when a replica whose last vote is `stored` must not cast another.
    pub fn binds_until(&self, stored: Option<Vote>) -> Option<Instant> {
        let leader = stored?.leader_id.voted_for;
        self.promises.to(leader, |promise| promise.binds_until(self.group)).max(self.restart_until)
    }

    /// Lets no ping renew the lease of `leader`. Returns when that has run out.
    pub fn withdraw(&self, leader: MemberId) -> Option<Instant> {
        self.promises.to(leader, |promise| promise.withdraw(self.group))
    }

    /// Every vote passes here before it is stored, and so before it counts. The wait is a last guard:
    /// a replica that is bound neither campaigns nor takes a request for its vote.
    pub async fn before_storing(&self, vote: Vote, stored: Option<Vote>) {
        self.give_up_before(vote.leader_id.term);
        self.live_term.fetch_max(vote.leader_id.term, Ordering::SeqCst);
        let Some(old) = stored.map(|it| it.leader_id).filter(|it| it.term < vote.leader_id.term)
        else {
            return;
        };
        if vote.committed {
            // A majority has elected a newer leader, so the old one's lease is over.
            self.release(old.voted_for, old.term);
        } else if let Some(until) = self.withdraw(old.voted_for).filter(|&it| it > Instant::now()) {
            sleep_until(until).await;
        }
    }
}
