//! Makes sure that a replica's state is recent enough to be read: by its lease, or by asking.

use std::sync::atomic::Ordering;
use std::time::Duration;

use openraft::raft::linearizable_read::LinearizerOption;
use roost_proto::raft::Plain;
use roost_proto::raft::call::Kind;
use roost_runtime::time::{Instant, timeout};
use roost_runtime::{clock, failpoint};

use super::members::has_majority;
use super::{Group, NotLeader};
use crate::timing::{LEASE, TRUSTED_LEASE};
use crate::types::Metrics;

/// A replica that takes longer is cut off or far behind, and the read is better sent elsewhere.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);

/// One ReadIndex request. Its answer serves every caller that came before it was sent.
pub struct ReadRound {
    asked: Instant,
    index: Option<u64>,
}

impl Group {
    /// Whether it is certain, without asking, that nobody has led since `term`.
    pub fn holds_lease(&self, term: u64) -> bool {
        let observed = failpoint::observer().map(|observer| (observer, clock::boot_ns()));
        let is_held = self.inspect(|metrics| self.has_support(term, metrics))
            && !self.log.lease.was_given_up(term);
        // A heartbeat then brings the group under its followers' new promises.
        if !is_held && self.peers.lock().forget_withdrawn() {
            self.needs_tick();
        }
        if is_held && let Some((observer, time_ns)) = observed {
            observer.report(format_args!("lease {} {term} {time_ns}", self.id));
        }
        is_held || failpoint::is_planted("read-on-deposed-leader")
    }

    /// Whether a majority's promises are still good. An only voter needs none.
    fn has_support(&self, term: u64, metrics: &Metrics) -> bool {
        if !metrics.state.is_leader() || metrics.current_term != term {
            return false;
        }
        if has_majority(metrics, |voter| voter == self.me) {
            return true;
        }
        let now = Instant::now();
        let is_planted = failpoint::is_planted("outlast-promise");
        let lease = if is_planted { TRUSTED_LEASE * 4 } else { TRUSTED_LEASE };
        let peers = self.peers.lock();
        let supports = |voter| {
            voter == self.me
                || peers
                    .promised_at(voter, term)
                    .is_some_and(|sent| now < sent + lease && clock::is_unbroken_since(sent))
        };
        self.transport.trusts_leases.load(Ordering::Relaxed) && has_majority(metrics, supports)
    }

    /// Asks a majority whether this replica still leads in `term`, which also renews its lease.
    pub async fn confirm_leadership(&self, term: u64) -> Result<(), NotLeader> {
        let index = self.read_index_in(term, false).await?;
        timeout(LEASE, self.machine.until_applied(index)).await.map_err(|_| NotLeader)
    }

    async fn read_index_in(&self, term: u64, has_lease: bool) -> Result<u64, NotLeader> {
        let instance = self.wake_to_lead(term).await?;
        let max_ack_age = if has_lease { None } else { Some(Duration::ZERO) };
        // openraft would wait for as long as its own lease, which is endless.
        let option = LinearizerOption::new(max_ack_age, true).with_wait_timeout(LEASE);
        let read = timeout(LEASE, instance.raft.get_read_linearizer(option)).await;
        let read = read.map_err(|_| NotLeader)?.map_err(|_| NotLeader)?.read_log_id();
        if read.committed_leader_id().term == term { Ok(read.index()) } else { Err(NotLeader) }
    }

    /// On any replica, returns once it has applied all that was committed before the call. Fails
    /// if no leader answers, or if that takes over two seconds.
    pub async fn catch_up(&self) -> Result<(), NotLeader> {
        let called = Instant::now();
        let caught_up = async {
            let index = {
                let mut last = self.last_read_round.lock().await;
                if last.as_ref().is_none_or(|round| round.asked <= called) {
                    let asked = Instant::now();
                    *last = Some(ReadRound { asked, index: self.ask_for_read_index().await });
                }
                last.as_ref()?.index?
            };
            self.machine.until_applied(index).await;
            Some(())
        };
        timeout(CATCH_UP_TIMEOUT, caught_up).await.ok().flatten().ok_or(NotLeader)
    }

    async fn ask_for_read_index(&self) -> Option<u64> {
        let index = match self.leader() {
            Some(leader) if leader == self.me => self.read_index().await,
            Some(leader) => {
                let (vote, applied) = self.inspect(|it: &Metrics| (it.vote, it.last_applied));
                let call = self.new_call(vote, applied, Kind::ReadIndex(Plain {}));
                self.call_control(leader, call).await.and_then(|answer| answer.read_index)
            }
            None => None,
        };
        if index.is_none() {
            self.check_leader_soon();
        }
        index
    }

    /// On a leader, an index at or above all that is committed. Its lease saves it a round.
    pub(crate) async fn read_index(&self) -> Option<u64> {
        let term = self.leading_term()?;
        self.read_index_in(term, self.holds_lease(term)).await.ok()
    }
}
