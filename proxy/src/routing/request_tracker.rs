//! Gives request ids to the batches that this proxy sends to one partition.
//!
//! Each id carries the lowest unconfirmed sequence. Once a partition has committed that, it refuses
//! all earlier requests: they are fenced.

use std::collections::VecDeque;
use std::time::Duration;

use roost_proto::SessionId;
use roost_proto::node::RequestId;
use roost_runtime::time::Instant;

#[derive(Default)]
pub struct RequestTracker {
    issued: u64,
    /// In order.
    unfinished: VecDeque<u64>,
    /// The highest sequence that was given up on and could still run, because it is not fenced yet.
    unfenced: Option<u64>,
    /// When such a batch last became unable to run.
    fenced_at: Option<Instant>,
}

impl RequestTracker {
    /// Reads need no number, except to fence others: a read must not be followed by a write that
    /// its connection sent earlier and was told had timed out.
    pub fn issue(&mut self, session: SessionId, writes: bool) -> Option<RequestId> {
        (writes || self.unfenced.is_some()).then(|| {
            self.issued += 1;
            self.unfinished.push_back(self.issued);
            let is_only_attempt = self.unfenced.is_none().then_some(true);
            let lowest_unconfirmed = self.lowest_unconfirmed();
            RequestId { session, sequence: self.issued, lowest_unconfirmed, is_only_attempt }
        })
    }

    pub fn lowest_unconfirmed(&self) -> u64 {
        self.unfinished.front().copied().unwrap_or(self.issued + 1)
    }

    /// The batch has been answered. If it was issued after an abandoned one, it may have fenced that.
    pub fn complete(&mut self, request_id: &RequestId) {
        self.finish(request_id.sequence);
        if self.unfenced.take_if(|abandoned| *abandoned < request_id.lowest_unconfirmed).is_some() {
            self.fenced_at = Some(Instant::now());
        }
    }

    fn finish(&mut self, sequence: u64) {
        if let Ok(place) = self.unfinished.binary_search(&sequence) {
            self.unfinished.remove(place);
        }
    }

    /// Whether a replica that is this far behind has every abandoned batch that will ever run.
    pub fn is_settled(&self, staleness: Duration) -> bool {
        self.unfenced.is_none() && self.fenced_at.is_none_or(|at| at.elapsed() > staleness)
    }

    pub fn abandon(&mut self, sequence: u64, may_run: bool) {
        self.finish(sequence);
        self.unfenced = self.unfenced.max(may_run.then_some(sequence));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SESSION: SessionId = SessionId(1);

    #[test]
    fn the_lowest_unconfirmed_sequence_waits_for_the_oldest_batch() {
        let mut tracker = RequestTracker::default();
        let [first, read, second] =
            [true, false, true].map(|writes| tracker.issue(SESSION, writes));
        assert_eq!([first, read, second].map(|it| Some(it?.sequence)), [Some(1), None, Some(2)]);
        tracker.complete(&second.unwrap());
        assert_eq!(tracker.lowest_unconfirmed(), 1);
        tracker.complete(&first.unwrap());
        assert_eq!(tracker.lowest_unconfirmed(), 3);
    }

    #[test]
    fn after_a_timeout_reads_are_numbered_until_the_lost_batch_is_fenced() {
        let mut tracker = RequestTracker::default();
        let [lost, concurrent] = [(); 2].map(|()| tracker.issue(SESSION, true).unwrap());
        tracker.abandon(lost.sequence, true);
        tracker.complete(&concurrent);
        let read = tracker.issue(SESSION, false).expect("the lost batch could still run");
        assert!(
            concurrent.is_only_attempt() && !read.is_only_attempt(),
            "its lowest unconfirmed sequence must be stored"
        );
        tracker.complete(&read);
        assert_eq!(tracker.issue(SESSION, false), None);
        assert!(!tracker.is_settled(Duration::from_secs(3600)), "a follower may still lack it");
    }
}
