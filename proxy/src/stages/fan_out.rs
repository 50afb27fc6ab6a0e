//! Runs a command that spans partitions, as one part on each.
//!
//! It runs alone, after all before it, so that the parts keep their place in every partition's order.
//! Invariant: each slot is covered by exactly one part that runs. A part runs only in the epoch that
//! it was planned for, and one that finds its partition split is planned again over the same slots.

use std::collections::BTreeMap;
use std::sync::Arc;

use roost_redis::Reply;
use roost_redis::limits::{MAX_READ_BYTES, READS_TOO_MUCH};
use roost_redis::slot::{SLOT_COUNT, Slot, SlotRange};
use roost_redis::table::{Access, Command, Merge, Spread};
use roost_runtime::time::Instant;

use super::route::args_per_key;
use super::{Batch, Item, Stage, merge};
use crate::cache::{Fetched, View};
use crate::routing::{Failure, Routing, Tenant, overlap};

#[derive(Clone)]
pub struct FanOut<S> {
    pub inner: S,
    pub routing: Arc<Routing>,
}

impl<S: Stage> Stage for FanOut<S> {
    async fn run(&self, batch: &mut Batch) {
        match batch.items.iter().position(Item::is_spanning) {
            None => self.inner.run(batch).await,
            Some(position) => Box::pin(self.run_up_to(batch, position)).await,
        }
    }
}

/// What a part is to cover.
#[derive(Default)]
struct Scope {
    slots: Vec<SlotRange>,
    /// By their order in the command. A command with keys goes only where they are.
    keys: Vec<usize>,
}

impl<S: Stage> FanOut<S> {
    async fn run_up_to(&self, batch: &mut Batch, position: usize) {
        if !batch.items[..position].iter().all(Item::is_answered) {
            let later = batch.items.split_off(position);
            self.inner.run(batch).await;
            batch.items.extend(later);
            return;
        }
        let (command, how, mut rest) = whole(batch.items[position].take());
        let writes = command.spec.access == Access::Write;
        let mut answers = Vec::new();
        let mut part_of_key = vec![0; rest.keys.len()];
        let mut tenant = batch.tenant.clone();
        let mut is_resumed = false;
        while !(rest.slots.is_empty() && rest.keys.is_empty()) {
            let Some(current) = tenant else {
                answers.push(Item::Failed(Failure::DidNotRun));
                break;
            };
            let (scopes, parts): (Vec<_>, Vec<_>) =
                plan(&current, &command, std::mem::take(&mut rest)).unzip();
            // Once one part has written, a refusal of another could only be a TIMEOUT.
            let is_admitted = batch.is_admitted || writes;
            let mut fanned = Batch {
                tenant: Some(current.clone()),
                is_admitted,
                is_resumed,
                ..batch.part(parts)
            };
            // A part is answered unless its partition has moved, or its reply is so large that the
            // rest must go one at a time.
            self.inner.run(&mut fanned).await;
            is_resumed = fanned.is_resumed;
            batch.spent += fanned.spent;
            batch.waits += fanned.waits;
            batch.has_moved |= fanned.has_moved;
            for (scope, part) in scopes.into_iter().zip(fanned.items) {
                if part.is_answered() {
                    scope.keys.iter().for_each(|&key| part_of_key[key] = answers.len());
                    answers.push(part);
                } else {
                    rest.slots.extend(scope.slots);
                    rest.keys.extend(scope.keys);
                }
            }
            if answers.iter().map(reply_bytes).sum::<usize>() > MAX_READ_BYTES {
                answers.push(Item::error(&Reply::error(READS_TOO_MUCH)));
                break;
            }
            rest.keys.sort_unstable();
            tenant = self.routing.tenant(current.id);
        }
        let freshness = take_freshness(&mut answers);
        let merged = merge::merge(how, writes, answers, &part_of_key);
        batch.items[position] = match (merged, freshness) {
            (Item::Answered(reply), Some((as_of, expires))) if View::accepts(&command) => {
                Item::Fetched(Box::new(Fetched { command, reply, as_of, expires }))
            }
            (merged, _) => merged,
        };
    }
}

fn reply_bytes(part: &Item) -> usize {
    match part {
        Item::Answered(reply) => reply.len(),
        Item::Fetched(fetched) => fetched.reply.len(),
        _ => 0,
    }
}

/// Leaves plain answers. If all were for the cache, the whole is as old as its oldest part, and
/// expires with the first.
fn take_freshness(parts: &mut [Item]) -> Option<(Instant, Instant)> {
    let mut times = Vec::new();
    for part in parts.iter_mut() {
        if let Item::Fetched(fetched) = part {
            times.push((fetched.as_of, fetched.expires));
            *part = Item::Answered(fetched.reply.clone());
        }
    }
    let is_complete = times.len() == parts.len();
    let earliest = times.into_iter().reduce(|a, b| (a.0.min(b.0), a.1.min(b.1)));
    if is_complete { earliest } else { None }
}

fn whole(item: Item) -> (Command, Merge, Scope) {
    let over = |slots: &[SlotRange]| Scope { slots: slots.into(), keys: Vec::new() };
    match item {
        Item::Remainder(command, done) => {
            let before = SlotRange { start: 0, end: done.start };
            let after = SlotRange { start: done.end, end: SLOT_COUNT };
            (command, Merge::Concatenate, over(&[before, after]))
        }
        Item::Spanning(command) => match command.spec.spread {
            Spread::Everywhere(how) => (command, how, over(&[SlotRange::ALL])),
            Spread::ByKey(how) => {
                let keys = (0..(command.args.len() - 1) / args_per_key(&command)).collect();
                (command, how, Scope { slots: Vec::new(), keys })
            }
            spread => unreachable!("{spread:?} never spans partitions"),
        },
        _ => unreachable!("it spans partitions"),
    }
}

fn plan(tenant: &Tenant, command: &Command, scope: Scope) -> impl Iterator<Item = (Scope, Item)> {
    let mut scopes = BTreeMap::<usize, Scope>::new();
    if !scope.slots.is_empty() {
        for (partition, route) in tenant.routes.iter().enumerate() {
            if scope.slots.iter().any(|&slots| overlap(slots, route.slots)) {
                scopes.entry(partition).or_default().slots.push(route.slots);
            }
        }
    }
    let width = args_per_key(command);
    let group = move |key: usize| &command.args[1 + key * width..][..width];
    for key in scope.keys {
        scopes.entry(tenant.partition_of(Slot::of(&group(key)[0]))).or_default().keys.push(key);
    }
    scopes.into_iter().map(move |(partition, scope)| {
        let shared = if scope.keys.is_empty() { &command.args[..] } else { &command.args[..1] };
        let args = shared.iter().chain(scope.keys.iter().flat_map(|&key| group(key))).cloned();
        let part = Item::Routed(Command { args: args.collect(), ..*command }, partition);
        (scope, part)
    })
}
