//! Sends each partition its commands, all partitions at once.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, join_all};
use roost_proto::RequestUnits;
use roost_proto::common::Limit;
use roost_proto::node::{Replies, Waits};
use roost_proto::telemetry::{Span, micros};
use roost_redis::limits::MAX_READ_BYTES;
use roost_redis::table::Command;
use tower::Service;

use super::{Batch, Item};
use crate::blocking::Block;
use crate::cache::{Fetched, View};
use crate::delivery::{Courier, Failure, Undelivered};
use crate::refusals::Refusal;
use crate::routing::Tenant;

#[derive(Clone)]
pub struct Dispatch(pub Arc<Courier>);

/// One partition's commands, and their positions in the batch.
struct Lane {
    partition: usize,
    positions: Vec<usize>,
    commands: Vec<Command>,
}

impl Service<Batch> for Dispatch {
    type Response = Batch;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Batch, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, batch: Batch) -> Self::Future {
        let courier = self.0.clone();
        Box::pin(async move { Ok(dispatch(&courier, batch).await) })
    }
}

/// A lane that has been sent.
struct Sent {
    partition: usize,
    positions: Vec<usize>,
    commands: Arc<[Command]>,
    estimate: RequestUnits,
    /// When it was first sent, if its replies are for the cache.
    at: Option<Instant>,
}

async fn dispatch(courier: &Courier, mut batch: Batch) -> Batch {
    let Some(tenant) = batch.tenant.take() else { return batch };
    let mut lanes = take_lanes(&mut batch.items, batch.is_resumed);
    let hold_until = (!batch.is_admitted).then(|| batch.arrived + tenant.max_wait());
    let (table, protocol, purpose) = (batch.table, batch.protocol, &batch.purpose);
    let (at, max_staleness) = (batch.wants_lifetimes.then(Instant::now), batch.max_staleness);
    let trace = batch.trace;
    // All lanes' replies are in memory at once.
    let read_share_bytes = (lanes.len() > 1).then(|| MAX_READ_BYTES / lanes.len());
    let deliver = async |Lane { partition, positions, commands }| {
        let (route, commands) = (&tenant.routes[partition], Arc::<[Command]>::from(commands));
        let estimate = commands.iter().map(|command| tenant.estimate(command, table)).sum();
        let mut span = trace.and_then(|parent| Span::call(parent, "deliver", Instant::now()));
        span.iter_mut().for_each(|span| span.set_number("roost.partition", route.partition.id.0));
        let parcel = roost_proto::Batch {
            table,
            protocol,
            purpose: purpose.clone(),
            estimate,
            wants_lifetimes: at.is_some(),
            read_share_bytes,
            trace: span.as_ref().map(Span::as_parent),
            ..route.batch(commands.clone())
        };
        let sent = Sent { partition, positions, commands, estimate, at };
        if let Some(bound) = max_staleness
            && sent.commands.iter().all(|command| command.spec.is_cacheable)
            && let Some(replies) = Box::pin(courier.read_nearby(route, &parcel, bound)).await
        {
            let reads = replies.lengths.len() as u64;
            tenant.activity.follower_reads.fetch_add(reads, Ordering::Relaxed);
            return (sent, Ok(replies));
        }
        (sent, courier.deliver(route, parcel, hold_until).await)
    };
    let (only, several) = match lanes.pop() {
        Some(only) if lanes.is_empty() => (Some(deliver(only).await), Vec::new()),
        last => (None, join_all(lanes.into_iter().chain(last).map(deliver)).await),
    };
    // The batch has waited for its slowest lane.
    let mut slowest = Waits::default();
    for (sent, result) in only.into_iter().chain(several) {
        let waits = match &result {
            Ok(replies) => replies.waits.unwrap_or_default(),
            Err(Undelivered::Throttled(_, held)) => {
                Waits { quota_us: micros(*held), ..Waits::default() }
            }
            Err(_) => Waits::default(),
        };
        slowest = std::cmp::max_by_key(slowest, waits, Waits::total_us);
        match result {
            Ok(replies) => accept(&tenant, &mut batch, sent, &replies),
            Err(undelivered) => reject(&tenant, &mut batch, sent, &undelivered),
        }
    }
    batch.waits += slowest;
    batch.is_resumed = !batch.has_moved && batch.items.iter().any(|item| !item.is_answered());
    batch.tenant = Some(tenant);
    batch
}

