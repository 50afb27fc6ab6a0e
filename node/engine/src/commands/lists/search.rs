//! The commands that look for an element by its value.

use roost_redis::Reply;

use super::save_and_count;
use crate::args::{Args, at_least, to_negatable, unless_zero};
use crate::commands::ends;
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::list::List;
use crate::types::tree::End;

const ZERO_RANK: Error = Error::new(
    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use \
     negative to start from the end of the list",
);

/// LINSERT key BEFORE|AFTER pivot element
pub fn linsert(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let name = args.bytes()?;
    let side = ends::parse_end(&mut args, ["before", "after"])?;
    let mut list = List::open(txn, name)?;
    let Some(pivot) = list.find(txn, args.bytes()?, End::Front, u64::MAX).next() else {
        return Ok(Reply::Integer(if list.is_empty() { 0 } else { -1 }));
    };
    list.insert(txn, pivot? + u64::from(side == End::Back), args.bytes()?.clone());
    save_and_count(txn, list, "linsert")
}

/// LREM key count element
pub fn lrem(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let name = args.bytes()?;
    let count = args.integer()?;
    let mut list = List::open(txn, name)?;
    let found = list.find(txn, args.bytes()?, start_of(count), u64::MAX);
    let found = found.take(unless_zero(count.unsigned_abs()) as usize);
    let mut ranks = found.collect::<Result<Vec<_>>>()?;
    ranks.sort_unstable();
    // From the back, so that no removal shifts the ranks of those to come.
    for run in ranks.chunk_by(|rank, next| rank + 1 == *next).rev() {
        list.remove(txn, run[0]..run[0] + run.len() as u64)?;
    }
    list.save(txn, "lrem").map(|()| Reply::count(ranks.len()))
}

/// LPOS key element [RANK rank] [COUNT count] [MAXLEN length]
pub fn lpos(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [name, element] = args.take()?;
    let mut nth = 1;
    let mut count = None;
    let mut within = 0;
    while !args.is_empty() {
        if args.keyword("rank") {
            nth = Some(to_negatable(args.bytes()?)?).filter(|&nth| nth != 0).ok_or(ZERO_RANK)?;
        } else if args.keyword("count") {
            count = Some(at_least(0, args.bytes()?, Error::new("ERR COUNT can't be negative"))?);
        } else if args.keyword("maxlen") {
            within = at_least(0, args.bytes()?, Error::new("ERR MAXLEN can't be negative"))?;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let list = List::open(txn, name)?;
    let skipped = nth.unsigned_abs() - 1;
    let found = list.find(txn, element, start_of(nth), unless_zero(within));
    let found = found.take(skipped.saturating_add(count.map_or(1, unless_zero)) as usize);
    let ranks = found.collect::<Result<Vec<_>>>()?;
    let mut ranks = ranks.into_iter().skip(skipped as usize).map(Reply::count);
    Ok(match count {
        Some(_) => Reply::Array(ranks.collect()),
        None => ranks.next().unwrap_or(Reply::Null),
    })
}

fn start_of(count: i64) -> End {
    if count < 0 { End::Back } else { End::Front }
}
