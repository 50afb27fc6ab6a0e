//! Gets one batch to its partition's leader, through any number of failovers.
//!
//! A batch is sent only to a node that is believed to lead. When that node refuses it, or is slow,
//! every replica is asked with an empty batch, and the one that answers is the leader. So a frozen
//! leader is left as soon as it has a successor, and the meta group is never needed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use roost_proto::node::request::Purpose;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Replies, Ticket};
use roost_proto::{Batch, GroupId, MemberId, Nodes, SessionId, TenantId};
use roost_redis::table::{Access, Command};
use roost_redis::{Protocol, Reply};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::ledger::Ledger;

/// After this long without an answer, the other replicas are asked whether they lead.
const SUSPICION: Duration = Duration::from_millis(300);
const PROBE_INTERVAL: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    DidNotRun,
    MayHaveRun,
}

impl Failure {
    pub fn reply(self) -> Reply {
        Reply::error(match self {
            Self::DidNotRun => {
                "TRYAGAIN the partition has no reachable leader; nothing was executed. Retry later"
            }
            Self::MayHaveRun => {
                "TIMEOUT the partition did not answer in time; the command may or may not have been executed"
            }
        })
    }
}

/// What this proxy knows of one partition.
pub struct Route {
    tenant: TenantId,
    pub partition: GroupId,
    replicas: Mutex<Vec<MemberId>>,
    leader: watch::Sender<MemberId>,
    /// Counts the searches that have ended, so that those who wait share one.
    searches: AtomicU64,
    searching: tokio::sync::Mutex<()>,
    /// Held by the one unanswered call that looks out for a new leader on behalf of all.
    lookout: tokio::sync::Mutex<()>,
    ledger: Mutex<Ledger>,
}

impl Route {
    pub fn new(tenant: TenantId, partition: GroupId) -> Self {
        Self {
            tenant,
            partition,
            replicas: Mutex::default(),
            leader: watch::Sender::default(),
            searches: AtomicU64::new(0),
            searching: tokio::sync::Mutex::default(),
            lookout: tokio::sync::Mutex::default(),
            ledger: Mutex::default(),
        }
    }

    pub fn set_replicas(&self, replicas: &[MemberId]) {
        *self.replicas.lock() = replicas.into();
        if let Some(preferred) = replicas.first().filter(|_| !replicas.contains(&self.leader())) {
            self.set_leader(*preferred);
        }
    }

    fn leader(&self) -> MemberId {
        *self.leader.borrow()
    }

    fn set_leader(&self, node: MemberId) {
        self.leader.send_if_modified(|leader| std::mem::replace(leader, node) != node);
    }

    pub fn batch(&self, commands: Arc<[Command]>) -> Batch {
        Batch { commands, ..Batch::empty(self.tenant, self.partition, 1) }
    }

    /// A batch that runs no commands.
    pub fn errand(&self, purpose: Purpose) -> Batch {
        Batch { purpose: Some(Arc::new(purpose)), ..self.batch(Arc::default()) }
    }
}

pub struct Courier {
    nodes: Arc<dyn Nodes>,
    pub session: SessionId,
    pub patience: Duration,
}

impl Courier {
    pub fn new(nodes: Arc<dyn Nodes>, patience: Duration) -> Self {
        Self { nodes, session: SessionId(fastrand::u64(..)), patience }
    }

