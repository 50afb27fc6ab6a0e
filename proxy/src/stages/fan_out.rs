//! Runs a command that spans partitions, as one part on each.
//!
//! It runs alone, after all before it, so that the parts keep their place in every partition's order.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Either};
use roost_redis::slot::Slot;
use roost_redis::table::{Access, Command, Merge, Spread};
use tower::Service;

use super::route::args_per_key;
use super::{Batch, Item, Stage, merge};
use crate::routing::Tenant;

#[derive(Clone)]
pub struct FanOut<S>(pub S);

impl<S: Stage> Service<Batch> for FanOut<S> {
    type Response = Batch;
    type Error = Infallible;
    type Future = Either<S::Future, BoxFuture<'static, Result<Batch, Infallible>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, batch: Batch) -> Self::Future {
        match batch.items.iter().position(|item| matches!(item, Item::Spanning(_))) {
            None => Either::Left(self.0.call(batch)),
            Some(position) => {
                Either::Right(run_up_to(self.0.clone(), batch, position).map(Ok).boxed())
            }
        }
    }
}

async fn run_up_to(mut inner: impl Stage, mut batch: Batch, position: usize) -> Batch {
    if position > 0 {
        let later = batch.items.split_off(position);
        batch = inner.run(batch).await;
        batch.items.extend(later);
        return batch;
    }
    let (Item::Spanning(command), Some(tenant)) = (batch.items[0].take(), &batch.tenant) else {
        unreachable!("only a tenant's commands span partitions");
    };
    let Plan { parts, part_of_key, merge } = plan(tenant, &command);
    let mut fanned = Batch {
        tenant: Some(tenant.clone()),
        client: batch.client.clone(),
        items: parts,
        purpose: None,
        is_resumed: false,
        ..batch
    };
    // Each part is alone in its partition, so one pass answers them all.
    fanned = inner.run(fanned).await;
    let writes = command.spec.access == Access::Write;
    batch.items[0] = merge::merge(merge, writes, fanned.items, &part_of_key);
    batch
}

struct Plan {
    parts: Vec<Item>,
    /// For each key in order, its position in `parts`.
    part_of_key: Vec<usize>,
    merge: Merge,
}

fn plan(tenant: &Tenant, command: &Command) -> Plan {
    let part = |args, partition| Item::Routed(Command { args, ..*command }, partition);
    match command.spec.spread {
        Spread::Everywhere(merge) => {
            let parts =
                (0..tenant.routes.len()).map(|partition| part(command.args.clone(), partition));
            Plan { parts: parts.collect(), part_of_key: Vec::new(), merge }
        }
        Spread::ByKey(merge) => {
            let mut by_partition = BTreeMap::<usize, Vec<Bytes>>::new();
            let mut partition_of_key = Vec::new();
            for group in command.args[1..].chunks(args_per_key(command)) {
                let partition = tenant.partition_of(Slot::of(&group[0]));
                let name = || vec![command.args[0].clone()];
                by_partition.entry(partition).or_insert_with(name).extend_from_slice(group);
                partition_of_key.push(partition);
            }
            let partitions: Vec<_> = by_partition.keys().copied().collect();
            let position = |partition| partitions.partition_point(|&other| other < partition);
            Plan {
                parts: by_partition
                    .into_iter()
                    .map(|(partition, args)| part(args, partition))
                    .collect(),
                part_of_key: partition_of_key.into_iter().map(position).collect(),
                merge,
            }
        }
        spread => unreachable!("{spread:?} never spans partitions"),
    }
}
