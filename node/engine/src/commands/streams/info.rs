//! XINFO.

use roost_redis::Reply;

use super::{count_or_all, entry_replies, entry_reply, id_reply, name_reply, no_group};
use crate::args::Args;
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::stream::{ConsumerNumber, Group, Id, Stream};
use crate::{Direction, commands};

const DEFAULT_FULL_COUNT: usize = 10;

type Fields = Vec<(&'static str, Reply)>;

/// XINFO STREAM key [FULL [COUNT count]]
pub fn stream(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let stream = Stream::open(txn, args.bytes()?)?.ok_or(Error::NO_SUCH_KEY)?;
    let full_count = match args.len() {
        0 => None,
        1 if args.keyword("full") => Some(DEFAULT_FULL_COUNT),
        3 if args.keyword("full") && args.keyword("count") => match args.integer()? {
            ..0 => Some(DEFAULT_FULL_COUNT),
            count => Some(count_or_all(count)),
        },
        _ => return Err(Error::SUBCOMMAND_SYNTAX),
    };
    let mut fields = vec![
        ("length", Reply::count(stream.len())),
        ("radix-tree-keys", Reply::count(stream.run_count(txn))),
        ("radix-tree-nodes", Reply::count(stream.run_count(txn) + 1)),
        ("last-generated-id", id_reply(stream.last_id)),
        ("max-deleted-entry-id", id_reply(stream.max_deleted_id)),
        ("entries-added", Reply::Integer(stream.entries_added)),
        ("recorded-first-entry-id", id_reply(stream.first_id())),
    ];
    if let Some(count) = full_count {
        let entries = stream.entries(txn, Id::MIN..=Id::MAX, Direction::Forward).take(count);
        fields.push(("entries", Reply::Array(entry_replies(txn, entries)?)));
        let describe = |group| full_group(txn, &stream, group, count);
        fields.push(("groups", maps(txn, stream.groups(txn)?, describe)?));
    } else {
        let edge = |direction| {
            stream.edge(txn, direction).map_or(Ok(Reply::Null), |entry| entry_reply(txn, &entry))
        };
        fields.extend([
            ("groups", Reply::count(stream.group_count())),
            ("first-entry", edge(Direction::Forward)?),
            ("last-entry", edge(Direction::Backward)?),
        ]);
    }
    Ok(commands::fields(fields))
}

/// XINFO GROUPS key
pub fn groups(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let stream = Stream::open(txn, args.bytes()?)?.ok_or(Error::NO_SUCH_KEY)?;
    maps(txn, stream.groups(txn)?, |group| {
        let mut fields = vec![
            ("name", Reply::Bulk(group.name.clone())),
            ("consumers", Reply::count(group.consumer_count())),
            ("pending", Reply::count(group.pending_count())),
        ];
        fields.extend(progress(&stream, &group));
        Ok(fields)
    })
}

/// XINFO CONSUMERS key group
pub fn consumers(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [key, name] = args.take()?;
    let stream = Stream::open(txn, key)?.ok_or(Error::NO_SUCH_KEY)?;
    let mut group = stream.group(txn, name).ok_or_else(|| no_group(key, name))?;
    let since = |time_ms| Reply::count(txn.now_ms().saturating_sub(time_ms));
    maps(txn, group.consumers(txn)?, |number| {
        let consumer = group.consumer(txn, number);
        Ok(vec![
            ("name", Reply::Bulk(consumer.name.clone())),
            ("pending", Reply::count(consumer.pending_count())),
            ("idle", since(consumer.seen_ms)),
            ("inactive", consumer.active_ms.map_or(Reply::Integer(-1), since)),
        ])
    })
}

fn progress(stream: &Stream, group: &Group) -> Fields {
    vec![
        ("last-delivered-id", id_reply(group.last_delivered)),
        ("entries-read", group.entries_read.map_or(Reply::Null, Reply::Integer)),
        ("lag", stream.lag(group).map_or(Reply::Null, Reply::Integer)),
    ]
}

fn full_group(txn: &Txn, stream: &Stream, mut group: Group, count: usize) -> Result<Fields> {
    let mut fields = vec![("name", Reply::Bulk(group.name.clone()))];
    fields.extend(progress(stream, &group));
    fields.push(("pel-count", Reply::count(group.pending_count())));
    fields.push(("pending", pending_rows(txn, &mut group, None, count)?));
    let consumers = maps(txn, group.consumers(txn)?, |number| {
        let consumer = group.consumer(txn, number);
        Ok(vec![
            ("name", Reply::Bulk(consumer.name.clone())),
            ("seen-time", Reply::count(consumer.seen_ms)),
            ("active-time", consumer.active_ms.map_or(Reply::Integer(-1), Reply::count)),
            ("pel-count", Reply::count(consumer.pending_count())),
            ("pending", pending_rows(txn, &mut group, Some(number), count)?),
        ])
    });
    fields.push(("consumers", consumers?));
    Ok(fields)
}

/// A row names its consumer, unless all are of one `owner`.
fn pending_rows(
    txn: &Txn,
    group: &mut Group,
    owner: Option<ConsumerNumber>,
    count: usize,
) -> Result<Reply> {
    let pending = group.pending(txn, owner, Id::MIN..=Id::MAX, 0, count)?;
    let rows = pending.into_iter().map(|(id, delivery)| {
        let name = name_reply(txn, &group.consumer(txn, delivery.consumer).name)?;
        let mut row = vec![id_reply(id)];
        row.extend(owner.is_none().then_some(name));
        row.extend([Reply::count(delivery.time_ms), Reply::Integer(delivery.count)]);
        Ok(Reply::Array(row))
    });
    rows.collect::<Result<_>>().map(Reply::Array)
}

fn maps<T>(
    txn: &Txn,
    items: Vec<T>,
    mut describe: impl FnMut(T) -> Result<Fields>,
) -> Result<Reply> {
    let maps = items.into_iter().map(|item| {
        let fields = describe(item)?;
        txn.reserve(fields.len() * 2 * size_of::<Reply>()).map(|()| commands::fields(fields))
    });
    maps.collect::<Result<_>>().map(Reply::Array)
}

pub const HELP: &[&str] = &[
    "XINFO <subcommand> [<arg> ...]. Subcommands are:",
    "CONSUMERS <key> <group>",
    "    List the group's consumers.",
    "GROUPS <key>",
    "    List the stream's groups.",
    "STREAM <key> [FULL [COUNT <count>]]",
    "    Describe the stream. FULL adds entries, groups, consumers and pending entries.",
];