    /// Returns the replies to at least the first command. Must be polled to its end, or the
    /// partition's floor stays behind this batch.
    pub async fn deliver(&self, route: &Route, batch: Batch) -> Result<Replies, Failure> {
        let writes = batch.commands.iter().any(|command| command.spec.access == Access::Write);
        let ticket = {
            let mut ledger = route.ledger.lock();
            ledger.issue(writes).map(|sequence| Ticket {
                session: self.session,
                sequence,
                floor: ledger.floor(),
            })
        };
        let mut uncertain_attempts = 0;
        let attempts =
            self.attempt_until_answered(route, Batch { ticket, ..batch }, &mut uncertain_attempts);
        let replies = match timeout(self.patience, attempts).await {
            Ok(Outcome::Done(replies)) => Some(replies),
            _ => None,
        };
        let Some(Ticket { sequence, floor, .. }) = ticket else {
            return replies.ok_or(Failure::DidNotRun);
        };
        if let Some(replies) = replies {
            route.ledger.lock().complete(sequence, floor);
            return Ok(replies);
        }
        let may_run = writes && uncertain_attempts > 0;
        route.ledger.lock().abandon(sequence, may_run);
        // The connection's next batch must carry a floor above this one. Older batches have older
        // deadlines, so they are about to finish too.
        while may_run && route.ledger.lock().floor() <= sequence {
            sleep(Duration::from_millis(1)).await;
        }
        Err(if may_run { Failure::MayHaveRun } else { Failure::DidNotRun })
    }

    /// For errands that are safe to repeat, and whose answers may take any time.
    pub async fn call_patiently(&self, route: &Route, batch: Batch) -> Outcome {
        self.attempt_until_answered(route, batch, &mut 0).await
    }

    /// For errands that may be lost.
    pub async fn call_once(&self, route: &Route, batch: Batch) {
        let _ = timeout(self.patience, self.nodes.execute(route.leader(), batch)).await;
    }

    /// An attempt is uncertain from when it starts until a node says that it did not run.
    async fn attempt_until_answered(
        &self,
        route: &Route,
        batch: Batch,
        uncertain_attempts: &mut u64,
    ) -> Outcome {
        let mut backoff = Duration::ZERO;
        loop {
            let node = route.leader();
            *uncertain_attempts += 1;
            let outcome = tokio::select! {
                biased;
                outcome = self.nodes.execute(node, batch.clone()) => outcome,
                () = self.until_superseded(route, node) => continue,
            };
            let Outcome::Redirect(redirect) = outcome else { return outcome };
            *uncertain_attempts -= u64::from(!redirect.may_have_run);
            if !backoff.is_zero() {
                sleep(backoff).await;
            }
            backoff = (backoff * 2).clamp(Duration::from_millis(1), MAX_BACKOFF);
            if route.leader() == node {
                Box::pin(self.find_leader(route)).await;
            }
        }
    }

    /// However many calls wait, only one has a timer running.
    async fn until_superseded(&self, route: &Route, node: MemberId) {
        sleep(SUSPICION).await;
        let look_out = async {
            let _on_duty = route.lookout.lock().await;
            loop {
                self.find_leader(route).await;
                sleep(SUSPICION).await;
            }
        };
        let mut leader = route.leader.subscribe();
        tokio::select! {
            biased;
            _ = leader.wait_for(|&leader| leader != node) => {}
            () = Box::pin(look_out) => {}
        }
    }

    /// Returns once some node has shown that it leads.
    async fn find_leader(&self, route: &Route) {
        let searches = route.searches.load(Ordering::Relaxed);
        let _searching = route.searching.lock().await;
        if route.searches.load(Ordering::Relaxed) != searches {
            return;
        }
        let probe = |node: MemberId, delay: Duration| async move {
            if !delay.is_zero() {
                sleep(delay).await;
            }
            (node, self.nodes.execute(node, route.batch(Arc::default())).await)
        };
        let (mut asked, mut probes) = (Vec::new(), FuturesUnordered::new());
        // A hint may name a replica that is newer than this proxy's map.
        let mut hint = None;
        loop {
            let replicas = route.replicas.lock().clone();
            for node in replicas.into_iter().chain(hint) {
                if !asked.contains(&node) {
                    asked.push(node);
                    probes.push(probe(node, Duration::ZERO));
                }
            }
            match probes.next().await.expect("a partition has replicas") {
                (node, Outcome::Redirect(redirect)) => {
                    hint = redirect.leader;
                    probes.push(probe(node, PROBE_INTERVAL));
                }
                (node, _) => {
                    route.set_leader(node);
                    route.searches.fetch_add(1, Ordering::Relaxed);
                    return;
                }
            }
        }
    }
}
