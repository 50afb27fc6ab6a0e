//! Reading entries, alone or as a consumer of a group.

use bytes::Bytes;
use roost_redis::{Protocol, Reply};

use super::{count_or_all, entry_replies, entry_reply, id_reply, ids, naming, option};
use crate::Direction;
use crate::args::Args;
use crate::commands::blocking::{Timeout, empty_if_retyped};
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::stream::{Delivery, Group, Id, Stream};

/// XLEN key
pub fn xlen(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    Ok(Reply::count(Stream::open(txn, args.bytes()?)?.map_or(0, |stream| stream.len())))
}

/// XRANGE key start end [COUNT count], or XREVRANGE key end start [COUNT count]
pub fn xrange(txn: &mut Txn, mut args: Args, direction: Direction) -> Result<Reply> {
    let [key, from, to] = args.take()?;
    let (start, end) = if direction == Direction::Forward { (from, to) } else { (to, from) };
    let ids = ids::start(start)?..=ids::end(end)?;
    let mut count = i64::MAX;
    while option(&mut args, "count") {
        count = args.integer()?;
    }
    args.finish()?;
    let Some(stream) = Stream::open(txn, key)? else { return Ok(Reply::Array(Vec::new())) };
    if count <= 0 {
        return Ok(Reply::NullArray);
    }
    let entries = stream.entries(txn, ids, direction).take(count_or_all(count));
    entry_replies(txn, entries).map(Reply::Array)
}

/// The arguments of XREAD or XREADGROUP.
struct Request<'a> {
    count: usize,
    timeout: Option<Timeout>,
    /// A group and a consumer.
    reader: Option<(&'a Bytes, &'a Bytes)>,
    needs_ack: bool,
    keys: &'a [Bytes],
    ids: &'a [Bytes],
}

