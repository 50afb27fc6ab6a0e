//! The counts of HRANDFIELD, SRANDMEMBER and ZRANDMEMBER.

use std::collections::HashMap;

use roost_redis::Reply;
use roost_runtime::random;

use crate::args::{Args, to_negatable};
use crate::error::{Error, Result};
use crate::txn::Txn;

/// A pick takes up to two replies, a position, and the entry that they are built from.
const PICK_BYTES: usize = 4 * size_of::<Reply>();

#[derive(Clone, Copy, Debug)]
pub struct Count {
    /// A negative count allows repeats.
    signed: i64,
    /// WITHVALUES or WITHSCORES was given.
    pub paired: bool,
}

impl Count {
    /// Reads `[count [pair_keyword]]`, which must end the arguments.
    pub fn parse(mut args: Args, pair_keyword: Option<&str>) -> Result<Option<Self>> {
        if args.is_empty() {
            return Ok(None);
        }
        if pair_keyword.is_none() && args.len() > 1 {
            return Err(Error::SYNTAX);
        }
        let signed = to_negatable(args.bytes()?)?;
        let paired = pair_keyword.is_some_and(|keyword| args.keyword(keyword));
        args.finish()?;
        if paired && signed.abs() > i64::MAX / 2 {
            return Err(Error::new("ERR value is out of range"));
        }
        Ok(Some(Self { signed, paired }))
    }

    /// Picks uniformly among `len` items. `at` reads the item at a position and `all` reads them
    /// all, in order; `size_bytes` is what an item adds to the reply.
    pub fn pick<T: Clone>(
        self,
        txn: &Txn,
        len: u64,
        at: impl FnMut(u64) -> Result<T>,
        all: impl FnOnce() -> Result<Vec<T>>,
        size_bytes: impl Fn(&T) -> usize,
    ) -> Result<Vec<T>> {
        let wanted = self.signed.unsigned_abs();
        if len == 0 || wanted == 0 {
            return Ok(Vec::new());
        }
        if self.signed > 0 && wanted >= len {
            return all();
        }
        txn.reserve(usize::try_from(wanted).unwrap_or(usize::MAX).saturating_mul(PICK_BYTES))?;
        if self.signed > 0 {
            return distinct_positions(len, wanted).map(at).collect();
        }
        let positions = (0..wanted).map(|_| random::u64(..len));
        if wanted < len {
            return positions.map(at).collect();
        }
        let items = all()?;
        let picks = positions.map(|position| &items[position as usize]);
        picks.map(|item| txn.reserve(size_bytes(item)).map(|()| item.clone())).collect()
    }
}

/// The start of a Fisher-Yates shuffle of `0..len`, which keeps only the positions that it moved.
fn distinct_positions(len: u64, count: u64) -> impl Iterator<Item = u64> {
    let mut moved = HashMap::new();
    (0..count).map(move |next| {
        let chosen = random::u64(next..len);
        let displaced = moved.get(&next).copied().unwrap_or(next);
        moved.insert(chosen, displaced).unwrap_or(chosen)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distinct_positions_are_distinct_and_even() {
        fastrand::seed(1);
        let mut times_picked = [0; 10];
        for _ in 0..2000 {
            let mut positions: Vec<_> = distinct_positions(10, 5).collect();
            positions.sort_unstable();
            assert!(positions.is_sorted_by(|a, b| a < b), "{positions:?}");
            positions.into_iter().for_each(|position| times_picked[position as usize] += 1);
        }
        assert!(times_picked.iter().all(|times| (900..1100).contains(times)), "{times_picked:?}");
    }
}
