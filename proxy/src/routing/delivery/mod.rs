//! Gets one batch to its partition's leader, through any number of failovers.
//!
//! A batch is sent only to a node that is believed to lead; when that node refuses it, or is slow,
//! the leader is searched for. Invariant: every attempt goes to the same partition, with the same
//! request id and epoch, whatever the routing has become. Only that partition knows whether one ran.

mod timer;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use roost_net::Nodes;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Replies, RequestId, Throttled};
use roost_proto::{Batch, MemberId, SessionId};
use roost_redis::Reply;
use roost_runtime::random;
use roost_runtime::time::{Instant, sleep, timeout, timeout_at};
use roost_telemetry::micros;
pub use timer::CoarseTimer;

use super::request_tracker::RequestTracker;
use super::{Route, Routing};

const MIN_BACKOFF: Duration = Duration::from_millis(1);
const MAX_BACKOFF: Duration = Duration::from_millis(50);

/// A node's advice is followed only this far, so that a raised quota is soon noticed.
const MAX_THROTTLED_PAUSE: Duration = Duration::from_millis(250);

/// However busy its leader, a batch times out well before the partition drops its cached replies.
const MAX_WAIT: Duration = Duration::from_secs(15 * 60);

/// How long a follower has to answer, and how long it is left alone if it is silent or refuses.
const FOLLOWER_TIMEOUT: Duration = Duration::from_millis(100);
const AVOID_SILENT: Duration = Duration::from_secs(2);
const AVOID_REFUSING: Duration = Duration::from_millis(50);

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

pub enum Undelivered {
    Failed(Failure),
    /// It did not run, though it was held for this long.
    Throttled(Throttled, Duration),
    /// It did not run, and the routing has a newer route for it.
    Moved,
}

#[derive(Default)]
struct Attempts {
    writes: bool,
    /// An attempt is uncertain from when it starts until a node says that it did not run.
    uncertain: u64,
    /// The latest answer, if it was this.
    throttled: Option<Throttled>,
    /// The pauses after all such answers.
    held: Duration,
}

impl Attempts {
    fn may_have_written(&self) -> bool {
        self.writes && self.uncertain > 0
    }
}

/// Abandons a batch whose delivery is dropped, as by a panic, or it would never be confirmed.
struct Unfinished<'a> {
    requests: &'a Mutex<RequestTracker>,
    request_id: Option<RequestId>,
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        self.request_id.inspect(|id| self.requests.lock().abandon(id.sequence, true));
    }
}

/// An attempt that has been sent, and the node that it was sent to.
type Call<'a> = (MemberId, BoxFuture<'a, Outcome>);

/// Sends batches to partitions. A proxy has one, and its `session` is part of every request id.
pub struct PartitionClient {
    nodes: Arc<dyn Nodes>,
    pub routing: Arc<Routing>,
    pub session: SessionId,
    timeout: Duration,
}

impl PartitionClient {
    pub fn new(nodes: Arc<dyn Nodes>, routing: Arc<Routing>, timeout: Duration) -> Self {
        Self { nodes, routing, session: SessionId(random::u64(..)), timeout }
    }

    /// Returns the replies to the first commands, perhaps none after a retry.
    ///
    /// A throttled batch is retried until `hold_until`, or else until it times out. No timer is set
    /// for it before `tick` is ready.
    pub async fn deliver(
        &self,
        route: &Route,
        mut batch: Batch,
        hold_until: Option<Instant>,
        tick: impl Future<Output = ()>,
    ) -> Result<Replies, Undelivered> {
        let requests = &route.partition.requests;
        let request_id = requests.lock().issue(self.session, batch.writes());
        batch.request_id = request_id;
        let mut unfinished = Unfinished { requests, request_id };
        let node = route.partition.leader();
        let mut call = self.nodes.execute(node, batch.clone());
        tokio::select! {
            biased;
            outcome = &mut call => match outcome {
                Outcome::Done(replies) => {
                    unfinished.request_id.take().inspect(|id| requests.lock().complete(id));
                    return Ok(replies);
                }
                outcome => call = std::future::ready(outcome).boxed(),
            },
            () = tick => {}
        }
        Box::pin(self.retry(route, batch, (node, call), hold_until, unfinished)).await
    }

    /// Goes on from a first attempt that is slow, or has failed.
    async fn retry(
        &self,
        route: &Route,
        batch: Batch,
        first: Call<'_>,
        hold_until: Option<Instant>,
        mut unfinished: Unfinished<'_>,
    ) -> Result<Replies, Undelivered> {
        let Unfinished { requests, request_id } = unfinished;
        let mut attempts = Attempts { writes: batch.writes(), ..Attempts::default() };
        let answer = {
            // Pinned here, or this future would have room for it twice.
            let call = pin!(self.attempt(route, batch, Some(first), hold_until, &mut attempts));
            self.with_timeout(std::slice::from_ref(route), call).await
        };
        unfinished.request_id = None;
        let undelivered = match (answer, attempts.throttled) {
            (Some(Some(Outcome::Done(mut replies))), _) => {
                replies.waits.get_or_insert_default().quota_us = micros(attempts.held);
                request_id.inspect(|request_id| requests.lock().complete(request_id));
                return Ok(replies);
            }
            _ if attempts.may_have_written() => Undelivered::Failed(Failure::MayHaveRun),
            (Some(None), _) => Undelivered::Moved,
            (_, Some(throttled)) => Undelivered::Throttled(throttled, attempts.held),
            (_, None) => Undelivered::Failed(Failure::DidNotRun),
        };
        if let Some(RequestId { sequence, .. }) = request_id {
            let may_run = attempts.may_have_written();
            requests.lock().abandon(sequence, may_run);
            // The connection's next batch must fence this one. Older batches have
            // older deadlines, so they are about to finish too.
            while may_run && requests.lock().lowest_unconfirmed() <= sequence {
                sleep(Duration::from_millis(1)).await;
            }
        }
        Err(undelivered)
    }

