//! The sorted set commands.

pub mod add;
mod algebra;
mod ranges;
mod span;
#[cfg(test)]
mod tests;

use algebra::Operation::{Difference, Intersection, Union};
use bytes::Bytes;
use roost_redis::{Reply, float};
use roost_runtime::random;
use span::By;

use super::random::Count;
use super::{Handler, ends, scan};
use crate::Direction::{self, Backward, Forward};
use crate::args::Args;
use crate::commands::reply_buffer::ReplyBuffer;
use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::sorted_set::{Element, SortedSet};
use crate::types::tree::End;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("bzmpop", |txn, args| ends::pop_first(txn, args, true, END_WORDS, pop_replies)),
    ("bzpopmax", |txn, args| pop_or_block(txn, args, End::Back)),
    ("bzpopmin", |txn, args| pop_or_block(txn, args, End::Front)),
    ("zadd", |txn, args| add::zadd(txn, args, false)),
    ("zcard", zcard),
    ("zcount", |txn, args| ranges::count(txn, args, By::Score)),
    ("zdiff", |txn, args| algebra::list(txn, args, Difference, "zdiff")),
    ("zdiffstore", |txn, args| algebra::store(txn, args, Difference, "zdiffstore")),
    ("zincrby", |txn, args| add::zadd(txn, args, true)),
    ("zinter", |txn, args| algebra::list(txn, args, Intersection, "zinter")),
    ("zintercard", algebra::zintercard),
    ("zinterstore", |txn, args| algebra::store(txn, args, Intersection, "zinterstore")),
    ("zlexcount", |txn, args| ranges::count(txn, args, By::Member)),
    ("zmpop", |txn, args| ends::pop_first(txn, args, false, END_WORDS, pop_replies)),
    ("zmscore", zmscore),
    ("zpopmax", |txn, args| pop_one_or_many(txn, args, End::Back)),
    ("zpopmin", |txn, args| pop_one_or_many(txn, args, End::Front)),
    ("zrandmember", zrandmember),
    ("zrange", |txn, args| ranges::list(txn, args, None)),
    ("zrangebylex", |txn, args| ranges::list(txn, args, Some((By::Member, Forward)))),
    ("zrangebyscore", |txn, args| ranges::list(txn, args, Some((By::Score, Forward)))),
    ("zrangestore", ranges::zrangestore),
    ("zrank", |txn, args| rank(txn, args, Forward, "zrank")),
    ("zrem", zrem),
    ("zremrangebylex", |txn, args| ranges::remove(txn, args, By::Member)),
    ("zremrangebyrank", |txn, args| ranges::remove(txn, args, By::Rank)),
    ("zremrangebyscore", |txn, args| ranges::remove(txn, args, By::Score)),
    ("zrevrange", |txn, args| ranges::list(txn, args, Some((By::Rank, Backward)))),
    ("zrevrangebylex", |txn, args| ranges::list(txn, args, Some((By::Member, Backward)))),
    ("zrevrangebyscore", |txn, args| ranges::list(txn, args, Some((By::Score, Backward)))),
    ("zrevrank", |txn, args| rank(txn, args, Backward, "zrevrank")),
    ("zscan", zscan),
    ("zscore", zscore),
    ("zunion", |txn, args| algebra::list(txn, args, Union, "zunion")),
    ("zunionstore", |txn, args| algebra::store(txn, args, Union, "zunionstore")),
];

const END_WORDS: [&str; 2] = ["min", "max"];

/// ZCARD key
fn zcard(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    Ok(Reply::count(SortedSet::open(txn, args.bytes()?)?.len()))
}

/// ZSCORE key member
fn zscore(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let set = SortedSet::open(txn, args.bytes()?)?;
    Ok(score_reply(set.score(txn, args.bytes()?)))
}

/// ZMSCORE key member...
fn zmscore(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let set = SortedSet::open(txn, args.bytes()?)?;
    Ok(Reply::Array(args.rest().iter().map(|member| score_reply(set.score(txn, member))).collect()))
}

/// ZRANK or ZREVRANK key member [WITHSCORE]
fn rank(txn: &mut Txn, mut args: Args, direction: Direction, command: &str) -> Result<Reply> {
    if args.len() > 3 {
        return Err(Error::wrong_arity(command));
    }
    let [name, member] = args.take()?;
    let with_score = args.keyword("withscore");
    args.finish()?;
    let set = SortedSet::open(txn, name)?;
    let Some((rank, score)) = set.rank(txn, member) else {
        return Ok(if with_score { Reply::NullArray } else { Reply::Null });
    };
    let rank = Reply::count(if direction == Forward { rank } else { set.len() - 1 - rank });
    Ok(if with_score { Reply::Array(vec![rank, Reply::Double(score)]) } else { rank })
}

