//! Unions, intersections and differences of sorted sets and plain sets.

use std::collections::HashMap;

use bytes::Bytes;
use roost_redis::{Reply, float};

use super::elements_reply;
use crate::args::{Args, at_least, unless_zero};
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::members::Members;
use crate::types::sorted_set::{Element, SortedSet};
use crate::value::Kind;

/// The score of every member of a plain set.
const SET_SCORE: f64 = 1.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What a command does with the result, which decides its options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Output {
    List,
    Store,
    Count,
}

/// Folds a member's next score into its total.
type Aggregate = fn(f64, f64) -> f64;

const SUM: Aggregate = |total, next| zero_if_nan(total + next);
const AGGREGATES: [(&str, Aggregate); 3] = [
    ("sum", SUM),
    ("min", |least, next| if next < least { next } else { least }),
    ("max", |greatest, next| if next > greatest { next } else { greatest }),
];

enum Collection {
    Sorted(SortedSet),
    Plain(Members),
}

struct Source {
    collection: Collection,
    weight: f64,
}

struct Query {
    operation: Operation,
    /// At least one.
    sources: Vec<Source>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

/// ZUNION, ZINTER or ZDIFF numkeys key... option...
pub fn list(txn: &mut Txn, args: Args, operation: Operation, command: &str) -> Result<Reply> {
    let query = Query::parse(txn, args, operation, Output::List, command)?;
    let mut elements = query.run(txn)?;
    txn.meter.allow_sort(elements.len())?;
    Element::sort(&mut elements);
    Ok(elements_reply(elements, query.with_scores))
}

/// ZUNIONSTORE, ZINTERSTORE or ZDIFFSTORE destination numkeys key... option...
pub fn store(
    txn: &mut Txn,
    mut args: Args,
    operation: Operation,
    command: &'static str,
) -> Result<Reply> {
    let destination = args.bytes()?;
    let elements = Query::parse(txn, args, operation, Output::Store, command)?.run(txn)?;
    super::store(txn, destination, elements, command)
}

/// ZINTERCARD numkeys key... [LIMIT limit]
pub fn zintercard(txn: &mut Txn, args: Args) -> Result<Reply> {
    let query = Query::parse(txn, args, Operation::Intersection, Output::Count, "zintercard")?;
    Ok(Reply::count(query.run(txn)?.len()))
}

impl Query {
    /// Opens the sources before it reads the options, so that a wrong type is reported first.
    fn parse(
        txn: &mut Txn,
        mut args: Args,
        operation: Operation,
        output: Output,
        command: &str,
    ) -> Result<Self> {
        let count = usize::try_from(args.integer()?).ok().filter(|&count| count > 0);
        let count = count.ok_or_else(|| {
            Error::built(format!("ERR at least 1 input key is needed for '{command}' command"))
        })?;
        let names = args.0.split_off(..count).ok_or(Error::SYNTAX)?;
        let sources = names.iter().map(|name| Source::open(txn, name)).collect::<Result<_>>()?;
        let mut query =
            Self { operation, sources, aggregate: SUM, with_scores: false, limit: usize::MAX };
        while !args.is_empty() {
            query.read_option(&mut args, output)?;
        }
        if operation != Operation::Difference {
            // The order of the sources shows in the rounding of sums, so it is the one Redis uses.
            query.sources.sort_by_key(Source::len);
        }
        Ok(query)
    }

    fn read_option(&mut self, args: &mut Args, output: Output) -> Result<()> {
        let combines_scores = self.operation != Operation::Difference && output != Output::Count;
        if combines_scores && args.len() > self.sources.len() && args.keyword("weights") {
            for source in &mut self.sources {
                let weight = float::parse(args.bytes()?);
                source.weight = weight.ok_or(Error::new("ERR weight value is not a float"))?;
            }
        } else if combines_scores && args.keyword("aggregate") {
            self.aggregate = args.choice(AGGREGATES).ok_or(Error::SYNTAX)?;
        } else if output == Output::List && args.keyword("withscores") {
            self.with_scores = true;
        } else if output == Output::Count && args.keyword("limit") {
            let limit = at_least(0, args.bytes()?, Error::new("ERR LIMIT can't be negative"))?;
            self.limit = unless_zero(limit) as usize;
        } else {
            return Err(Error::SYNTAX);
        }
        Ok(())
    }

