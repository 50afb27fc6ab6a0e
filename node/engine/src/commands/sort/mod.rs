//! SORT and SORT_RO.

mod pattern;

use std::ops::Range;

use bytes::Bytes;
use pattern::Pattern;
use roost_redis::c_string::until_nul;
use roost_redis::{Reply, float};

use super::Handler;
use super::sets::in_redis_order;
use crate::Direction;
use crate::args::Args;
use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::list::List;
use crate::types::members::Members;
use crate::types::sorted_set::SortedSet;
use crate::value::{Kind, Value};

pub const HANDLERS: &[(&str, Handler)] =
    &[("sort", |txn, args| sort(txn, args, true)), ("sort_ro", |txn, args| sort(txn, args, false))];

/// What an element takes in memory while it is sorted, or a result while the reply is built.
const ITEM_BYTES: usize = 2 * size_of::<Bytes>();

struct Options<'a> {
    /// Where weights come from. With none, the elements stay in their stored order.
    by: Option<Pattern<'a>>,
    gets: Vec<Pattern<'a>>,
    offset: i64,
    count: i64,
    direction: Direction,
    alpha: bool,
    destination: Option<&'a Bytes>,
}

impl<'a> Options<'a> {
    /// A pattern could name keys in other partitions, so a `sharded` tenant refuses them.
    fn parse(mut args: Args<'a>, may_store: bool, sharded: bool) -> Result<Self> {
        let mut options = Self {
            by: Some(Pattern::Element),
            gets: Vec::new(),
            offset: 0,
            count: -1,
            direction: Direction::Forward,
            alpha: false,
            destination: None,
        };
        while !args.is_empty() {
            if args.keyword("asc") {
                options.direction = Direction::Forward;
            } else if args.keyword("desc") {
                options.direction = Direction::Backward;
            } else if args.keyword("alpha") {
                options.alpha = true;
            } else if args.len() > 2 && args.keyword("limit") {
                options.offset = args.integer()?;
                options.count = args.integer()?;
            } else if may_store && args.keyword("store") {
                options.destination = Some(args.bytes()?);
            } else if args.keyword("by") {
                let by = Some(Pattern::parse(args.bytes()?));
                let by = by.filter(|by| matches!(by, Pattern::Key { .. }));
                if sharded && by.is_some() {
                    return Err(Error::new("ERR BY option of SORT denied in Cluster mode."));
                }
                // No later BY undoes one that turned sorting off.
                options.by = options.by.and(by);
            } else if args.keyword("get") {
                options.gets.push(Pattern::parse(args.bytes()?));
                if sharded {
                    return Err(Error::new("ERR GET option of SORT denied in Cluster mode."));
                }
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    /// The places that LIMIT keeps of `len` results.
    fn window(&self, len: u64) -> Range<u64> {
        let start = u64::try_from(self.offset).unwrap_or(0).min(len);
        start..u64::try_from(self.count).map_or(len, |count| len.min(start + count))
    }
}

/// SORT key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC | DESC] [ALPHA] [STORE key]
fn sort(txn: &mut Txn, mut args: Args, may_store: bool) -> Result<Reply> {
    let name = args.bytes()?;
    let mut options = Options::parse(args, may_store, txn.context.sharded)?;
    let elements = match txn.get(name) {
        Some(value) => {
            if value.kind == Kind::Set && options.by.is_none() && options.destination.is_some() {
                // What is stored must not depend on a set's arbitrary order.
                options.by = Some(Pattern::Element);
                options.alpha = true;
            }
            select(txn, name, value, &options)?
        }
        None => Vec::new(),
    };

    let gets = if options.gets.is_empty() { &[Pattern::Element][..] } else { &options.gets };
    txn.reserve(elements.len().saturating_mul(gets.len() * ITEM_BYTES))?;
    let mut results = Vec::new();
    for element in &elements {
        for pattern in gets {
            results.push(pattern.look_up(txn, element)?);
        }
    }
    let Some(destination) = options.destination else {
        return Ok(Reply::Array(results.into_iter().map(Reply::bulk_or_null).collect()));
    };
    let count = results.len();
    List::store(txn, destination, results.into_iter().map(Option::unwrap_or_default).collect())?;
    if count > 0 {
        txn.notify(Class::List, "sortstore", destination);
    }
    Ok(Reply::count(count))
}

/// The elements within the LIMIT, in their final order.
fn select(txn: &mut Txn, name: &Bytes, value: Value, options: &Options) -> Result<Vec<Bytes>> {
    // An ordered collection that needs no sorting is read only within the LIMIT.
    let is_ready = options.by.is_none() && value.kind != Kind::Set;
    let direction = if is_ready { options.direction } else { Direction::Forward };
    let ranks = |len| if is_ready { direction.mirror(options.window(len), len) } else { 0..len };
    let mut elements = match value.kind {
        Kind::List => {
            let list = List::of(name, value);
            gather(txn, list.range(txn, ranks(list.len()), direction))?
        }
        Kind::SortedSet => {
            let set = SortedSet::of(name, value);
            gather(txn, set.range(txn, ranks(set.len()), direction).map(|it| Ok(it?.member)))?
        }
        Kind::Set => in_redis_order(gather(txn, Members::of(name, value).members(txn))?),
        Kind::String | Kind::Hash | Kind::Stream => return Err(Error::WRONG_TYPE),
    };
    if is_ready {
        return Ok(elements);
    }
    if let Some(by) = options.by {
        txn.meter.allow_sort(elements.len())?;
        elements = if options.alpha {
            sort_by_text(txn, elements, by, options)?
        } else {
            sort_by_number(txn, elements, by, options.direction)?
        };
    }
    let window = options.window(elements.len() as u64);
    Ok(elements.drain(window.start as usize..window.end as usize).collect())
}

fn gather(txn: &Txn, elements: impl Iterator<Item = Result<Bytes>>) -> Result<Vec<Bytes>> {
    elements.map(|element| txn.reserve(ITEM_BYTES).and(element)).collect()
}

/// A missing weight is zero, and equal weights are in the order of their elements.
fn sort_by_number(
    txn: &mut Txn,
    elements: Vec<Bytes>,
    by: Pattern,
    direction: Direction,
) -> Result<Vec<Bytes>> {
    let weigh = |element: Bytes| {
        let weight = by.look_up(txn, &element)?.map_or(Some(0.0), |it| float::parse_sort_key(&it));
        let weight =
            weight.ok_or(Error::new("ERR One or more scores can't be converted into double"))?;
        Ok(((weight, element.clone()), element))
    };
    Ok(in_order(elements.into_iter().map(weigh).collect::<Result<_>>()?, direction))
}

/// A missing weight comes first. Redis compares C strings, unless it stores the result.
fn sort_by_text(
    txn: &mut Txn,
    elements: Vec<Bytes>,
    by: Pattern,
    options: &Options,
) -> Result<Vec<Bytes>> {
    let compared = |text: Bytes| match options.destination {
        Some(_) => text,
        None => text.slice_ref(until_nul(&text)),
    };
    let weigh = |element: Bytes| Ok((by.look_up(txn, &element)?.map(compared), element));
    Ok(in_order(elements.into_iter().map(weigh).collect::<Result<_>>()?, options.direction))
}

/// Stable in both directions.
fn in_order<W: PartialOrd>(mut weighed: Vec<(W, Bytes)>, direction: Direction) -> Vec<Bytes> {
    weighed.sort_by(|a, b| {
        let order = a.0.partial_cmp(&b.0).expect("no weight is NaN");
        if direction == Direction::Forward { order } else { order.reverse() }
    });
    weighed.into_iter().map(|(_, element)| element).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Partition, strings};

    fn with_weights() -> Partition {
        let mut partition = Partition::new();
        for line in [
            "RPUSH list 10 9 2 1",
            "SADD set b a c",
            "ZADD zset 1 z 2 y 3 x",
            "MSET w10 -1 w9 5 w2 5",
            "HSET h9 name nine",
            "SADD h2 wrong-type",
        ] {
            partition.run(line);
        }
        partition
    }

    #[test]
    fn options_combine_as_in_redis() {
        let mut partition = with_weights();
        for (line, expected) in [
            ("SORT list", "1 2 9 10"),
            ("SORT list ALPHA DESC", "9 2 10 1"),
            ("SORT list BY w*", "10 1 2 9"),
            ("SORT list BY w* ALPHA", "1 10 9 2"),
            ("SORT list LIMIT -5 9223372036854775807", "1 2 9 10"),
            ("SORT list BY nosort BY w* DESC LIMIT 1 2", "2 9"),
            ("SORT_RO list LIMIT 1 2 GET # GET h*->name GET fixed", "2 nil nil 9 nine nil"),
            ("SORT zset BY nosort DESC LIMIT 1 -1", "y z"),
            ("SORT zset BY nosort DESC LIMIT 7 1", ""),
        ] {
            assert_eq!(strings(partition.run(line)).join(" "), expected, "{line}");
        }
    }

    #[test]
    fn a_store_makes_a_list_or_deletes() {
        with_weights().check(&[
            ("SORT set BY nosort GET # GET w* LIMIT 0 1 STORE zset", ":2"),
            ("LRANGE zset 0 -1", "*2 $1 a $0 "),
            ("SORT set STORE zset", "-ERR One or more scores can't be converted into double"),
            ("SORT_RO none STORE zset", "-ERR syntax error"),
            ("SORT none STORE zset", ":0"),
            ("EXISTS zset", ":0"),
        ]);
    }

    #[test]
    fn a_sharded_tenant_refuses_patterns() {
        let mut partition = with_weights();
        partition.context.sharded = true;
        partition.check(&[
            ("SORT list BY w*", "-ERR BY option of SORT denied in Cluster mode."),
            ("SORT list GET #", "-ERR GET option of SORT denied in Cluster mode."),
            ("SORT list BY nosort LIMIT 0 1", "*1 $2 10"),
        ]);
    }

    #[test]
    fn many_gets_of_many_elements_are_refused_before_they_run() {
        let mut partition = Partition::new();
        partition.run(&format!("RPUSH list{}", " 1".repeat(4000)));
        let line = format!("SORT list{}", " GET #".repeat(4000));
        assert_eq!(partition.run(&line), Error::READS_TOO_MUCH.into());
    }
}