fn accept(tenant: &Tenant, batch: &mut Batch, sent: Sent, replies: &Replies) {
    let (activity, cost, replicas) = (&tenant.activity, replies.cost(), tenant.replicas());
    batch.spent += cost;
    activity.quota.charge(cost);
    activity.node_cache.add(replies.cache_hits.into(), replies.cache_misses.into());
    if replies.storage_refusals > 0 {
        activity.refusals.count(Limit::Storage, replies.storage_refusals.into());
    }
    let staleness = Duration::from_micros(replies.staleness_us);
    let times = sent.at.and_then(|at| Some((at, at.checked_sub(staleness)?)));
    let mut encoded = replies.iter();
    for (nth, (position, command)) in sent.positions.into_iter().zip(&*sent.commands).enumerate() {
        let Some(reply) = encoded.next() else {
            batch.items[position] = Item::Routed(command.clone(), sent.partition);
            continue;
        };
        if let Some(&cost) = replies.costs.get(nth) {
            activity.estimates.learn(command, batch.table, replicas, RequestUnits(cost), &reply);
        }
        let blocked = replies.blocked.as_deref().filter(|_| nth + 1 == replies.lengths.len());
        batch.items[position] = match blocked {
            None => match times.zip(replies.lifetimes_ms.get(nth)) {
                Some(((at, as_of), &lifetime_ms)) if View::accepts(command) && reply[0] != b'-' => {
                    // The node's clock counts whole milliseconds.
                    let expires = at + Duration::from_millis(lifetime_ms.saturating_sub(1).into());
                    let command = command.clone();
                    Item::Fetched(Box::new(Fetched { command, reply, as_of, expires }))
                }
                _ => Item::Answered(reply),
            },
            Some(blocked) => Item::Blocked(Box::new(Block {
                command: command.clone(),
                route: tenant.routes[sent.partition].clone(),
                blocked: blocked.clone(),
                timeout_reply: reply,
            })),
        };
    }
}

fn reject(tenant: &Tenant, batch: &mut Batch, sent: Sent, undelivered: &Undelivered) {
    let mut fill = |item: &dyn Fn(&Command) -> Item| {
        for (&position, command) in sent.positions.iter().zip(&*sent.commands) {
            batch.items[position] = item(command);
        }
    };
    match *undelivered {
        Undelivered::Moved => {
            fill(&|command| Item::Routed(command.clone(), sent.partition));
            batch.has_moved = true;
        }
        Undelivered::Throttled(throttled, _) => {
            let refusal = Refusal {
                limit: throttled.limit(),
                retry_after: Duration::from_micros(throttled.retry_after_us),
                commands: sent.commands.len(),
                size_bytes: sent.commands.iter().map(Command::size_bytes).sum(),
            };
            let (error, _) = refusal.issue(tenant, &batch.client);
            fill(&|_| Item::Answered(error.clone()));
        }
        Undelivered::Failed(failure) => {
            fill(&|_| Item::Failed(failure));
            if failure == Failure::MayHaveRun {
                batch.spent += sent.estimate;
                tenant.activity.quota.charge(sent.estimate);
            }
        }
    }
}

/// Once replies have been too large to come all at once, only the partition that the client is
/// waiting for goes on. Otherwise the others' replies would pile up behind it.
fn take_lanes(items: &mut [Item], only_first: bool) -> Vec<Lane> {
    let (mut lanes, count) = (Vec::<Lane>::new(), items.len());
    for (position, item) in items.iter_mut().enumerate() {
        let Item::Routed(_, partition) = *item else { continue };
        let index = match lanes.binary_search_by_key(&partition, |lane| lane.partition) {
            Ok(index) => index,
            Err(_) if only_first && !lanes.is_empty() => continue,
            Err(index) => {
                // Most batches have one lane.
                let room = if lanes.is_empty() { count - position } else { 0 };
                let (positions, commands) = (Vec::with_capacity(room), Vec::with_capacity(room));
                lanes.insert(index, Lane { partition, positions, commands });
                index
            }
        };
        if let Item::Routed(command, _) = item.take() {
            lanes[index].positions.push(position);
            lanes[index].commands.push(command);
        }
    }
    lanes
}
