//! Publishing, and asking who listens. Proxies keep the subscriptions and deliver.

use std::collections::BTreeSet;

use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::Subscription::{self, Channel, Pattern, ShardChannel};

use super::{Handler, help};
use crate::Message;
use crate::args::Args;
use crate::error::{Error, Result};
use crate::txn::Txn;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("publish", |txn, args| publish(txn, args, false)),
    ("pubsub|channels", |txn, args| channels(txn, args, Channel)),
    ("pubsub|help", |_, _| Ok(help(HELP))),
    ("pubsub|numpat", |txn, _| Ok(Reply::count(names(txn, Pattern).len()))),
    ("pubsub|numsub", |txn, args| subscribers(txn, args, Channel)),
    ("pubsub|shardchannels", |txn, args| channels(txn, args, ShardChannel)),
    ("pubsub|shardnumsub", |txn, args| subscribers(txn, args, ShardChannel)),
    ("spublish", |txn, args| publish(txn, args, true)),
];

const HELP: &[&str] = &[
    "PUBSUB <subcommand> [<arg> ...]. Subcommands are:",
    "CHANNELS [<pattern>], SHARDCHANNELS [<pattern>]",
    "    List the channels that have subscribers.",
    "NUMPAT",
    "    Count the patterns that have subscribers.",
    "NUMSUB [<channel> ...], SHARDNUMSUB [<channel> ...]",
    "    Count each channel's subscribers.",
];

/// PUBLISH channel message, and SPUBLISH
fn publish(txn: &mut Txn, mut args: Args, is_sharded: bool) -> Result<Reply> {
    let [channel, payload] = args.take()?.map(Bytes::clone);
    let audience = txn.context.audience;
    let mut receivers = audience.subscribers(Subscription::exact(is_sharded), &channel);
    if !is_sharded {
        audience.subscriptions(Pattern, &mut |pattern, subscribers| {
            receivers += subscribers * u64::from(txn.meter.matches(pattern, &channel));
        });
    }
    txn.effects.publish(Message { channel, payload, is_sharded });
    Ok(Reply::count(receivers))
}

fn names(txn: &Txn, kind: Subscription) -> BTreeSet<Bytes> {
    let mut names = BTreeSet::new();
    txn.context.audience.subscriptions(kind, &mut |name, _| {
        txn.meter.visit(1);
        names.insert(name.clone());
    });
    names
}

/// PUBSUB CHANNELS [pattern]
fn channels(txn: &mut Txn, mut args: Args, kind: Subscription) -> Result<Reply> {
    let pattern = args.optional();
    args.finish().map_err(|_| Error::SUBCOMMAND_SYNTAX)?;
    let is_wanted = |name: &Bytes| pattern.is_none_or(|pattern| txn.meter.matches(pattern, name));
    Ok(Reply::bulks(names(txn, kind).into_iter().filter(is_wanted)))
}

/// PUBSUB NUMSUB [channel ...], which is a flat array in RESP3 too
fn subscribers(txn: &mut Txn, args: Args, kind: Subscription) -> Result<Reply> {
    let count = |name: &Bytes| {
        [Reply::Bulk(name.clone()), Reply::count(txn.context.audience.subscribers(kind, name))]
    };
    Ok(Reply::Array(args.rest().iter().flat_map(count).collect()))
}
