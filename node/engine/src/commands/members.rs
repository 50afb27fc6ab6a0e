//! The commands that hashes and sets have in common.

use roost_redis::Reply;
use roost_runtime::random;

use super::random::Count;
use super::scan;
use crate::args::Args;
use crate::error::Result;
use crate::txn::Txn;
use crate::types::members::{Members, Values};
use crate::value::Kind;

/// HLEN key, SCARD key
pub fn len(txn: &mut Txn, mut args: Args, kind: Kind) -> Result<Reply> {
    Ok(Reply::count(Members::open(txn, args.bytes()?, kind)?.len()))
}

/// HEXISTS key field, SISMEMBER key member
pub fn contains(txn: &mut Txn, mut args: Args, kind: Kind) -> Result<Reply> {
    let members = Members::open(txn, args.bytes()?, kind)?;
    Ok(Reply::flag(members.contains(txn, args.bytes()?)))
}

/// HDEL key field..., SREM key member...
pub fn remove(txn: &mut Txn, mut args: Args, kind: Kind) -> Result<Reply> {
    let mut members = Members::open(txn, args.bytes()?, kind)?;
    let mut removed = 0;
    for member in args.rest() {
        removed += i64::from(members.remove(txn, member)?);
    }
    members.save(txn, if kind == Kind::Hash { "hdel" } else { "srem" });
    Ok(Reply::Integer(removed))
}

/// HRANDFIELD key [count [WITHVALUES]], SRANDMEMBER key [count]
pub fn random(txn: &mut Txn, mut args: Args, kind: Kind) -> Result<Reply> {
    let name = args.bytes()?;
    let count = Count::parse(args, (kind == Kind::Hash).then_some("withvalues"))?;
    let members = Members::open(txn, name, kind)?;
    let Some(count) = count else {
        if members.is_empty() {
            return Ok(Reply::Null);
        }
        return Ok(Reply::Bulk(members.at(txn, random::u64(..members.len()), Values::Skip)?.0));
    };
    let values = if count.paired { Values::Read } else { Values::Skip };
    let picks = count.pick(
        txn,
        members.len(),
        |position| members.at(txn, position, values),
        || members.range(txn, 0..members.len(), values).collect(),
        |(member, value)| member.len() + value.len(),
    )?;
    let picks = picks.into_iter();
    Ok(match values {
        Values::Read => Reply::Pairs(
            picks.map(|(field, value)| (Reply::Bulk(field), Reply::Bulk(value))).collect(),
        ),
        Values::Skip => Reply::bulks(picks.map(|(member, _)| member)),
    })
}

/// HSCAN or SSCAN key cursor [MATCH pattern] [COUNT count]: visits a page, and gives the next cursor.
///
/// The cursor is the number of positions left to visit, from the highest down.
pub fn scan(
    txn: &mut Txn,
    mut args: Args,
    kind: Kind,
    mut visit: impl FnMut(&[u8], &[u8]),
) -> Result<u64> {
    let name = args.bytes()?;
    let cursor = scan::parse_cursor(args.bytes()?)?;
    let members = Members::open(txn, name, kind)?;
    if members.is_empty() {
        return Ok(0);
    }
    let options = scan::Options::for_members(args)?;
    let is_small = scan::fits_one_page(members.len(), members.body_bytes());
    let from_top = cursor == 0 || members.body_bytes() == 0;
    let end = if from_top { members.len() } else { cursor.min(members.len()) };
    let start = if is_small { 0 } else { end.saturating_sub(options.count as u64) };
    let mut page = members.walk(txn, start..end, Values::Read);
    while let Some((member, value)) = page.next()? {
        if options.matches(txn, member) {
            visit(member, value);
        }
    }
    Ok(start)
}