    /// The result, in no order.
    fn run(&self, txn: &Txn) -> Result<Vec<Element>> {
        let scores = match self.operation {
            Operation::Intersection => return self.intersection(txn),
            Operation::Union => self.union(txn)?,
            Operation::Difference => self.difference(txn)?,
        };
        Ok(scores.into_iter().map(|(member, score)| Element { member, score }).collect())
    }

    fn union(&self, txn: &Txn) -> Result<HashMap<Bytes, f64>> {
        let mut scores = HashMap::new();
        for source in &self.sources {
            for element in source.elements(txn) {
                let Element { member, score } = element?;
                let score = zero_if_nan(score * source.weight);
                let fold = |total: &mut f64| *total = (self.aggregate)(*total, score);
                scores.entry(member).and_modify(fold).or_insert(score);
            }
        }
        Ok(scores)
    }

    /// Walks the smallest source, and only looks members up in the others.
    fn intersection(&self, txn: &Txn) -> Result<Vec<Element>> {
        let (smallest, others) = self.sources.split_first().expect("at least one source");
        let combine = |Element { member, score }| {
            let mut total = zero_if_nan(score * smallest.weight);
            for source in others {
                let Some(score) = source.score(txn, &member)? else { return Ok(None) };
                total = (self.aggregate)(total, score * source.weight);
            }
            Ok(Some(Element { member, score: total }))
        };
        let combined = smallest.elements(txn).filter_map(|next| next.and_then(combine).transpose());
        combined.take(self.limit).collect()
    }

    /// Each subtraction costs by the smaller of its two sides.
    fn difference(&self, txn: &Txn) -> Result<HashMap<Bytes, f64>> {
        let (first, others) = self.sources.split_first().expect("at least one source");
        let pairs = first.elements(txn).map(|next| next.map(|next| (next.member, next.score)));
        let mut scores = pairs.collect::<Result<HashMap<_, _>>>()?;
        for source in others {
            if source.len() < scores.len() as u64 {
                for element in source.elements(txn) {
                    scores.remove(&element?.member);
                }
            } else {
                scores.retain(|member, _| source.score(txn, member) == Ok(None));
                txn.check_limits()?;
            }
        }
        Ok(scores)
    }
}

impl Source {
    fn open(txn: &mut Txn, name: &Bytes) -> Result<Self> {
        let collection = match txn.get(name) {
            Some(value) if value.kind == Kind::Set => Collection::Plain(Members::of(name, value)),
            _ => Collection::Sorted(SortedSet::open(txn, name)?),
        };
        txn.reserve(size_of::<Self>()).map(|()| Self { collection, weight: 1.0 })
    }

    fn len(&self) -> u64 {
        match &self.collection {
            Collection::Sorted(set) => set.len(),
            Collection::Plain(set) => set.len(),
        }
    }

    fn elements<'a>(&'a self, txn: &'a Txn) -> Box<dyn Iterator<Item = Result<Element>> + 'a> {
        match &self.collection {
            Collection::Sorted(set) => Box::new(set.elements(txn)),
            Collection::Plain(set) => Box::new(set.members(txn).map(|member| {
                txn.reserve(size_of::<Element>())?;
                Ok(Element { member: member?, score: SET_SCORE })
            })),
        }
    }

    /// Even a miss counts against the command's limit, which so bounds members times sources.
    fn score(&self, txn: &Txn, member: &[u8]) -> Result<Option<f64>> {
        txn.meter.visit(1);
        txn.reserve(size_of::<Element>() + member.len())?;
        Ok(match &self.collection {
            Collection::Sorted(set) => set.score(txn, member),
            Collection::Plain(set) => set.contains(txn, member).then_some(SET_SCORE),
        })
    }
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}
