//! What this proxy knows of one partition, and the search for its leader.
//!
//! Every replica is asked with an empty batch, and the one that answers is the leader. So a frozen
//! leader is left as soon as it has a successor, and the meta group is never needed. A leader in
//! the middle of a long command cannot answer, so a silent replica is also asked for its progress.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use roost_net::Nodes;
use roost_proto::node::Working;
use roost_proto::node::request::Purpose;
use roost_proto::node::response::Outcome;
use roost_proto::raft::Plain;
use roost_proto::{Batch, GroupId, MemberId, TenantId};
use roost_redis::slot::SlotRange;
use roost_redis::table::Command;
use roost_runtime::time::{Instant, sleep, timeout};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::request_tracker::RequestTracker;

/// After this long without an answer, the other replicas are asked whether they lead.
const SILENCE_TIMEOUT: Duration = Duration::from_millis(300);
const PROBE_INTERVAL: Duration = Duration::from_millis(20);
/// With many searches under way, each waits this much longer for every other. Their probes would
/// otherwise keep the nodes from the very elections that they wait for.
const PROBE_INTERVAL_PER_SEARCH: Duration = Duration::from_micros(500);
const MAX_PROBE_INTERVAL: Duration = Duration::from_millis(500);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Each search of this process holds a clone.
static SEARCHES: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// A partition in one epoch.
#[derive(Clone)]
pub struct Route {
    pub slots: SlotRange,
    pub epoch: u64,
    pub partition: Arc<Partition>,
}

impl Route {
    pub fn batch(&self, commands: Arc<[Command]>) -> Batch {
        Batch { commands, ..Batch::empty(self.partition.tenant, self.partition.id, self.epoch) }
    }

    /// A batch that runs no commands.
    pub fn control_request(&self, purpose: Purpose) -> Batch {
        Batch { purpose: Some(Arc::new(purpose)), ..self.batch(Arc::default()) }
    }
}

/// Invariant: there is never a second one for the same id, since it would reuse request ids.
#[derive(Default)]
pub struct Partition {
    pub tenant: TenantId,
    pub id: GroupId,
    replicas: Mutex<Vec<MemberId>>,
    leader: watch::Sender<MemberId>,
    /// Counts the searches that have ended, so that those who wait share one.
    searches: AtomicU64,
    searching: tokio::sync::Mutex<()>,
    /// Held by the one unanswered call that watches for a new leader on behalf of all.
    watching: tokio::sync::Mutex<()>,
    /// Meanwhile reads go to the leader.
    followers_avoided_until: Mutex<Option<Instant>>,
    /// The leader's latest sign of long work, and when that first came.
    progress: Mutex<Option<(Working, Instant)>>,
    pub requests: Mutex<RequestTracker>,
    /// It has left the routing: it was replaced, or its tenant deleted.
    pub gone: CancellationToken,
}

impl Partition {
    pub fn new(tenant: TenantId, id: GroupId) -> Self {
        Self { tenant, id, ..Self::default() }
    }

    /// The first is the preferred leader.
    pub fn set_replicas(&self, replicas: Vec<MemberId>) {
        if !replicas.is_empty() && !replicas.contains(&self.leader()) {
            self.set_leader(replicas[0]);
        }
        *self.replicas.lock() = replicas;
    }

    pub fn leader(&self) -> MemberId {
        *self.leader.borrow()
    }

    pub fn set_leader(&self, node: MemberId) {
        self.leader.send_if_modified(|leader| std::mem::replace(leader, node) != node);
    }

    /// `None` if the leader itself is near.
    pub(super) fn follower(&self, is_near: impl Fn(&MemberId) -> bool) -> Option<MemberId> {
        let is_avoided =
            self.followers_avoided_until.lock().is_some_and(|until| Instant::now() < until);
        if is_avoided || is_near(&self.leader()) {
            return None;
        }
        self.replicas.lock().iter().copied().find(is_near)
    }

