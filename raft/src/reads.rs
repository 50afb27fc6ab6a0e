//! Makes sure that a replica's state is recent enough to be read.

use std::sync::atomic::Ordering;
use std::time::Duration;

use openraft::ReadPolicy;
use openraft::raft::linearizable_read::LinearizerOption;
use roost_proto::failpoint;
use roost_proto::raft::Plain;
use roost_proto::raft::call::Kind;
use tokio::time::{Instant, timeout};

use crate::instance::State;
use crate::timing::{IDLE, LEASE, TRUSTED_LEASE};
use crate::{Group, NotLeader};

/// A replica that takes longer is cut off or far behind, and the read is better sent elsewhere.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);

/// One question to the leader, which serves every caller that came before it was asked.
pub struct ReadRound {
    asked: Instant,
    index: Option<u64>,
}

impl Group {
    /// Whether it is certain, without asking, that nobody has led since `term`.
    pub fn holds_lease(&self, term: u64) -> bool {
        self.stay_awake(IDLE);
        let trusts_clock = self.transport.trusts_leases.load(Ordering::Relaxed);
        let is_held = match &*self.state.read() {
            State::Awake(instance) => {
                instance.inspect(|metrics| self.log.lease.is_held(term, metrics, trusts_clock))
            }
            _ => false,
        };
        is_held || failpoint::is_planted("read-on-deposed-leader")
    }

    /// Asks a majority whether this replica still leads in `term`, which also renews its lease.
    pub async fn confirm_leadership(&self, term: u64) -> Result<(), NotLeader> {
        let instance = self.wake_to_lead(term).await?;
        match timeout(LEASE, instance.raft.ensure_linearizable(ReadPolicy::ReadIndex)).await {
            Ok(Ok(read)) if read.committed_leader_id().term == term => Ok(()),
            _ => Err(NotLeader),
        }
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
                let answer = self.ask(leader, Kind::ReadIndex(Plain {})).await;
                answer.and_then(|answer| answer.read_index)
            }
            None => None,
        };
        if index.is_none() {
            self.nudge();
        }
        index
    }

    /// On a leader, an index at or above all that is committed. Its lease saves it a round.
    pub(crate) async fn read_index(&self) -> Option<u64> {
        let term = self.leading_term()?;
        let instance = self.wake_to_lead(term).await.ok()?;
        let lease = if self.holds_lease(term) { TRUSTED_LEASE } else { Duration::ZERO };
        let read = instance.raft.get_read_linearizer(LinearizerOption::new(Some(lease), true));
        Some(timeout(LEASE, read).await.ok()?.ok()?.read_log_id().index())
    }
}