/// ZREM key member...
fn zrem(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let mut set = SortedSet::open(txn, args.bytes()?)?;
    let removed = args.rest().iter().map(|member| set.remove(txn, member).map(i64::from));
    let removed = removed.sum::<Result<_>>()?;
    set.save(txn, "zrem").map(|()| Reply::Integer(removed))
}

/// ZPOPMIN or ZPOPMAX key [count]
fn pop_one_or_many(txn: &mut Txn, mut args: Args, end: End) -> Result<Reply> {
    if args.len() > 2 {
        return Err(Error::SYNTAX);
    }
    let name = args.bytes()?;
    Ok(match ends::parse_count(&mut args)? {
        Some(count) => elements_reply(pop(txn, name, end, count)?, true),
        None => pop(txn, name, end, 1)?.pop().map_or(Reply::Array(Vec::new()), element_reply),
    })
}

/// BZPOPMIN or BZPOPMAX key... timeout
fn pop_or_block(txn: &mut Txn, args: Args, end: End) -> Result<Reply> {
    ends::pop_one(txn, args, |txn, name| {
        let popped = pop(txn, name, end, 1)?.into_iter();
        Ok(popped.flat_map(|it| [Reply::Bulk(it.member), Reply::Double(it.score)]).collect())
    })
}

fn pop_replies(txn: &mut Txn, name: &Bytes, end: End, count: u64) -> Result<Vec<Reply>> {
    Ok(pop(txn, name, end, count)?.into_iter().map(element_reply).collect())
}

fn pop(txn: &mut Txn, name: &Bytes, end: End, count: u64) -> Result<Vec<Element>> {
    let mut set = SortedSet::open(txn, name)?;
    let ranks = end.ranks(count, set.len());
    let popped = set.range(txn, ranks.clone(), end.inwards()).collect::<Result<_>>()?;
    set.remove_ranks(txn, ranks)?;
    set.save(txn, if end == End::Front { "zpopmin" } else { "zpopmax" }).map(|()| popped)
}

/// ZRANDMEMBER key [count [WITHSCORES]]
fn zrandmember(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let name = args.bytes()?;
    let count = Count::parse(args, Some("withscores"))?;
    let set = SortedSet::open(txn, name)?;
    let at = |rank| set.range(txn, rank..rank + 1, Forward).next().expect("a rank in the set");
    let Some(count) = count else {
        let element = random::choice(0..set.len() as usize).map(|rank| at(rank as u64));
        return Ok(Reply::bulk_or_null(element.transpose()?.map(|element| element.member)));
    };
    let all = || set.range(txn, 0..set.len(), Backward).collect();
    let picks = count.pick(txn, set.len(), at, all, |element| element.member.len())?;
    Ok(elements_reply(picks, count.paired))
}

/// ZSCAN key cursor [MATCH pattern] [COUNT count]
fn zscan(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let name = args.bytes()?;
    let cursor = scan::parse_cursor(args.bytes()?)?;
    let set = SortedSet::open(txn, name)?;
    if set.is_empty() {
        return Ok(scan::reply(0, Reply::Array(Vec::new())));
    }
    let options = scan::Options::for_members(args)?;
    let mut found = ReplyBuffer::new(txn);
    let mut add = |Element { member, score }| {
        if options.matches(txn, &member) {
            found.push(&member);
            found.push(float::format(score).as_bytes());
        }
        txn.check_limits()
    };
    let mut page = options.page();
    if scan::fits_one_page(set.len(), set.body_bytes()) {
        set.elements(txn).try_for_each(|element| add(element?))?;
    } else {
        let elements = set.scan(txn, cursor).expect("a body in a large set");
        elements.take_while(|it| page.takes(it.0)).try_for_each(|(_, element)| add(element))?;
    }
    Ok(scan::reply(page.next_cursor, found.array(txn)))
}

/// Replaces the key, and replies with the number of elements.
pub fn store(
    txn: &mut Txn,
    name: &Bytes,
    elements: Vec<Element>,
    event: &'static str,
) -> Result<Reply> {
    let count = elements.len();
    SortedSet::store(txn, name, elements)?;
    if count > 0 {
        txn.notify(Class::SortedSet, event, name);
    }
    Ok(Reply::count(count))
}

fn score_reply(score: Option<f64>) -> Reply {
    score.map_or(Reply::Null, Reply::Double)
}

fn element_reply(Element { member, score }: Element) -> Reply {
    Reply::Array(vec![Reply::Bulk(member), Reply::Double(score)])
}

fn elements_reply(elements: Vec<Element>, with_scores: bool) -> Reply {
    let elements = elements.into_iter();
    if with_scores {
        let pair = |Element { member, score }| (Reply::Bulk(member), Reply::Double(score));
        Reply::Pairs(elements.map(pair).collect())
    } else {
        Reply::bulks(elements.map(|element| element.member))
    }
}
