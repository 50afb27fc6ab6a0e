//! Numbers the batches that this proxy sends to one partition.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Ledger {
    issued: u64,
    unfinished: BTreeSet<u64>,
    /// The highest sequence that was given up on and could still run, because the partition may
    /// not have a floor above it yet.
    unfenced: Option<u64>,
    /// When such a batch last became unable to run.
    fenced_at: Option<Instant>,
}

impl Ledger {
    /// Reads need no number, except to carry a floor: a read must not be followed by a write that
    /// its connection sent earlier and was told had timed out.
    pub fn issue(&mut self, writes: bool) -> Option<u64> {
        (writes || self.unfenced.is_some()).then(|| {
            self.issued += 1;
            self.unfinished.insert(self.issued);
            self.issued
        })
    }

    pub fn floor(&self) -> u64 {
        self.unfinished.first().copied().unwrap_or(self.issued + 1)
    }

    /// The batch has committed, together with a floor of at least `first_floor`.
    pub fn complete(&mut self, sequence: u64, first_floor: u64) {
        self.unfinished.remove(&sequence);
        if self.unfenced.take_if(|abandoned| *abandoned < first_floor).is_some() {
            self.fenced_at = Some(Instant::now());
        }
    }

    /// Whether a replica that is this far behind has every abandoned batch that will ever run.
    pub fn is_settled(&self, staleness: Duration) -> bool {
        self.unfenced.is_none() && self.fenced_at.is_none_or(|at| at.elapsed() > staleness)
    }

    pub fn abandon(&mut self, sequence: u64, may_run: bool) {
        self.unfinished.remove(&sequence);
        self.unfenced = self.unfenced.max(may_run.then_some(sequence));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_floor_waits_for_the_oldest_batch() {
        let mut ledger = Ledger::default();
        assert_eq!(
            [true, false, true].map(|writes| ledger.issue(writes)),
            [Some(1), None, Some(2)]
        );
        ledger.complete(2, 1);
        assert_eq!(ledger.floor(), 1);
        ledger.complete(1, 1);
        assert_eq!(ledger.floor(), 3);
    }

    #[test]
    fn after_a_timeout_reads_are_numbered_until_a_higher_floor_has_committed() {
        let mut ledger = Ledger::default();
        let (lost, concurrent) = (ledger.issue(true).unwrap(), ledger.issue(true).unwrap());
        ledger.abandon(lost, true);
        ledger.complete(concurrent, lost);
        let read = ledger.issue(false).expect("the lost batch could still run");
        ledger.complete(read, ledger.floor());
        assert_eq!(ledger.issue(false), None);
        assert!(!ledger.is_settled(Duration::from_secs(3600)), "a follower may still lack it");
    }
}
