//! What a process has promised to the leaders on another, so that one ping renews all their leases.
//!
//! The answer to a ping names an **epoch**. It promises that, for one [`LEASE`], this process casts
//! no vote in any group that the epoch **covers**. A group is covered from when its replica here
//! acknowledges an append of its leader, and that acknowledgement names the epoch too.
//!
//! Invariant: a replica votes only after its leader has released it, or after the promise has been
//! withdrawn and has run out. Withdrawing begins a new epoch, which covers nothing yet. Epochs start
//! at a random number, so no run of a process renews what an earlier one covered.

use foldhash::HashMap;
use parking_lot::Mutex;
use roost_proto::{GroupId, MemberId};
use roost_runtime::time::Instant;

use crate::timing::LEASE;

/// One promise for each member that leads groups here.
#[derive(Default)]
pub struct Promises(Mutex<HashMap<MemberId, Promise>>);

impl Promises {
    pub fn to<T>(&self, leader: MemberId, act: impl FnOnce(&mut Promise) -> T) -> T {
        let new = || Promise::new(roost_runtime::random::u64(..));
        act(self.0.lock().entry(leader).or_insert_with(new))
    }
}

#[derive(Default)]
pub struct Promise {
    epoch: u64,
    /// Of the process that pinged last.
    incarnation: Option<u64>,
    /// When the promise of this epoch runs out, and when those of all earlier ones have.
    until: Option<Instant>,
    earlier_until: Option<Instant>,
    /// The groups that the epoch covers, each with its leader's term.
    covered: HashMap<GroupId, u64>,
}

impl Promise {
    fn new(epoch: u64) -> Self {
        Self { epoch, ..Self::default() }
    }

    /// Answers a ping, with the epoch. A process that has restarted leads nothing that it led before.
    pub fn renew(&mut self, incarnation: u64, now: Instant) -> u64 {
        if self.incarnation.replace(incarnation).is_some_and(|last| last != incarnation) {
            self.begin_epoch();
        }
        self.until = Some(now + LEASE);
        self.epoch
    }

    /// Returns the epoch.
    pub fn cover(&mut self, group: GroupId, term: u64) -> u64 {
        self.covered.insert(group, term);
        self.epoch
    }

    /// The leaders of the group up to `term` have given up their leases for good.
    pub fn release(&mut self, group: GroupId, term: u64) {
        if self.covered.get(&group).is_some_and(|&covered| covered <= term) {
            self.covered.remove(&group);
        }
    }

    /// Until when the group's replica must not vote. Pings move that on while the group is covered.
    pub fn binds_until(&self, group: GroupId) -> Option<Instant> {
        if self.covered.contains_key(&group) {
            self.until.max(self.earlier_until)
        } else {
            self.earlier_until
        }
    }

    /// Afterwards no ping renews the group's lease. Returns when its replica may vote.
    pub fn withdraw(&mut self, group: GroupId) -> Option<Instant> {
        if self.covered.contains_key(&group) {
            self.begin_epoch();
        }
        self.earlier_until
    }

    fn begin_epoch(&mut self) {
        self.epoch = self.epoch.wrapping_add(1);
        self.earlier_until = self.earlier_until.max(self.until.take());
        self.covered.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GROUP: GroupId = GroupId(1);
    const OTHER: GroupId = GroupId(2);

    #[test]
    fn pings_bind_only_the_groups_that_are_covered() {
        let mut promise = Promise::new(7);
        let start = Instant::now();
        assert_eq!(promise.cover(GROUP, 3), promise.renew(1, start));
        assert_eq!(promise.renew(1, start + LEASE), 7);
        assert_eq!(promise.binds_until(GROUP), Some(start + LEASE * 2));
        assert_eq!(promise.binds_until(OTHER), None);
        assert_eq!(promise.withdraw(OTHER), None);
        assert_eq!(promise.renew(1, start + LEASE), 7, "the others keep their leases");
    }

    #[test]
    fn a_withdrawn_promise_runs_out_and_no_ping_renews_it() {
        let mut promise = Promise::new(7);
        let start = Instant::now();
        promise.renew(1, start);
        promise.cover(GROUP, 3);
        promise.cover(OTHER, 3);
        assert_eq!(promise.withdraw(GROUP), Some(start + LEASE));
        assert_eq!(promise.renew(1, start + LEASE / 2), 8);
        assert_eq!(promise.binds_until(GROUP), Some(start + LEASE));
        assert_eq!(promise.withdraw(OTHER), Some(start + LEASE), "it was promised as long");
        assert_eq!(promise.cover(OTHER, 3), 8);
    }

    #[test]
    fn a_release_frees_only_the_terms_that_it_names() {
        let mut promise = Promise::new(7);
        let start = Instant::now();
        promise.renew(1, start);
        promise.cover(GROUP, 5);
        promise.release(GROUP, 4);
        assert!(promise.binds_until(GROUP).is_some());
        promise.release(GROUP, 5);
        assert_eq!(promise.withdraw(GROUP), None);
    }

    #[test]
    fn a_second_process_under_the_same_name_does_not_cut_the_first_ones_lease_short() {
        let mut promise = Promise::new(7);
        let start = Instant::now();
        promise.renew(1, start);
        promise.cover(GROUP, 3);
        assert_eq!(promise.renew(2, start + LEASE / 2), 8);
        assert_eq!(promise.binds_until(GROUP), Some(start + LEASE));
    }
}
