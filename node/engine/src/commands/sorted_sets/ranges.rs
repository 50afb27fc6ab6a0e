//! The commands that read, count, copy or remove a range.

use std::ops::Range;

use roost_redis::Reply;

use super::span::{By, Span};
use super::store;
use crate::Direction;
use crate::args::Args;
use crate::commands::reply_buffer::ReplyBuffer;
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::sorted_set::SortedSet;

/// What the name of an older form of ZRANGE implies. ZRANGE itself takes these as options.
type Fixed = Option<(By, Direction)>;

/// Redis treats a LIMIT with this count as no LIMIT at all.
const NO_LIMIT: i64 = -1;

struct Options {
    by: By,
    direction: Direction,
    offset: i64,
    limit: i64,
    with_scores: bool,
}

impl Options {
    /// `[BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]`
    fn parse(mut args: Args, fixed: Fixed, allows_scores: bool) -> Result<Self> {
        let (mut by, mut direction) = fixed.unzip();
        let mut offset = 0;
        let mut limit = NO_LIMIT;
        let mut with_scores = false;
        while !args.is_empty() {
            if allows_scores && args.keyword("withscores") {
                with_scores = true;
            } else if args.len() >= 3 && args.keyword("limit") {
                offset = args.integer()?;
                limit = args.integer()?;
            } else if direction.is_none() && args.keyword("rev") {
                direction = Some(Direction::Backward);
            } else if by.is_none() && args.keyword("bylex") {
                by = Some(By::Member);
            } else if by.is_none() && args.keyword("byscore") {
                by = Some(By::Score);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        let by = by.unwrap_or(By::Rank);
        let direction = direction.unwrap_or(Direction::Forward);
        match by {
            By::Rank if limit != NO_LIMIT => Err(Error::new(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or \
                 BYLEX",
            )),
            By::Member if with_scores => Err(Error::new(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            )),
            By::Rank => Ok(Self { by, direction, offset: 0, limit, with_scores }),
            _ => Ok(Self { by, direction, offset, limit, with_scores }),
        }
    }
}

/// ZRANGE, or one of its older forms, key start stop option...
pub fn list(txn: &mut Txn, args: Args, fixed: Fixed) -> Result<Reply> {
    let (set, ranks, options) = select(txn, args, fixed, true)?;
    let mut listing = ReplyBuffer::new(txn);
    set.for_each(txn, ranks, options.direction, |member, score| match options.with_scores {
        true => listing.push_scored(member, score),
        false => listing.push(member),
    })?;
    Ok(listing.array(txn))
}

/// ZRANGESTORE destination source start stop option...
pub fn zrangestore(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let destination = args.bytes()?;
    let (set, ranks, _) = select(txn, args, None, false)?;
    let elements = set.range(txn, ranks, Direction::Forward).collect::<Result<_>>()?;
    store(txn, destination, elements, "zrangestore")
}

fn select(
    txn: &mut Txn,
    mut args: Args,
    fixed: Fixed,
    allows_scores: bool,
) -> Result<(SortedSet, Range<u64>, Options)> {
    let [name, start, stop] = args.take()?;
    let options = Options::parse(args, fixed, allows_scores)?;
    let Options { by, direction, offset, limit, .. } = options;
    let starts_high = by != By::Rank && direction == Direction::Backward;
    let span =
        if starts_high { Span::parse(by, stop, start) } else { Span::parse(by, start, stop) }?;
    let set = SortedSet::open(txn, name)?;
    // A negative offset skips everything, and a negative limit is none.
    let ranks = span.ranks(txn, &set, direction, offset.try_into().unwrap_or(u64::MAX))?;
    let count = (ranks.end - ranks.start).min(limit.try_into().unwrap_or(u64::MAX));
    let ranks = match direction {
        Direction::Forward => ranks.start..ranks.start + count,
        Direction::Backward => ranks.end - count..ranks.end,
    };
    Ok((set, ranks, options))
}

/// ZCOUNT or ZLEXCOUNT key min max
pub fn count(txn: &mut Txn, args: Args, by: By) -> Result<Reply> {
    let (_, ranks) = open_span(txn, args, by)?;
    Ok(Reply::count(ranks.end - ranks.start))
}

/// ZREMRANGEBYRANK, ZREMRANGEBYSCORE or ZREMRANGEBYLEX key min max
pub fn remove(txn: &mut Txn, args: Args, by: By) -> Result<Reply> {
    let (mut set, ranks) = open_span(txn, args, by)?;
    set.remove_ranks(txn, ranks.clone())?;
    let event = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Member => "zremrangebylex",
    };
    set.save(txn, event).map(|()| Reply::count(ranks.end - ranks.start))
}

fn open_span(txn: &mut Txn, mut args: Args, by: By) -> Result<(SortedSet, Range<u64>)> {
    let name = args.bytes()?;
    let span = Span::parse(by, args.bytes()?, args.bytes()?)?;
    let set = SortedSet::open(txn, name)?;
    let ranks = span.ranks(txn, &set, Direction::Forward, 0)?;
    Ok((set, ranks))
}
