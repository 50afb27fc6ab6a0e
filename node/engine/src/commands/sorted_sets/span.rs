//! The three ways to name a stretch of a sorted set. Each comes down to a range of ranks.

use std::ops::{Bound, Range, RangeBounds};

use bytes::Bytes;
use roost_redis::float;

use crate::Direction;
use crate::args::to_integer;
use crate::commands::ends::Indexes;
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::sorted_set::SortedSet;

/// The most elements that Redis keeps in its compact encoding, which it walks from one end.
const MAX_WALKED_ELEMENTS: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Member,
}

#[derive(Clone, Copy, Debug)]
pub enum Span<'a> {
    Ranks(Indexes),
    Scores(Bound<f64>, Bound<f64>),
    Members(Bound<&'a [u8]>, Bound<&'a [u8]>),
    /// From `+`, or up to `-`.
    Nothing,
}

impl<'a> Span<'a> {
    pub fn parse(by: By, min: &'a Bytes, max: &'a Bytes) -> Result<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(Indexes(to_integer(min)?, to_integer(max)?)),
            By::Score => Self::Scores(score_bound(min)?, score_bound(max)?),
            By::Member => match (member_bound(min)?, member_bound(max)?) {
                _ if min.starts_with(b"+") || max.starts_with(b"-") => Self::Nothing,
                (min, max) => Self::Members(min, max),
            },
        })
    }

    /// What a walk in `direction` meets within the span, less the first `offset`.
    pub fn ranks(
        self,
        txn: &Txn,
        set: &SortedSet,
        direction: Direction,
        offset: u64,
    ) -> Result<Range<u64>> {
        let len = set.len();
        let mirror = |ranks| direction.mirror(ranks, len);
        let steps = match self {
            Self::Ranks(indexes) => indexes.ranks(len),
            Self::Scores(min, max) => mirror(set.ranks_by_score(txn, min, max)),
            Self::Members(min, max)
                if len <= MAX_WALKED_ELEMENTS && has_mixed_scores(txn, set)? =>
            {
                return walk(txn, set, (min, max), direction, offset).map(mirror);
            }
            Self::Members(min, max) => mirror(set.ranks_by_member(txn, min, max)),
            Self::Nothing => 0..0,
        };
        Ok(mirror(steps.start.saturating_add(offset).min(steps.end)..steps.end))
    }
}

fn score_bound(text: &[u8]) -> Result<Bound<f64>> {
    let bound = match text.strip_prefix(b"(") {
        Some(number) => float::parse_bound(number).map(Bound::Excluded),
        None => float::parse_bound(text).map(Bound::Included),
    };
    bound.ok_or(Error::new("ERR min or max is not a float"))
}

fn member_bound(text: &[u8]) -> Result<Bound<&[u8]>> {
    match text {
        [b'-' | b'+'] | [b'-' | b'+', 0, ..] => Ok(Bound::Unbounded),
        [b'[', member @ ..] => Ok(Bound::Included(member)),
        [b'(', member @ ..] => Ok(Bound::Excluded(member)),
        _ => Err(Error::new("ERR min or max not valid string range item")),
    }
}

fn has_mixed_scores(txn: &Txn, set: &SortedSet) -> Result<bool> {
    let score = |direction| -> Result<_> {
        let outermost = set.range(txn, 0..set.len(), direction).next().transpose()?;
        Ok(outermost.map(|element| element.score))
    };
    Ok(score(Direction::Forward)? != score(Direction::Backward)?)
}

/// Redis's answer for a small set whose members may be out of order, as steps along the walk: from
/// the first member within the near bound, for as long as members are within the far one.
fn walk(
    txn: &Txn,
    set: &SortedSet,
    (min, max): (Bound<&[u8]>, Bound<&[u8]>),
    direction: Direction,
    offset: u64,
) -> Result<Range<u64>> {
    let elements = set.range(txn, 0..set.len(), direction).collect::<Result<Vec<_>>>()?;
    let mut near = (min, Bound::Unbounded);
    let mut far = (Bound::Unbounded, max);
    if direction == Direction::Backward {
        (near, far) = (far, near);
    }
    let within = |bounds: (Bound<&[u8]>, Bound<&[u8]>), step: u64| {
        elements
            .get(step as usize)
            .is_some_and(|element| RangeBounds::<[u8]>::contains(&bounds, &element.member[..]))
    };
    let overlaps = within(far, 0) && within(near, set.len() - 1);
    let first = (0..set.len()).find(|&step| within(near, step));
    let Some(first) = first.filter(|&first| overlaps && within(far, first)) else {
        return Ok(0..0);
    };
    let start = first.saturating_add(offset).min(set.len());
    Ok(start..start + (start..).take_while(|&step| within(far, step)).count() as u64)
}
