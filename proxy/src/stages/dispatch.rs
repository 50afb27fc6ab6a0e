//! Sends each partition its commands, all partitions at once.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use futures_util::future::{BoxFuture, join_all};
use roost_redis::table::Command;
use tower::Service;

use super::{Batch, Item};
use crate::blocking::Block;
use crate::delivery::Courier;

#[derive(Clone)]
pub struct Dispatch(pub Arc<Courier>);

/// One partition's commands, and their positions in the batch.
#[derive(Default)]
struct Lane {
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

async fn dispatch(courier: &Courier, mut batch: Batch) -> Batch {
    let Some(tenant) = &batch.tenant else { return batch };
    let (table, protocol, purpose) = (batch.table, batch.protocol, &batch.purpose);
    let deliver = async |(partition, lane): (usize, Lane)| {
        let (route, commands) = (&tenant.routes[partition], Arc::<[Command]>::from(lane.commands));
        let parcel = roost_proto::Batch {
            table,
            protocol,
            purpose: purpose.clone(),
            ..route.batch(commands.clone())
        };
        (partition, lane.positions, commands, courier.deliver(route, parcel).await)
    };
    let lanes = take_lanes(&mut batch.items, batch.is_resumed);
    for (partition, positions, commands, result) in join_all(lanes.into_iter().map(deliver)).await {
        let replies = match result {
            Ok(replies) => replies,
            Err(failure) => {
                positions
                    .into_iter()
                    .for_each(|position| batch.items[position] = Item::Failed(failure));
                continue;
            }
        };
        tenant.activity.request_units.fetch_add(replies.cost().0 / 1000, Ordering::Relaxed);
        let mut encoded = replies.iter();
        for (nth, (position, command)) in positions.into_iter().zip(commands.iter()).enumerate() {
            let blocked = replies.blocked.as_ref().filter(|_| nth + 1 == replies.lengths.len());
            batch.items[position] = match (encoded.next(), blocked.cloned()) {
                (None, _) => Item::Routed(command.clone(), partition),
                (Some(reply), None) => Item::Answered(reply),
                (Some(timeout_reply), Some(blocked)) => Item::Blocked(Box::new(Block {
                    command: command.clone(),
                    partition,
                    blocked,
                    timeout_reply,
                })),
            };
        }
    }
    batch.is_resumed = batch.items.iter().any(|item| !item.is_answered());
    batch
}

/// Once replies have been too large to come all at once, only the partition that the client is
/// waiting for goes on. Otherwise the others' replies would pile up behind it.
fn take_lanes(items: &mut [Item], only_first: bool) -> BTreeMap<usize, Lane> {
    let mut lanes = BTreeMap::<usize, Lane>::new();
    for (position, item) in items.iter_mut().enumerate() {
        match item.take() {
            Item::Routed(command, partition)
                if !only_first || lanes.is_empty() || lanes.contains_key(&partition) =>
            {
                let lane = lanes.entry(partition).or_default();
                lane.positions.push(position);
                lane.commands.push(command);
            }
            other => *item = other,
        }
    }
    lanes
}
