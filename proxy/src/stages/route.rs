//! Decides which partition each command is for.

use roost_redis::Reply;
use roost_redis::slot::Slot;
use roost_redis::table::{Command, Keys, Spread, wrong_arity};

use super::{Batch, Item};
use crate::routing::Tenant;

pub const CROSS_SLOT: &str = "CROSSSLOT Keys in request don't hash to the same slot";

pub fn assign(batch: &mut Batch) {
    let Some(tenant) = &batch.tenant else { return };
    let is_sharded = tenant.is_sharded();
    let mut errors = 0;
    for item in &mut batch.items {
        *item = match item.take() {
            Item::New(command) if is_sharded => {
                let item = route_sharded(tenant, command);
                errors += usize::from(item.is_answered());
                item
            }
            Item::New(command) => Item::Routed(command, 0),
            other => other,
        };
    }
    if errors > 0 {
        tenant.activity.pace_answers(&batch.client, errors, 0);
    }
}

/// The rule is about slots, not partitions, so that a split never changes what works.
fn route_sharded(tenant: &Tenant, command: Command) -> Item {
    let partition = match command.spec.spread {
        Spread::Refused(error) => return Item::error(&Reply::error(error)),
        Spread::OneSlot => match common(command.keys().map(|key| Slot::of(key)), Slot(0)) {
            Some(slot) => Some(tenant.partition_of(slot)),
            None => return Item::error(&Reply::error(CROSS_SLOT)),
        },
        Spread::ByKey(_) if !(command.args.len() - 1).is_multiple_of(args_per_key(&command)) => {
            return Item::error(&Reply::error(wrong_arity(command.spec.name)));
        }
        Spread::ByKey(_) => common(command.keys().map(|key| tenant.partition_of(Slot::of(key))), 0),
        Spread::Everywhere(_) => (tenant.routes.len() == 1).then_some(0),
        Spread::ByCursor => {
            let cursor =
                std::str::from_utf8(&command.args[1]).ok().and_then(|text| text.parse().ok());
            Some(tenant.partition_of(Slot::of_cursor(cursor.unwrap_or(0))))
        }
    };
    match partition {
        Some(partition) => Item::Routed(command, partition),
        None => Item::Spanning(command),
    }
}

/// The key itself included.
pub fn args_per_key(command: &Command) -> usize {
    if let Keys::Range { step, .. } = command.spec.keys { step.into() } else { 1 }
}

/// The value that all items share, if they do.
pub fn common<T: PartialEq>(mut items: impl Iterator<Item = T>, if_none: T) -> Option<T> {
    let first = items.next().unwrap_or(if_none);
    items.all(|item| item == first).then_some(first)
}
