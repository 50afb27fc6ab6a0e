//! Sends each partition its commands, all partitions at once.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use roost_proto::RequestUnits;
use roost_proto::common::Limit;
use roost_proto::node::{Replies, Waits};
use roost_redis::limits::MAX_READ_BYTES;
use roost_redis::table::Command;
use roost_runtime::time::Instant;
use roost_telemetry::{Span, micros};
use smallvec::SmallVec;

use super::{Batch, Block, Item, Refusal, Stage};
use crate::cache::{Fetched, View};
use crate::routing::{CoarseTimer, Failure, PartitionClient, Tenant, Undelivered};

#[derive(Clone)]
pub struct Dispatch(pub Arc<PartitionClient>);

/// What a command may read while the proxy is short of memory.
const SCARCE_READ_BYTES: usize = 1 << 20;

/// One partition's commands, and their positions in the batch.
struct Lane {
    partition: usize,
    positions: SmallVec<[u32; 16]>,
    commands: Arc<[Command]>,
    estimate: RequestUnits,
    /// When it was first sent, if its replies are for the cache.
    sent: Option<Instant>,
}

type Delivered = Result<Replies, Undelivered>;

impl Stage for Dispatch {
    async fn run(&self, batch: &mut Batch) {
        let Some(tenant) = batch.tenant.take() else { return };
        let lanes = take_lanes(&tenant, batch);
        if let [only] = &lanes[..] {
            let mut timer = std::mem::take(&mut batch.timer);
            let delivered = self.deliver(&tenant, batch, only, 1, &mut timer).await;
            batch.timer = timer;
            let waits = receive(&tenant, batch, only, &delivered);
            batch.waits += waits;
        } else {
            Box::pin(self.deliver_all(&tenant, batch, &lanes)).await;
        }
        batch.is_resumed = !batch.has_moved && batch.items.iter().any(|item| !item.is_answered());
        batch.tenant = Some(tenant);
    }
}

impl Dispatch {
    async fn deliver_all(&self, tenant: &Tenant, batch: &mut Batch, lanes: &[Lane]) {
        let shared = &*batch;
        let deliveries = lanes.iter().map(|lane| async move {
            self.deliver(tenant, shared, lane, lanes.len(), &mut CoarseTimer::default()).await
        });
        let delivered = join_all(deliveries).await;
        let waits = lanes.iter().zip(&delivered).map(|(lane, it)| receive(tenant, batch, lane, it));
        // The batch has waited for its slowest lane.
        let slowest = waits.max_by_key(Waits::total_us).unwrap_or_default();
        batch.waits += slowest;
    }

    async fn deliver(
        &self,
        tenant: &Tenant,
        batch: &Batch,
        lane: &Lane,
        lane_count: usize,
        timer: &mut CoarseTimer,
    ) -> Delivered {
        let route = &tenant.routes[lane.partition];
        let span = batch.trace.and_then(|parent| {
            let mut span = Span::call(parent, "deliver", Instant::now())?;
            span.set_number("roost.partition", route.partition.id.0);
            Some(Box::new(span))
        });
        let request = roost_proto::Batch {
            table: batch.table,
            protocol: batch.protocol,
            purpose: batch.purpose.clone(),
            estimate: lane.estimate,
            wants_lifetimes: lane.sent.is_some(),
            read_share_bytes: match batch.is_short_of_memory {
                true => Some(SCARCE_READ_BYTES),
                // All lanes' replies are in memory at once.
                false => (lane_count > 1).then(|| MAX_READ_BYTES / lane_count),
            },
            trace: span.as_deref().map(Span::as_parent),
            ..route.batch(lane.commands.clone())
        };
        if let Some(bound) = batch.max_staleness
            && lane.commands.iter().all(|command| command.spec.is_cacheable)
            && let Some(replies) = Box::pin(self.0.read_nearby(route, &request, bound)).await
        {
            let reads = replies.lengths.len() as u64;
            tenant.activity.follower_reads.fetch_add(reads, Ordering::Relaxed);
            return Ok(replies);
        }
        let hold_until = (!batch.is_admitted).then(|| batch.arrived + tenant.max_wait());
        self.0.deliver(route, request, hold_until, timer.for_call_at(batch.started)).await
    }
}

