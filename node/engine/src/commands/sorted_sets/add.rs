//! ZADD and ZINCRBY.

use bytes::Bytes;
use foldhash::{HashMap, HashMapExt};
use roost_redis::Reply;

use super::score_reply;
use crate::args::Args;
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::sorted_set::{Element, SortedSet, Update};

/// With this many, a new set is sorted and built in one go, in this much memory for each.
const MIN_BULK_ELEMENTS: usize = 16;
const BULK_ELEMENT_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, Default)]
pub struct Flags {
    /// NX
    pub only_new: bool,
    /// XX
    pub only_existing: bool,
    /// GT
    pub only_greater: bool,
    /// LT
    pub only_less: bool,
    /// CH
    pub count_changes: bool,
    /// INCR
    pub increment: bool,
}

impl Flags {
    fn read(&mut self, args: &mut Args) -> bool {
        args.flag([
            ("nx", &mut self.only_new),
            ("xx", &mut self.only_existing),
            ("gt", &mut self.only_greater),
            ("lt", &mut self.only_less),
            ("ch", &mut self.count_changes),
            ("incr", &mut self.increment),
        ])
    }

    fn check(self, pairs: usize) -> Result<()> {
        let conditions = [self.only_new, self.only_greater, self.only_less];
        Err(Error::new(if self.only_new && self.only_existing {
            "ERR XX and NX options at the same time are not compatible"
        } else if conditions.into_iter().filter(|&given| given).count() > 1 {
            "ERR GT, LT, and/or NX options at the same time are not compatible"
        } else if self.increment && pairs > 1 {
            "ERR INCR option supports a single increment-element pair"
        } else {
            return Ok(());
        }))
    }

    /// The score that a member gets, unless a condition leaves it alone.
    fn decide(self, old: Option<f64>, given: f64) -> Result<Option<f64>> {
        let Some(old) = old else { return Ok((!self.only_existing).then_some(given)) };
        if self.only_new {
            return Ok(None);
        }
        let new = if self.increment { old + given } else { given };
        if new.is_nan() {
            return Err(Error::new("ERR resulting score is not a number (NaN)"));
        }
        let refused = (self.only_greater && new <= old) || (self.only_less && new >= old);
        Ok((!refused).then_some(new))
    }
}

/// ZADD key [NX|XX] [GT|LT] [CH] [INCR] (score member)..., or ZINCRBY key increment member.
/// Redis looks for flags in ZINCRBY too, which decides its error.
pub fn zadd(txn: &mut Txn, mut args: Args, increment: bool) -> Result<Reply> {
    let mut flags = Flags { increment, ..Flags::default() };
    let name = args.bytes()?;
    while flags.read(&mut args) {}
    if args.is_empty() || args.len() % 2 == 1 {
        return Err(Error::SYNTAX);
    }
    let pairs = args.len() / 2;
    flags.check(pairs)?;
    let element = |_| Ok(Element { score: args.double()?, member: args.bytes()?.clone() });
    add(txn, name, flags, &(0..pairs).map(element).collect::<Result<Vec<_>>>()?)
}

/// Does ZADD's work, and gives its reply.
pub fn add(txn: &mut Txn, name: &Bytes, flags: Flags, elements: &[Element]) -> Result<Reply> {
    let mut set = SortedSet::open(txn, name)?;
    let mut count = 0;
    let mut score = None;
    let mut note = |update: Update| {
        count +=
            i64::from(if flags.count_changes { update.is_change() } else { update.is_addition() });
        score = update.new;
    };
    if set.is_empty() && !flags.only_existing && elements.len() >= MIN_BULK_ELEMENTS {
        txn.meter.visit(elements.len());
        txn.reserve(elements.len() * BULK_ELEMENT_BYTES)?;
        let mut scores = HashMap::with_capacity(elements.len());
        for element in elements {
            let known = scores.entry(&element.member[..]).or_insert(None);
            let update = Update { old: *known, new: flags.decide(*known, element.score)? };
            *known = update.new.or(update.old);
            note(update);
        }
        set.fill(txn, scores.into_iter().filter_map(|(member, score)| Some((member, score?))))?;
    } else {
        for element in elements {
            note(set.update(txn, &element.member, |old| flags.decide(old, element.score))?);
        }
    }
    set.save(txn, if flags.increment { "zincr" } else { "zadd" })?;
    Ok(if flags.increment { score_reply(score) } else { Reply::Integer(count) })
}
