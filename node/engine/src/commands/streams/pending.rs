//! Listing, acknowledging and claiming pending entries.

use bytes::Bytes;
use roost_redis::{Reply, integer};

use super::{clamped, entry_reply, id_reply, ids, name_reply, naming, option};
use crate::Direction;
use crate::args::{Args, at_least};
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::stream::{ConsumerNumber, Delivery, Entry, Group, Id, Stream};

const DEFAULT_AUTOCLAIM_COUNT: u64 = 100;
const MAX_AUTOCLAIM_COUNT: u64 = i64::MAX as u64 / 16;

/// XAUTOCLAIM looks at no more pending entries than this for each that it may claim.
const ATTEMPTS_PER_CLAIM: u64 = 10;

/// XACK key group id...
pub fn xack(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let Some((stream, mut group)) = Stream::open_group(txn, key, args.bytes()?)? else {
        return Ok(Reply::Integer(0));
    };
    let mut acknowledged = 0;
    for id in args.rest() {
        acknowledged += i64::from(group.acknowledge(txn, ids::exact(id)?));
        txn.check_limits()?;
    }
    stream.save_group(txn, key, group);
    Ok(Reply::Integer(acknowledged))
}

/// XPENDING key group [[IDLE ms] start end count [consumer]]
pub fn xpending(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [key, name] = args.take()?;
    match args.len() {
        0 => return open(txn, key, name).and_then(|(_, group)| summary(txn, group)),
        3..=6 => {}
        _ => return Err(Error::SYNTAX),
    }
    let min_idle_ms = if args.keyword("idle") { clamped(args.integer()?) } else { 0 };
    let [start, end] = args.take()?;
    let count = clamped(args.integer()?);
    let ids = ids::start(start)?..=ids::end(end)?;

    let (_, mut group) = open(txn, key, name)?;
    let owner = match args.optional().map(|name| group.find_consumer(txn, name)) {
        Some(None) => return Ok(Reply::Array(Vec::new())),
        owner => owner.flatten(),
    };
    let pending = group.pending(txn, owner, ids, min_idle_ms, count as usize)?;
    let rows = pending.into_iter().map(|(id, delivery)| {
        Ok(Reply::Array(vec![
            id_reply(id),
            name_reply(txn, &group.consumer(txn, delivery.consumer).name)?,
            Reply::count(delivery.idle_ms(txn.now_ms())),
            Reply::Integer(delivery.count),
        ]))
    });
    rows.collect::<Result<_>>().map(Reply::Array)
}

fn summary(txn: &Txn, mut group: Group) -> Result<Reply> {
    let mut owners = Vec::new();
    for number in if group.pending_count() > 0 { group.consumers(txn)? } else { Vec::new() } {
        let consumer = group.consumer(txn, number);
        if consumer.pending_count() > 0 {
            let count = Reply::bulk(consumer.pending_count().to_string());
            owners.push(Reply::Array(vec![name_reply(txn, &consumer.name)?, count]));
        }
    }
    let edge = |from, direction| {
        group.seek_pending(txn, from, direction).map_or(Reply::Null, |(id, _)| id_reply(id))
    };
    Ok(Reply::Array(vec![
        Reply::count(group.pending_count()),
        edge(Id::MIN, Direction::Forward),
        edge(Id::MAX, Direction::Backward),
        if owners.is_empty() { Reply::NullArray } else { Reply::Array(owners) },
    ]))
}

/// What becomes of the entries that a consumer claims.
struct Claim {
    consumer: ConsumerNumber,
    time_ms: u64,
    retry_count: Option<i64>,
    ids_only: bool,
}

impl Claim {
    fn take(&self, txn: &Txn, group: &mut Group, entry: &Entry, deliveries: i64) -> Result<Reply> {
        let count = self.retry_count.unwrap_or(deliveries.wrapping_add((!self.ids_only).into()));
        let Self { consumer, time_ms, .. } = *self;
        group.assign(txn, entry.id, Delivery { consumer, time_ms, count });
        group.consumer(txn, consumer).active_ms = Some(txn.now_ms());
        if self.ids_only { Ok(id_reply(entry.id)) } else { entry_reply(txn, entry) }
    }
}