impl<'a> Request<'a> {
    fn parse(txn: &Txn, mut args: Args<'a>, in_group: bool) -> Result<Self> {
        let only_in_group = |option| {
            let message = format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            );
            if in_group { Ok(()) } else { Err(Error::built(message)) }
        };
        let mut count = 0;
        let mut timeout = None;
        let mut reader = None;
        let mut needs_ack = true;
        while !option(&mut args, "streams") {
            if option(&mut args, "block") {
                timeout = Some(Timeout::from_ms(txn, args.bytes()?)?);
            } else if option(&mut args, "count") {
                count = args.integer()?;
            } else if args.len() > 2 && args.keyword("group") {
                only_in_group("GROUP")?;
                reader = Some((args.bytes()?, args.bytes()?));
            } else if args.keyword("noack") {
                only_in_group("NOACK")?;
                needs_ack = false;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        if !args.len().is_multiple_of(2) {
            let (name, newest) = if in_group { ("xreadgroup", '>') } else { ("xread", '$') };
            return Err(Error::built(format!(
                "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{newest}' \
                 must be specified."
            )));
        }
        let (keys, ids) = args.rest().split_at(args.len() / 2);
        Ok(Self { count: count_or_all(count), timeout, reader, needs_ack, keys, ids })
    }

    fn entries_after(&self, txn: &Txn, stream: &Stream, id: Id) -> Result<Vec<(Id, Reply)>> {
        let Some(start) = id.next() else { return Ok(Vec::new()) };
        let entries = stream.entries(txn, start..=Id::MAX, Direction::Forward).take(self.count);
        entries.map(|entry| Ok((entry.id, entry_reply(txn, &entry)?))).collect()
    }

    fn reply(
        &self,
        txn: &mut Txn,
        served: Vec<(&Bytes, Vec<Reply>)>,
        retry_args: Option<Vec<Bytes>>,
    ) -> Reply {
        if served.is_empty() {
            let block = |timeout: Timeout| timeout.block_read(txn, self.keys, retry_args);
            return self.timeout.map_or(Reply::NullArray, block);
        }
        let served =
            served.into_iter().map(|(key, it)| (Reply::Bulk(key.clone()), Reply::Array(it)));
        match txn.context.protocol {
            Protocol::Resp2 => {
                Reply::Array(served.map(|it| Reply::Array(vec![it.0, it.1])).collect())
            }
            Protocol::Resp3 => Reply::Map(served.collect()),
        }
    }
}

/// XREAD [COUNT count] [BLOCK ms] STREAMS key... id...
pub fn xread(txn: &mut Txn, args: Args) -> Result<Reply> {
    let request = Request::parse(txn, args, false)?;
    let mut served = Vec::new();
    let mut retry_args = None;
    let first_id_at = 1 + args.len() - request.ids.len();
    for ((key, id), id_at) in request.keys.iter().zip(request.ids).zip(first_id_at..) {
        let stream = Stream::open(txn, key);
        let stream = empty_if_retyped(txn, stream)?;
        let after = match &id[..] {
            b"$" => {
                let newest = stream.map_or(Id::MIN, |stream| stream.last_id);
                let command = || [&["XREAD".into()], args.rest()].concat();
                retry_args.get_or_insert_with(command)[id_at] = Bytes::from(newest.to_string());
                continue;
            }
            b">" => Err(Error::new(
                "ERR The > ID can be specified only when calling XREADGROUP using the GROUP \
                 <group> <consumer> option.",
            )),
            id => ids::exact(id),
        }?;
        let Some(stream) = stream else { continue };
        let entries = request.entries_after(txn, &stream, after)?;
        if !entries.is_empty() {
            served.push((key, entries.into_iter().map(|entry| entry.1).collect()));
        }
    }
    Ok(request.reply(txn, served, retry_args))
}

/// XREADGROUP GROUP group consumer [COUNT count] [BLOCK ms] [NOACK] STREAMS key... id...
pub fn xreadgroup(txn: &mut Txn, args: Args) -> Result<Reply> {
    const NO_GROUP: &str =
        "NOGROUP No such key '{}' or consumer group '{}' in XREADGROUP with GROUP option";
    let request = Request::parse(txn, args, true)?;
    let (group_name, consumer_name) =
        request.reader.ok_or(Error::new("ERR Missing GROUP option for XREADGROUP"))?;
    let mut served = Vec::new();
    for (key, id) in request.keys.iter().zip(request.ids) {
        let (mut stream, mut group) = Stream::open_group(txn, key, group_name)?
            .ok_or_else(|| naming(NO_GROUP, [key, group_name]))?;
        // As in Redis, the greatest id means the same as `>`.
        let history_start = match &id[..] {
            b">" => Ok(None),
            b"$" => Err(Error::new(
                "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the \
                 history of this consumer by specifying a proper ID, or use the > ID to get new \
                 messages. The $ ID would just return an empty result set.",
            )),
            id => ids::exact(id).map(Id::next),
        }?;
        let consumer = stream.touch_consumer(txn, key, &mut group, consumer_name);
        let delivery = Delivery { consumer, time_ms: txn.now_ms(), count: 1 };
        let entries = match history_start {
            Some(start) => deliver_again(txn, &request, &stream, &mut group, delivery, start)?,
            None => deliver_new(txn, &request, &stream, &mut group, delivery)?,
        };
        if history_start.is_some() || !entries.is_empty() {
            served.push((key, entries));
        }
        stream.save_group(txn, key, group);
        txn.check_limits()?;
    }
    Ok(request.reply(txn, served, None))
}

fn deliver_new(
    txn: &Txn,
    request: &Request,
    stream: &Stream,
    group: &mut Group,
    delivery: Delivery,
) -> Result<Vec<Reply>> {
    let entries = request.entries_after(txn, stream, group.last_delivered)?;
    let deliver = |(id, reply)| {
        stream.advance(group, id);
        if request.needs_ack {
            group.assign(txn, id, delivery);
            group.consumer(txn, delivery.consumer).active_ms = Some(delivery.time_ms);
        }
        reply
    };
    Ok(entries.into_iter().map(deliver).collect())
}

fn deliver_again(
    txn: &Txn,
    request: &Request,
    stream: &Stream,
    group: &mut Group,
    delivery: Delivery,
    start: Id,
) -> Result<Vec<Reply>> {
    let pending = group.pending(txn, Some(delivery.consumer), start..=Id::MAX, 0, request.count)?;
    let deliver = |(id, earlier): (Id, Delivery)| {
        let Some(entry) = stream.entry(txn, id) else {
            return Ok(Reply::Array(vec![id_reply(id), Reply::NullArray]));
        };
        group.assign(txn, id, Delivery { count: earlier.count.wrapping_add(1), ..delivery });
        entry_reply(txn, &entry)
    };
    pending.into_iter().map(deliver).collect()
}
