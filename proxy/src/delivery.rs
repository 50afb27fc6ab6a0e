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
use roost_proto::node::response::Outcome;
use roost_proto::node::{Replies, Ticket};
use roost_proto::{Batch, GroupId, MemberId, Nodes, SessionId, TenantId};
use roost_redis::table::{Access, Command};
use roost_redis::{Protocol, Reply};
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
    leader: AtomicU64,
    /// Counts the searches that have ended, so that those who wait share one.
    searches: AtomicU64,
    searching: tokio::sync::Mutex<()>,
    ledger: Mutex<Ledger>,
}

impl Route {
    pub fn new(tenant: TenantId, partition: GroupId) -> Self {
        Self {
            tenant,
            partition,
            replicas: Mutex::default(),
            leader: AtomicU64::new(0),
            searches: AtomicU64::new(0),
            searching: tokio::sync::Mutex::default(),
            ledger: Mutex::default(),
        }
    }

    pub fn set_replicas(&self, replicas: &[MemberId]) {
        *self.replicas.lock() = replicas.into();
        if let Some(preferred) = replicas.first().filter(|_| !replicas.contains(&self.leader())) {
            self.leader.store(preferred.0, Ordering::Relaxed);
        }
    }

    fn leader(&self) -> MemberId {
        MemberId(self.leader.load(Ordering::Relaxed))
    }

    fn batch(&self, table: u8, protocol: Protocol, commands: Arc<[Command]>) -> Batch {
        Batch {
            partition: self.partition,
            tenant: self.tenant,
            ticket: None,
            table,
            protocol,
            commands,
        }
    }
}

pub struct Courier {
    nodes: Arc<dyn Nodes>,
    session: SessionId,
    patience: Duration,
}

impl Courier {
    pub fn new(nodes: Arc<dyn Nodes>, patience: Duration) -> Self {
        Self { nodes, session: SessionId(fastrand::u64(..)), patience }
    }

    /// Returns the replies to at least the first command. Must be polled to its end, or the
    /// partition's floor stays behind this batch.
    pub async fn deliver(
        &self,
        route: &Route,
        table: u8,
        protocol: Protocol,
        commands: Arc<[Command]>,
    ) -> Result<Replies, Failure> {
        let writes = commands.iter().any(|command| command.spec.access == Access::Write);
        let ticket = {
            let mut ledger = route.ledger.lock();
            ledger.issue(writes).map(|sequence| Ticket {
                session: self.session,
                sequence,
                floor: ledger.floor(),
            })
        };
        let batch = Batch { ticket, ..route.batch(table, protocol, commands) };
        let mut uncertain_attempts = 0;
        let replies =
            timeout(self.patience, self.attempt_until_done(route, batch, &mut uncertain_attempts))
                .await;
        let Some(Ticket { sequence, floor, .. }) = ticket else {
            return replies.map_err(|_| Failure::DidNotRun);
        };
        if let Ok(replies) = replies {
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

    /// An attempt is uncertain from when it starts until a node says that it did not run.
    async fn attempt_until_done(
        &self,
        route: &Route,
        batch: Batch,
        uncertain_attempts: &mut u32,
    ) -> Replies {
        let mut backoff = Duration::ZERO;
        loop {
            let node = route.leader();
            *uncertain_attempts += 1;
            let outcome = tokio::select! {
                biased;
                outcome = self.nodes.execute(node, batch.clone()) => outcome,
                () = self.until_superseded(route, node) => continue,
            };
            match outcome {
                Outcome::Done(replies) => return replies,
                Outcome::Redirect(redirect) => {
                    *uncertain_attempts -= u32::from(!redirect.may_have_run)
                }
            }
            if !backoff.is_zero() {
                sleep(backoff).await;
            }
            backoff = (backoff * 2).clamp(Duration::from_millis(1), MAX_BACKOFF);
            if route.leader() == node {
                Box::pin(self.find_leader(route)).await;
            }
        }
    }

    async fn until_superseded(&self, route: &Route, node: MemberId) {
        loop {
            sleep(SUSPICION).await;
            if route.leader() == node {
                Box::pin(self.find_leader(route)).await;
            }
            if route.leader() != node {
                return;
            }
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
            (node, self.nodes.execute(node, route.batch(0, Protocol::Resp2, Arc::default())).await)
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
                (node, Outcome::Done(_)) => {
                    route.leader.store(node.0, Ordering::Relaxed);
                    route.searches.fetch_add(1, Ordering::Relaxed);
                    return;
                }
                (node, Outcome::Redirect(redirect)) => {
                    hint = redirect.leader;
                    probes.push(probe(node, PROBE_INTERVAL));
                }
            }
        }
    }
}
