//! Sends each partition its commands, all partitions at once.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::{BoxFuture, join_all};
use roost_redis::table::Command;
use tower::Service;

use super::{Batch, Item};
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
    let (table, protocol) = (batch.table, batch.protocol);
    let deliveries = take_lanes(&mut batch.items, batch.is_resumed).into_iter().map(
        async |(partition, lane)| {
            let commands: Arc<[Command]> = lane.commands.into();
            let result =
                courier.deliver(&tenant.routes[partition], table, protocol, commands.clone()).await;
            (partition, lane.positions, commands, result)
        },
    );
    for (partition, positions, commands, result) in join_all(deliveries).await {
        let mut replies = result.as_ref().map(|replies| replies.iter());
        for (position, command) in positions.into_iter().zip(commands.iter()) {
            batch.items[position] = match replies.as_mut().map(Iterator::next) {
                Ok(Some(reply)) => Item::Answered(reply),
                Ok(None) => Item::Routed(command.clone(), partition),
                Err(failure) => Item::Failed(**failure),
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