    /// Gives up on `call` after the timeout. That counts from when one of the partitions' leaders was
    /// last seen making progress on long work, since a command has time limits of its own.
    pub async fn with_timeout<T>(
        &self,
        routes: &[Route],
        call: impl Future<Output = T>,
    ) -> Option<T> {
        let started = Instant::now();
        let mut since = started;
        let mut call = pin!(call);
        loop {
            if let Ok(answer) = timeout_at(since + self.timeout, &mut call).await {
                return Some(answer);
            }
            let worked = routes.iter().filter_map(|route| route.partition.last_worked()).max();
            since = worked.filter(|&it| since < it && it < started + MAX_WAIT)?;
        }
    }

    /// Tries reads once on the follower in this zone. Without replies, they are for the leader.
    pub async fn read_nearby(
        &self,
        route: &Route,
        batch: &Batch,
        max_staleness: Duration,
    ) -> Option<Replies> {
        let partition = &route.partition;
        let follower = self.routing.nearby_follower(partition)?;
        if !partition.requests.lock().is_settled(max_staleness) {
            return None;
        }
        let batch = Batch { max_staleness: Some(max_staleness), ..batch.clone() };
        match timeout(FOLLOWER_TIMEOUT, self.nodes.execute(follower, batch)).await {
            Ok(Outcome::Done(replies)) => return Some(replies),
            Ok(_) => partition.avoid_followers(AVOID_REFUSING),
            Err(_) => partition.avoid_followers(AVOID_SILENT),
        }
        None
    }

    /// For control requests that are safe to repeat, and whose answers may take any time. `None`
    /// means that the route is out of use.
    pub async fn call_until_answered(&self, route: &Route, batch: Batch) -> Option<Outcome> {
        self.attempt(route, batch, None, None, &mut Attempts::default()).await
    }

    /// For control requests that may be lost.
    pub async fn call_once(&self, route: &Route, batch: Batch) {
        let _ = timeout(self.timeout, self.nodes.execute(route.partition.leader(), batch)).await;
    }

    /// Goes on until there is an answer, or the route is out of use.
    async fn attempt(
        &self,
        route: &Route,
        mut batch: Batch,
        mut first: Option<Call<'_>>,
        hold_until: Option<Instant>,
        attempts: &mut Attempts,
    ) -> Option<Outcome> {
        let partition = &*route.partition;
        let nodes = &*self.nodes;
        let mut backoff = Duration::ZERO;
        loop {
            if attempts.uncertain > 0
                && let Some(request_id) = &mut batch.request_id
            {
                request_id.is_only_attempt = None;
            }
            let (node, call) = first.take().unwrap_or_else(|| {
                let node = partition.leader();
                (node, nodes.execute(node, batch.clone()))
            });
            attempts.uncertain += 1;
            let outcome = tokio::select! {
                biased;
                outcome = call => outcome,
                () = partition.until_superseded(nodes, node) => Outcome::undecided(None),
            };
            attempts.throttled = None;
            let mut pause = backoff;
            backoff = (backoff * 2).clamp(MIN_BACKOFF, MAX_BACKOFF);
            match outcome {
                Outcome::Done(_) | Outcome::Feed(_) => return Some(outcome),
                Outcome::Working(_) => {}
                Outcome::Redirect(redirect) => {
                    attempts.uncertain -= u64::from(!redirect.may_have_run);
                }
                Outcome::Moved(moved) => {
                    attempts.uncertain = 0;
                    if self.routing.splice(route, &moved) {
                        return None;
                    }
                }
                Outcome::Throttled(throttled) => {
                    attempts.uncertain -= 1;
                    attempts.throttled = Some(throttled);
                    pause = Duration::from_micros(throttled.retry_after_us)
                        .clamp(backoff, MAX_THROTTLED_PAUSE);
                    // THROTTLED would claim that nothing ran.
                    if !attempts.may_have_written()
                        && let Some(deadline) = hold_until
                    {
                        pause = pause.min(deadline - Instant::now());
                        if pause.is_zero() {
                            return Some(Outcome::Throttled(throttled));
                        }
                    }
                    attempts.held += pause;
                }
            }
            let searches = attempts.throttled.is_none();
            let prepare = async {
                if !pause.is_zero() {
                    sleep(pause).await;
                }
                if searches && partition.leader() == node {
                    partition.find_leader(nodes).await;
                }
            };
            Box::pin(partition.gone.run_until_cancelled(prepare)).await?;
        }
    }
}

#[cfg(test)]
mod tests;