/// XCLAIM key group consumer min-idle-ms id... [IDLE ms] [TIME unix-ms] [RETRYCOUNT count] [FORCE]
/// [JUSTID] [LASTID id]
pub fn xclaim(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let (mut stream, mut group) = open(txn, key, args.bytes()?)?;
    let consumer = stream.touch_consumer(txn, key, &mut group, args.bytes()?);
    let min_idle_ms = clamped(number(&mut args, "min-idle-time", "XCLAIM")?);
    let wanted: Vec<_> = args.rest().iter().map_while(|id| ids::exact(id).ok()).collect();

    let now_ms = txn.now_ms();
    let mut claim = Claim { consumer, time_ms: now_ms, retry_count: None, ids_only: false };
    let mut args = Args(&args.rest()[wanted.len()..]);
    let mut is_forced = false;
    let mut last_id = Id::MIN;
    // A time that is not in the past means now.
    let past = |time: Option<u64>| time.map_or(now_ms, |time| time.min(now_ms));
    while !args.is_empty() {
        if args.keyword("force") {
            is_forced = true;
        } else if args.keyword("justid") {
            claim.ids_only = true;
        } else if option(&mut args, "idle") {
            let idle_ms = number(&mut args, "IDLE option", "XCLAIM")?;
            claim.time_ms = past(now_ms.checked_sub_signed(idle_ms));
        } else if option(&mut args, "time") {
            claim.time_ms = past(number(&mut args, "TIME option", "XCLAIM")?.try_into().ok());
        } else if option(&mut args, "retrycount") {
            let count = number(&mut args, "RETRYCOUNT option", "XCLAIM")?;
            claim.retry_count = (count >= 0).then_some(count);
        } else if option(&mut args, "lastid") {
            last_id = ids::exact(args.bytes()?)?;
        } else {
            return Err(naming("ERR Unrecognized XCLAIM option '{}'", [args.bytes()?, b""]));
        }
    }
    group.last_delivered = group.last_delivered.max(last_id);

    let mut claimed = Vec::new();
    for id in wanted {
        match (stream.entry(txn, id), group.delivery(txn, id)) {
            (None, _) => drop(group.acknowledge(txn, id)),
            (Some(entry), Some(earlier)) if earlier.idle_ms(now_ms) >= min_idle_ms => {
                claimed.push(claim.take(txn, &mut group, &entry, earlier.count)?);
            }
            (Some(entry), None) if is_forced => {
                claimed.push(claim.take(txn, &mut group, &entry, 1)?)
            }
            _ => {}
        }
        txn.check_limits()?;
    }
    stream.save_group(txn, key, group);
    Ok(Reply::Array(claimed))
}

/// XAUTOCLAIM key group consumer min-idle-ms start [COUNT count] [JUSTID]
pub fn xautoclaim(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    const BAD_COUNT: Error = Error::new("ERR COUNT must be > 0");
    let [key, group_name, consumer_name] = args.take()?;
    let min_idle_ms = clamped(number(&mut args, "min-idle-time", "XAUTOCLAIM")?);
    let start = ids::start(args.bytes()?)?;
    let mut count = DEFAULT_AUTOCLAIM_COUNT;
    let mut ids_only = false;
    while !args.is_empty() {
        if option(&mut args, "count") {
            count = at_least(1, args.bytes()?, BAD_COUNT)?;
            if count > MAX_AUTOCLAIM_COUNT {
                return Err(BAD_COUNT);
            }
        } else if args.keyword("justid") {
            ids_only = true;
        } else {
            return Err(Error::SYNTAX);
        }
    }

    let (mut stream, mut group) = open(txn, key, group_name)?;
    let consumer = stream.touch_consumer(txn, key, &mut group, consumer_name);
    let claim = Claim { consumer, time_ms: txn.now_ms(), retry_count: None, ids_only };
    let (mut claimed, mut deleted) = (Vec::new(), Vec::new());
    let mut next = group.seek_pending(txn, start, Direction::Forward);
    for _ in 0..count * ATTEMPTS_PER_CLAIM {
        let Some((id, earlier)) = next else { break };
        if (claimed.len() + deleted.len()) as u64 >= count {
            break;
        }
        match stream.entry(txn, id) {
            None => deleted.extend(group.acknowledge(txn, id).then(|| id_reply(id))),
            Some(entry) if earlier.idle_ms(txn.now_ms()) >= min_idle_ms => {
                claimed.push(claim.take(txn, &mut group, &entry, earlier.count)?);
            }
            Some(_) => {}
        }
        next = id.next().and_then(|from| group.seek_pending(txn, from, Direction::Forward));
        txn.reserve(size_of::<Reply>())?;
    }
    stream.save_group(txn, key, group);
    let cursor = id_reply(next.map_or(Id::MIN, |next| next.0));
    Ok(Reply::Array(vec![cursor, Reply::Array(claimed), Reply::Array(deleted)]))
}

fn open(txn: &mut Txn, key: &[u8], group: &Bytes) -> Result<(Stream, Group)> {
    Stream::open_group(txn, key, group)?
        .ok_or_else(|| naming("NOGROUP No such key '{}' or consumer group '{}'", [key, group]))
}

fn number(args: &mut Args, what: &str, command: &str) -> Result<i64> {
    let invalid = || Error::built(format!("ERR Invalid {what} argument for {command}"));
    integer::parse(args.bytes()?).ok_or_else(invalid)
}
