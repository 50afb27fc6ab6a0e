//! Commands that change a stream's entries or its last id.

use roost_redis::Reply;

use super::ids::{self, Wanted};
use super::{id_reply, option};
use crate::Direction;
use crate::args::Args;
use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::stream::{Id, Stream, Threshold, Trim};

/// The most entries that `~` deletes at once without a LIMIT, as in Redis.
const DEFAULT_TRIM_LIMIT: u64 = 10_000;

#[derive(Default)]
struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<u64>,
}

impl TrimOptions {
    /// Takes one option, and says whether there was one.
    fn take(&mut self, args: &mut Args) -> Result<bool> {
        if option(args, "limit") {
            self.limit = Some(not_negative(args, "ERR The LIMIT argument must be >= 0.")?);
            return Ok(true);
        }
        let by_length = option(args, "maxlen");
        if !by_length && !option(args, "minid") {
            return Ok(false);
        }
        if self.threshold.is_some() {
            return Err(Error::new(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        self.is_approximate = !option(args, "=") && option(args, "~");
        self.threshold = Some(if by_length {
            Threshold::MaxLength(not_negative(args, "ERR The MAXLEN argument must be >= 0.")?)
        } else {
            Threshold::MinId(ids::exact(args.bytes()?)?)
        });
        Ok(true)
    }

    fn finish(self, is_required: bool) -> Result<Option<Trim>> {
        let Self { threshold, is_approximate, limit } = self;
        let refuse = |message| Err(Error::new(message));
        let limit = match (threshold, is_approximate, limit) {
            (None, _, Some(1..)) => refuse(
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
            ),
            (None, ..) if is_required => {
                refuse("ERR syntax error, XTRIM must be called with a trimming strategy")
            }
            (_, false, Some(_)) => {
                refuse("ERR syntax error, LIMIT cannot be used without the special ~ option")
            }
            (_, false, None) | (_, true, Some(0)) => Ok(u64::MAX),
            (_, true, limit) => Ok(limit.unwrap_or(DEFAULT_TRIM_LIMIT)),
        }?;
        Ok(threshold.map(|threshold| Trim { threshold, is_approximate, limit }))
    }
}

fn not_negative(args: &mut Args, error: &'static str) -> Result<u64> {
    args.integer()?.try_into().map_err(|_| Error::new(error))
}

/// XADD key [NOMKSTREAM] [MAXLEN|MINID [=|~] threshold [LIMIT count]] *|id field value...
pub fn xadd(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let mut trim = TrimOptions::default();
    let mut may_create = true;
    let wanted = loop {
        if args.keyword("nomkstream") {
            may_create = false;
        } else if !trim.take(&mut args)? {
            break args.optional().map(|id| Wanted::parse(id)).transpose()?;
        }
    };
    let trim = trim.finish(false)?;
    let pairs = args.rest();
    let wanted = match wanted {
        Some(wanted) if !pairs.is_empty() && pairs.len().is_multiple_of(2) => wanted,
        _ => return Err(Error::wrong_arity("xadd")),
    };
    if wanted == Wanted::Exactly(Id::MIN) {
        return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
    }

    let stream = Stream::open(txn, key)?.or_else(|| may_create.then(|| Stream::create(txn, key)));
    let Some(mut stream) = stream else { return Ok(Reply::Null) };
    if stream.last_id == Id::MAX {
        return Err(Error::new(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ));
    }
    let id = wanted.above(stream.last_id, txn.now_ms()).ok_or(Error::new(
        "ERR The ID specified in XADD is equal or smaller than the target stream top item",
    ))?;
    stream.append(txn, id, pairs);
    let trimmed = trim.map_or(Ok(0), |trim| stream.trim(txn, trim))?;
    stream.save(txn, key);
    txn.notify(Class::Stream, "xadd", key);
    if trimmed > 0 {
        txn.notify(Class::Stream, "xtrim", key);
    }
    Ok(id_reply(id))
}

/// XTRIM key MAXLEN|MINID [=|~] threshold [LIMIT count]
pub fn xtrim(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let mut trim = TrimOptions::default();
    while trim.take(&mut args)? {}
    args.finish()?;
    let (Some(trim), Some(mut stream)) = (trim.finish(true)?, Stream::open(txn, key)?) else {
        return Ok(Reply::Integer(0));
    };
    let deleted = stream.trim(txn, trim)?;
    stream.save(txn, key);
    if deleted > 0 {
        txn.notify(Class::Stream, "xtrim", key);
    }
    Ok(Reply::count(deleted))
}

/// XDEL key id...
pub fn xdel(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let Some(mut stream) = Stream::open(txn, key)? else { return Ok(Reply::Integer(0)) };
    let mut deleted = 0;
    for id in args.rest() {
        deleted += i64::from(stream.delete(txn, ids::exact(id)?));
        txn.check_limits()?;
    }
    stream.save(txn, key);
    if deleted > 0 {
        txn.notify(Class::Stream, "xdel", key);
    }
    Ok(Reply::Integer(deleted))
}

/// XSETID key id [ENTRIESADDED count] [MAXDELETEDID id]
pub fn xsetid(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let too_small = |what, than| {
        Err(Error::built(format!("ERR The {what} specified in XSETID is smaller than {than}")))
    };
    let key = args.bytes()?;
    let id = ids::exact(args.bytes()?)?;
    let mut entries_added = None;
    let mut max_deleted_id = Id::MIN;
    while !args.is_empty() {
        if option(&mut args, "entriesadded") {
            entries_added = Some(not_negative(&mut args, "ERR entries_added must be positive")?);
        } else if option(&mut args, "maxdeletedid") {
            max_deleted_id = ids::exact(args.bytes()?)?;
            if id < max_deleted_id {
                return too_small("ID", "the provided max_deleted_entry_id");
            }
        } else {
            return Err(Error::SYNTAX);
        }
    }

    let mut stream = Stream::open(txn, key)?.ok_or(Error::NO_SUCH_KEY)?;
    if id < stream.max_deleted_id {
        return too_small("ID", "current max_deleted_entry_id");
    }
    if stream.edge(txn, Direction::Backward).is_some_and(|top| id < top.id) {
        return too_small("ID", "the target stream top item");
    }
    if entries_added.is_some_and(|added| added < stream.len()) {
        return too_small("entries_added", "the target stream length");
    }
    stream.last_id = id;
    stream.entries_added = entries_added.map_or(stream.entries_added, u64::cast_signed);
    if max_deleted_id != Id::MIN {
        stream.max_deleted_id = max_deleted_id;
    }
    txn.without_touching(|txn| stream.save(txn, key));
    txn.notify(Class::Stream, "xsetid", key);
    Ok(Reply::OK)
}