    pub fn avoid_followers(&self, time: Duration) {
        *self.followers_avoided_until.lock() = Some(Instant::now() + time);
    }

    /// Returns once another node than `node` leads, or the partition is gone. However many calls
    /// wait, only one has a timer running.
    pub async fn until_superseded(&self, nodes: &dyn Nodes, node: MemberId) {
        sleep(SILENCE_TIMEOUT).await;
        Box::pin(self.watch_for_successor(nodes, node)).await;
    }

    async fn watch_for_successor(&self, nodes: &dyn Nodes, node: MemberId) {
        let watch = async {
            let _watching = self.watching.lock().await;
            loop {
                self.find_leader(nodes).await;
                // A leader may answer others at once, while a call waits for memory.
                let pause = sleep(SILENCE_TIMEOUT);
                let _ = timeout(SILENCE_TIMEOUT, self.until_working(nodes, node)).await;
                pause.await;
            }
        };
        let mut leader = self.leader.subscribe();
        tokio::select! {
            biased;
            _ = leader.wait_for(|&leader| leader != node) => {}
            _ = self.gone.run_until_cancelled(watch) => {}
        }
    }

    /// When its leader was last seen making progress on long work.
    pub fn last_worked(&self) -> Option<Instant> {
        self.progress.lock().map(|(_, seen)| seen)
    }

    /// Returns once `node` says that it leads and has long work.
    async fn until_working(&self, nodes: &dyn Nodes, node: MemberId) -> Outcome {
        let purpose = Some(Arc::new(Purpose::Progress(Plain {})));
        let question = Batch { purpose, ..Batch::empty(self.tenant, self.id, 0) };
        loop {
            sleep(PROGRESS_INTERVAL).await;
            if let Outcome::Working(working) = nodes.execute(node, question.clone()).await {
                let mut progress = self.progress.lock();
                if progress.is_none_or(|(last, _)| last != working) {
                    *progress = Some((working, Instant::now()));
                }
                return Outcome::Working(working);
            }
        }
    }

    /// Returns once some node has shown that it leads.
    pub async fn find_leader(&self, nodes: &dyn Nodes) {
        let searches = self.searches.load(Ordering::Relaxed);
        let _searching = self.searching.lock().await;
        if self.searches.load(Ordering::Relaxed) != searches {
            return;
        }
        let probe = |node: MemberId, delay: Duration| async move {
            if !delay.is_zero() {
                sleep(delay).await;
            }
            tokio::select! {
                biased;
                outcome = nodes.execute(node, Batch::empty(self.tenant, self.id, 0)) => (node, outcome),
                outcome = self.until_working(nodes, node) => (node, outcome),
            }
        };
        let under_way = SEARCHES.clone();
        let mut asked = Vec::new();
        let mut probes = FuturesUnordered::new();
        // A hint may name a replica that is newer than this proxy's map.
        let mut hint = None;
        loop {
            let replicas = self.replicas.lock().clone();
            for node in replicas.into_iter().chain(hint) {
                if !asked.contains(&node) {
                    asked.push(node);
                    probes.push(probe(node, Duration::ZERO));
                }
            }
            tokio::select! {
                Some((node, outcome)) = probes.next() => {
                    match outcome {
                        Outcome::Redirect(redirect) => hint = redirect.leader,
                        Outcome::Throttled(_) => {}
                        _ => {
                            self.set_leader(node);
                            self.searches.fetch_add(1, Ordering::Relaxed);
                            return;
                        }
                    }
                    let crowding = PROBE_INTERVAL_PER_SEARCH * Arc::strong_count(&under_way) as u32;
                    probes.push(probe(node, crowding.clamp(PROBE_INTERVAL, MAX_PROBE_INTERVAL)));
                }
                // All that were asked are silent, but a newer map may name others.
                () = sleep(SILENCE_TIMEOUT) => {}
            }
        }
    }
}