/// Puts what became of a lane in the batch, and returns what it waited for.
fn receive(tenant: &Tenant, batch: &mut Batch, lane: &Lane, delivered: &Delivered) -> Waits {
    let mut fill = |item: &dyn Fn(&Command) -> Item| {
        for (&position, command) in lane.positions.iter().zip(&*lane.commands) {
            batch.items[position as usize] = item(command);
        }
    };
    match *delivered {
        Ok(ref replies) => {
            accept(tenant, batch, lane, replies);
            return replies.waits.unwrap_or_default();
        }
        Err(Undelivered::Moved) => {
            fill(&|command| Item::Routed(command.clone(), lane.partition));
            batch.has_moved = true;
        }
        Err(Undelivered::Throttled(throttled, held)) => {
            let refusal = Refusal {
                limit: throttled.limit(),
                retry_after: Duration::from_micros(throttled.retry_after_us),
                commands: lane.commands.len(),
                size_bytes: lane.commands.iter().map(Command::size_bytes).sum(),
            };
            let (error, _) = refusal.issue(tenant, &batch.client);
            fill(&|_| Item::Answered(error.clone()));
            return Waits { quota_us: micros(held), ..Waits::default() };
        }
        Err(Undelivered::Failed(failure)) => {
            fill(&|_| Item::Failed(failure));
            if failure == Failure::MayHaveRun {
                batch.spent += lane.estimate;
                tenant.activity.quota.charge(lane.estimate);
            }
        }
    }
    Waits::default()
}

fn accept(tenant: &Tenant, batch: &mut Batch, lane: &Lane, replies: &Replies) {
    let activity = &tenant.activity;
    let cost = replies.cost();
    let replicas = tenant.replicas();
    batch.spent += cost;
    activity.quota.charge(cost);
    activity.node_cache.add(replies.cache_hits.into(), replies.cache_misses.into());
    if replies.storage_refusals > 0 {
        activity.count_refusals(Limit::Storage, replies.storage_refusals.into());
    }
    let staleness = Duration::from_micros(replies.staleness_us);
    let times = lane.sent.and_then(|at| Some((at, at.checked_sub(staleness)?)));
    let mut encoded = replies.iter();
    for (nth, command) in lane.commands.iter().enumerate() {
        let position = lane.positions[nth] as usize;
        let Some(reply) = encoded.next() else {
            batch.items[position] = Item::Routed(command.clone(), lane.partition);
            continue;
        };
        if let Some(&cost) = replies.costs.get(nth) {
            activity.estimates.learn(command, batch.table, replicas, RequestUnits(cost), &reply);
        }
        let is_last = nth + 1 == replies.lengths.len();
        let blocked = if is_last { replies.blocked.as_deref() } else { None };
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
                route: tenant.routes[lane.partition].clone(),
                blocked: blocked.clone(),
                timeout_reply: reply,
            })),
        };
    }
}

/// Once replies have been too large to come all at once, only the partition that the client is
/// waiting for goes on. Otherwise the others' replies would pile up behind it.
fn take_lanes(tenant: &Tenant, batch: &mut Batch) -> SmallVec<[Lane; 1]> {
    let mut routed = SmallVec::<[(usize, SmallVec<[u32; 16]>); 1]>::new();
    for (position, item) in batch.items.iter().enumerate() {
        let Item::Routed(_, partition) = *item else { continue };
        let index = match routed.binary_search_by_key(&partition, |lane| lane.0) {
            Ok(index) => index,
            Err(_) if batch.is_resumed && !routed.is_empty() => continue,
            Err(index) => {
                routed.insert(index, (partition, SmallVec::new()));
                index
            }
        };
        routed[index].1.push(position as u32);
    }
    let sent = batch.wants_lifetimes.then(Instant::now);
    let take_lane = |(partition, positions): (usize, SmallVec<[u32; 16]>)| {
        let take = |&position: &u32| match batch.items[position as usize].take() {
            Item::Routed(command, _) => command,
            _ => unreachable!("it is routed"),
        };
        let commands = Arc::<[Command]>::from_iter(positions.iter().map(take));
        let estimate = commands.iter().map(|command| tenant.estimate(command, batch.table)).sum();
        Lane { partition, positions, commands, estimate, sent }
    };
    routed.into_iter().map(take_lane).collect()
}
