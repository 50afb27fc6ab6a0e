//! What lists and sorted sets share: indexes that count from either end, and popping from one.

use std::ops::Range;

use bytes::Bytes;
use roost_redis::Reply;

use super::blocking::{Timeout, empty_if_retyped};
use crate::args::{Args, at_least};
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::tree::End;

/// A first and a last index. Negative ones count from the end.
#[derive(Clone, Copy, Debug)]
pub struct Indexes(pub i64, pub i64);

impl Indexes {
    pub fn parse(args: &mut Args) -> Result<Self> {
        Ok(Self(args.integer()?, args.integer()?))
    }

    /// The ranks of `0..len` that they include.
    pub fn ranks(self, len: u64) -> Range<u64> {
        let len = i128::from(len);
        let absolute = |index: i64| i128::from(index) + if index < 0 { len } else { 0 };
        let start = absolute(self.0).clamp(0, len);
        start as u64..(absolute(self.1) + 1).clamp(start, len) as u64
    }
}

/// Reads one of `words`, which name the front and the back.
pub fn parse_end(args: &mut Args, words: [&'static str; 2]) -> Result<End> {
    args.choice(words.into_iter().zip([End::Front, End::Back])).ok_or(Error::SYNTAX)
}

/// The optional count of LPOP, ZPOPMIN and their like.
pub fn parse_count(args: &mut Args) -> Result<Option<u64>> {
    args.optional().map(|count| at_least(0, count, Error::NOT_POSITIVE)).transpose()
}

/// LMPOP or ZMPOP numkeys key... end [COUNT count]. BLMPOP and BZMPOP have a timeout first.
///
/// `pop` gives a reply for each element that it took.
pub fn pop_first(
    txn: &mut Txn,
    mut args: Args,
    is_blocking: bool,
    end_words: [&'static str; 2],
    pop: impl Fn(&mut Txn, &Bytes, End, u64) -> Result<Vec<Reply>>,
) -> Result<Reply> {
    let timeout = if is_blocking { args.optional() } else { None };
    let keys = at_least(1, args.bytes()?, Error::new("ERR numkeys should be greater than 0"))?;
    let names = args.0.split_off(..keys as usize).ok_or(Error::SYNTAX)?;
    let end = parse_end(&mut args, end_words)?;
    let mut count = 1;
    if args.keyword("count") {
        count = at_least(1, args.bytes()?, Error::new("ERR count should be greater than 0"))?;
    }
    args.finish()?;
    let timeout = timeout.map(|seconds| Timeout::from_seconds(txn, seconds)).transpose()?;
    Ok(match first_popped(txn, names, |txn, name| pop(txn, name, end, count))? {
        Some((name, popped)) => Reply::Array(vec![name, Reply::Array(popped)]),
        None => timeout.map_or(Reply::NullArray, |timeout| timeout.block_pop(txn, names)),
    })
}

/// BLPOP, BRPOP, BZPOPMIN or BZPOPMAX key... timeout
///
/// `pop` gives what follows the key in the reply, or nothing.
pub fn pop_one(
    txn: &mut Txn,
    args: Args,
    pop: impl Fn(&mut Txn, &Bytes) -> Result<Vec<Reply>>,
) -> Result<Reply> {
    let (timeout, names) = args.rest().split_last().ok_or(Error::SYNTAX)?;
    let timeout = Timeout::from_seconds(txn, timeout)?;
    Ok(match first_popped(txn, names, pop)? {
        Some((name, popped)) => Reply::Array([name].into_iter().chain(popped).collect()),
        None => timeout.block_pop(txn, names),
    })
}

/// The first key that `pop` takes anything from, and what it took.
fn first_popped(
    txn: &mut Txn,
    names: &[Bytes],
    pop: impl Fn(&mut Txn, &Bytes) -> Result<Vec<Reply>>,
) -> Result<Option<(Reply, Vec<Reply>)>> {
    for name in names {
        let popped = pop(txn, name);
        let popped = empty_if_retyped(txn, popped)?;
        if !popped.is_empty() {
            return Ok(Some((Reply::Bulk(name.clone()), popped)));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indexes_are_clamped() {
        for (first, last, ranks) in [
            (1, -2, 1..4),
            (i64::MIN, i64::MAX, 0..5),
            (0, -6, 0..0),
            (3, 1, 3..3),
            (i64::MAX, -1, 5..5),
        ] {
            assert_eq!(Indexes(first, last).ranks(5), ranks);
        }
    }
}
